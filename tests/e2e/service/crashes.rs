//! The client, its worker or the service dies at each step of a commit, and nothing is lost.

use nix::sys::signal::Signal;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::worker_of;
use crate::daemon::{Daemon, eventually};
use crate::faults::crash_matrix::{Case, STEPS};
use crate::faults::state::{
    BASES, COMMITTED, EDITED, assert_settled, fork_and_edit, observe, text, unforked,
};
use crate::invocation::Running;
use crate::project::Project;

/// Calls `strike` with the commit stopped at each pass of each step that it reaches.
fn at_each_point(settings: &str, command: &str, strike: impl Fn(&Project, &mut Daemon, Running)) {
    let mut points = 0;
    for step in STEPS.iter().filter(|step| step.starts_with("commit.")) {
        for pass in 1.. {
            let _case = Case(format!("{step}:{pass}"));
            let (p, mut daemon) = (unforked(&BASES), Daemon::start(settings));
            fork_and_edit(&p, &BASES);
            let mut commit =
                daemon.client(&p, command).fault(&format!("{step}:{pass}=stop")).spawn();
            if !commit.wait_for_stop() {
                break;
            }
            strike(&p, &mut daemon, commit);
            points += 1;
        }
    }
    assert!(points >= 10, "only {points} points were reached");
}

fn assert_committed(p: &Project) {
    assert_eq!(BASES.map(|base| p.read(base)), BASES.map(|base| text(base, "the edit")));
    assert_eq!(observe(p, &BASES), COMMITTED.of(&BASES));
    assert_settled(p);
}

/// The bases are read before any command could recover them.
fn assert_recovered_by(daemon: &Daemon, p: &Project) {
    eventually("the service recovers it", || {
        daemon.status().stores == 0 || daemon.counter("recoveries") > 0
    });
    daemon.await_idle();
    let live = BASES.map(|base| p.read(base));
    if live == BASES.map(|base| text(base, "old")) {
        assert_eq!(observe(p, &BASES), EDITED.of(&BASES));
        p.forkfs("commit draft --no-sync").ok();
    }
    assert_committed(p);
}

#[test]
fn a_worker_finishes_for_a_client_that_was_killed() {
    at_each_point("", "commit draft --service always", |p, daemon, client| {
        client.signal(Signal::SIGKILL);
        daemon.await_idle();
        assert_committed(p);
    });
}

#[test]
fn a_worker_finishes_when_the_service_is_killed() {
    at_each_point("", "commit draft --service always", |p, daemon, client| {
        let worker = Pid::from_raw(worker_of(daemon).as_raw()).unwrap();
        let worker = pidfd_open(worker, PidfdFlags::empty()).unwrap();
        daemon.end(Signal::SIGKILL);
        client.resume().exits(1).says("the service went away");
        poll(&mut [PollFd::new(&worker, PollFlags::IN)], None).unwrap();
        assert_committed(p);
    });
}

#[test]
fn a_client_finishes_when_the_service_is_killed() {
    at_each_point("", "commit draft", |p, daemon, client| {
        daemon.end(Signal::SIGKILL);
        client.resume().exits(0);
        assert_committed(p);
    });
}

#[test]
fn the_service_recovers_after_a_worker_that_was_killed() {
    at_each_point("recovery_delay = 0", "commit draft --service always", |p, daemon, client| {
        nix::sys::signal::kill(worker_of(daemon), Signal::SIGKILL).unwrap();
        assert!(client.resume().was_killed());
        assert_recovered_by(daemon, p);
    });
}

#[test]
fn the_service_recovers_after_a_client_that_was_killed() {
    at_each_point("recovery_delay = 0", "commit draft", |p, daemon, client| {
        drop(client);
        assert_recovered_by(daemon, p);
    });
}

#[test]
fn the_service_recovers_at_its_start_after_both_were_killed() {
    at_each_point("recovery_delay = '1d'", "commit draft", |p, daemon, client| {
        drop(client);
        daemon.restart();
        assert_recovered_by(daemon, p);
    });
}
