//! Two appenders race every commit of a loop.
//!
//! A write before the commit's claim is a plain conflict, and one after it is no race. So the first
//! appender hunts for the instant of the exchange: it comes later after a refusal, and sooner after a
//! success. The second appends as soon as the name has another inode.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use forkfs::{Error, ForkRegistry, Observer, Options, Phase};

use crate::daemon::Daemon;
use crate::project::Project;

#[test]
#[ignore = "needs a guest"]
fn with_the_gate_every_line_is_in_the_live_file() {
    let wanted = std::env::var("FORKFS_TEST_COMMITS").map_or(1000, |it| it.parse().unwrap());
    let daemon = super::daemon("");
    let mut race = Race::new(&daemon);
    while race.commits < wanted || daemon.counter("redirects") == 0 {
        assert_eq!(race.round(), [""; 0], "after {} commits", race.commits);
    }
    assert_eq!(race.project.late_versions(), [""; 0]);
    let redirects = daemon.counter("redirects");
    println!("{} commits in {} rounds; {redirects} opens redirected", race.commits, race.rounds);
}

#[test]
#[ignore = "needs a guest"]
fn without_the_gate_a_line_is_written_late() {
    let daemon = super::daemon("gate = false");
    let mut race = Race::new(&daemon);
    let missing = std::iter::repeat_with(|| race.round()).find(|it| !it.is_empty()).unwrap();
    let late = race.project.late_versions().concat();
    assert!(missing.iter().all(|line| late.contains(line)), "{missing:?} is not in {late:?}");
    println!("a late write in round {}", race.rounds);
}

const MOST_ROUNDS: usize = 10_000;

/// Tells the first appender that the claim is near.
struct Signal(Sender<()>);

impl Observer for Signal {
    fn progress(&self, phase: Phase, done: usize, _: usize) {
        if (phase, done) == (Phase::Apply, 0) {
            self.0.send(()).unwrap();
        }
    }
}

struct Race {
    project: Project,
    registry: ForkRegistry,
    near: Receiver<()>,
    delay: Duration,
    rounds: usize,
    commits: usize,
}

impl Race {
    fn new(daemon: &Daemon) -> Self {
        let (project, (sender, near)) = (Project::with(&[("log", "")]), channel());
        let options = Options::new().socket(daemon.socket()).sync(false).observer(Signal(sender));
        let registry = options.create(&[project.root()]).unwrap();
        Self { project, registry, near, delay: Duration::from_millis(5), rounds: 0, commits: 0 }
    }

    /// Returns the round's lines that are not in the live file.
    fn round(&mut self) -> Vec<String> {
        self.rounds += 1;
        assert!(self.rounds < MOST_ROUNDS, "only {} commits went through", self.commits);
        let (log, ended) = (&self.project.path("log"), &AtomicBool::new(false));
        fs::write(self.registry.fork(log, "draft").unwrap(), format!("{}\n", self.rounds)).unwrap();
        let lines = ["first", "second"].map(|who| format!("{who} {}.", self.rounds));
        let (inode, delay, near) = (fs::metadata(log).unwrap().ino(), self.delay, &mut self.near);
        let outcome = thread::scope(|scope| {
            let lines = &lines;
            scope.spawn(move || {
                // It is announced before the intent is written, and again after.
                near.iter().take(2).for_each(drop);
                thread::sleep(delay);
                append(log, &lines[0]);
            });
            scope.spawn(move || {
                let is_old = || fs::metadata(log).unwrap().ino() == inode;
                while is_old() && !ended.load(Ordering::Relaxed) {
                    thread::yield_now();
                }
                append(log, &lines[1]);
            });
            let outcome = self.registry.commit(log, "draft");
            ended.store(true, Ordering::Relaxed);
            outcome
        });
        self.near.try_iter().for_each(drop);
        self.adapt(outcome);
        let live = self.project.read("log");
        let live: HashSet<_> = live.lines().collect();
        lines.into_iter().filter(|line| !live.contains(line.as_str())).collect()
    }

    /// The steps make three commits in four succeed.
    fn adapt(&mut self, outcome: forkfs::Result<()>) {
        match outcome {
            Ok(()) => (self.commits, self.delay) = (self.commits + 1, self.delay.mul_f64(0.97)),
            Err(Error::Busy | Error::Conflict(_)) => {
                self.delay = self.delay.mul_f64(1.1);
                self.registry.discard(self.project.path("log"), "draft").unwrap();
            }
            Err(error) => panic!("{error}"),
        }
    }
}

/// An `open` that fails, with `ESTALE` say, fails the test.
fn append(log: &Path, line: &str) {
    let mut file = File::options().append(true).open(log).unwrap();
    file.write_all(format!("{line}\n").as_bytes()).unwrap();
}
