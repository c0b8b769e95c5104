//! The process between `forkfs run` and one variant of its command.
//!
//! It is a fresh process because only one without threads can enter a user namespace, and because
//! `forkfs run` must go on seeing the real base. It adopts the command's orphans, so that it can end
//! them all, and does so even if `forkfs run` is killed.

use std::ffi::OsString;
use std::io;
use std::process::{Command, Stdio};

use clap::Parser;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getppid};

use super::signals::{self, Inbox, STOP};
use super::view::{self, View};
use super::{NOT_SET_UP, complain, descendants, lost_track, myself, pid_of, status_of_death};
use crate::args::Supervisor;
use crate::failure::{Failure, Kind};

pub const ROLE: &str = "--as-keeper";

const STOPPED: u8 = status_of_death(Signal::SIGTERM);

/// A supervisor that lacks only the words of the user's command.
pub fn command(view: &View, namespace: bool) -> Command {
    let directory = if namespace { &view.directory } else { &view.plain_directory };
    let mut supervisor = myself(ROLE);
    supervisor.arg(std::process::id().to_string()).arg(directory);
    if namespace {
        supervisor.arg("--view").args([&view.fork, &view.base, &view.store]);
        for dir in &view.overlay {
            supervisor.arg("--overlay").arg(dir);
        }
    }
    if std::env::current_dir().ok().as_ref() != Some(directory) {
        supervisor.env("PWD", directory);
    }
    // From a hook, these name the real repository and its index.
    for name in forkfs_proto::git::REPOSITORY_VARIABLES {
        supervisor.env_remove(name);
    }
    supervisor.arg("--");
    supervisor
}

/// Why the fork can't be seen at its base's path here, if it can't. A sandbox may refuse any step,
/// or kill for it, so a process of its own tries them all.
pub fn try_view(view: &View) -> Result<Option<String>, Failure> {
    let trial = command(view, true).stdin(Stdio::null()).output().map_err(not_started)?;
    let said = String::from_utf8_lossy(&trial.stderr);
    let cause = said.lines().next().map(|line| line.trim_start_matches("error: ").to_owned());
    let unexplained = || format!("making a namespace ended with {}", trial.status);
    Ok((!trial.status.success()).then(|| cause.unwrap_or_else(unexplained)))
}

pub fn not_started(cause: io::Error) -> Failure {
    Failure::new(Kind::Error, format!("cannot start a process: {cause}"))
        .hint("check `ulimit -u`, and that /proc is mounted")
}

pub fn main(words: impl Iterator<Item = OsString>) -> u8 {
    let orders =
        Supervisor::try_parse_from(words).map_err(|it| Failure::new(Kind::Usage, it.to_string()));
    orders.and_then(|orders| keep(&orders)).unwrap_or_else(|failure| {
        complain(&failure);
        NOT_SET_UP
    })
}

fn keep(orders: &Supervisor) -> Result<u8, Failure> {
    let _overlay = match orders.view.as_slice() {
        [fork, base, store] => view::enter(fork, base, store, &orders.overlay)?,
        _ => None,
    };
    if orders.command.is_empty() {
        return Ok(0);
    }
    // Even where the path is the same: the current directory is still the one beneath the mount.
    std::env::set_current_dir(&orders.directory)
        .map_err(|cause| Failure::io("enter", &orders.directory, cause))?;
    let mut inbox = Inbox::open().map_err(lost_track)?;
    let status = supervise(orders, &mut inbox).map_err(lost_track);
    inbox.keep_blocked();
    descendants::end_all()?;
    status
}

fn supervise(orders: &Supervisor, inbox: &mut Inbox) -> io::Result<u8> {
    let parent = Pid::from_raw(orders.parent);
    prctl::set_name(c"forkfs")?;
    prctl::set_child_subreaper(true)?;
    prctl::set_pdeathsig(STOP)?;
    if getppid() != parent {
        return Ok(STOPPED);
    }
    let command = match super::start(&orders.command, false) {
        Ok(child) => pid_of(&child),
        Err(status) => return Ok(status),
    };
    loop {
        let received = inbox.next()?;
        match received.signal {
            STOP => return Ok(STOPPED),
            Signal::SIGCHLD => {}
            // Any other sender aimed at the process group, and so has reached the command too.
            signal if received.sender == parent => drop(signals::send(command, signal)?),
            _ => {}
        }
        if let Some(status) = descendants::reap_until(command)? {
            return Ok(status);
        }
    }
}
