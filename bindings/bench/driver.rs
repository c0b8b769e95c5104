//! The baseline of `measure.py`, which describes what a driver does: one registry, kept open.

use std::error::Error;
use std::time::{Duration, Instant};
use std::{fs, io};

use forkfs::{CommitOptions, ForkOptions, ForkRegistry};

fn main() -> Result<(), Box<dyn Error>> {
    let mut registry = ForkRegistry::init(".")?;
    for line in io::stdin().lines() {
        let numbers = line?.split(' ').map(str::parse).collect::<Result<Vec<usize>, _>>()?;
        let [count, size, round] = numbers[..] else { return Err("expected three numbers".into()) };
        let (text, mut spent) = (format!("{round:4096}"), Duration::ZERO);
        let files: Vec<_> = (0..count).map(|number| number.to_string()).collect();
        for batch in files.chunks(size) {
            let start = Instant::now();
            let forks = registry.fork_many(batch, "bench", &ForkOptions::default())?;
            spent += start.elapsed();
            forks.iter().try_for_each(|fork| fs::write(&fork.path, &text))?;
            let start = Instant::now();
            registry.commit_many(batch, "bench", &CommitOptions::default())?;
            spent += start.elapsed();
        }
        println!("{}", spent.as_secs_f64());
    }
    Ok(())
}
