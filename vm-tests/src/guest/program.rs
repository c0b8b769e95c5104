//! Running one program for the host, and relaying what it prints.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result};
use rustix::process::{Pid, WaitOptions, wait};

use super::{Host, PROGRAMS, kill_others};
use crate::message::{Program, Reply, Stream};

/// Returns the wait status.
pub fn run(program: &Program, host: &Host) -> Result<i32> {
    let (stdout, stdout_writer) = io::pipe()?;
    let (stderr, stderr_writer) = io::pipe()?;
    let child = Command::new(&program.path)
        .args(&program.arguments)
        .env_clear()
        .env("PATH", format!("{PROGRAMS}:/bin"))
        .env("HOME", "/root")
        .env("FORKFS_GUEST", "1")
        .envs(program.environment.iter().cloned())
        .stdin(Stdio::null())
        .stdout(stdout_writer)
        .stderr(stderr_writer)
        .spawn()
        .with_context(|| format!("cannot start {}", program.path.display()))?;
    thread::scope(|scope| {
        let relays = [(stdout, Stream::Stdout), (stderr, Stream::Stderr)]
            .map(|(pipe, stream)| scope.spawn(move || relay(pipe, stream, host)));
        let status = reap_until(Pid::from_child(&child));
        end_leftovers()?;
        for relay in relays {
            relay.join().expect("a relay does not panic")?;
        }
        status
    })
}

fn relay(mut pipe: impl Read, stream: Stream, host: &Host) -> io::Result<()> {
    let mut buffer = [0; 16 << 10];
    loop {
        match pipe.read(&mut buffer)? {
            0 => return Ok(()),
            length => host.send(&Reply::Output(stream, buffer[..length].to_vec()))?,
        }
    }
}

/// Orphans come to init, and a test may be waiting for one to vanish.
fn reap_until(child: Pid) -> Result<i32> {
    loop {
        match wait(WaitOptions::empty())? {
            Some((pid, status)) if pid == child => return Ok(status.as_raw()),
            _ => {}
        }
    }
}

/// What the program left running would keep the pipes open, and disturb the next one.
fn end_leftovers() -> Result<()> {
    kill_others()?;
    while wait(WaitOptions::empty()).is_ok() {}
    Ok(())
}
