//! Ending everything that a command started.
//!
//! Only children are signalled, whose pids can't be reused until they are waited for. As each dies,
//! its own children pass to this process, a subreaper, and are next.

use std::collections::HashSet;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::{lost_track, shell_status, signals, sys};
use crate::failure::{Failure, Kind};

/// How long processes have to tidy up between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

/// A process that waits for a dead disk or server does not end even when it is killed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(60);

/// No signal announces an adopted child.
const POLL: Duration = Duration::from_millis(5);

/// Waits for the children that have ended, and gives the status of `command` if it is one.
pub fn reap_until(command: Pid) -> io::Result<Option<u8>> {
    while let Some((child, status)) = sys::reap()? {
        if child == command {
            return Ok(Some(shell_status(ExitStatus::from_raw(status))));
        }
    }
    Ok(None)
}

pub fn end_all() -> Result<(), Failure> {
    let (start, mut warned) = (Instant::now(), HashSet::new());
    while any_left().map_err(lost_track)? {
        let children = children().map_err(|cause| Failure::io("list", "/proc", cause))?;
        if start.elapsed() < GRACE {
            let unwarned: Vec<_> =
                children.into_iter().filter(|child| warned.insert(*child)).collect();
            // A stopped process acts on SIGTERM only once it runs.
            signal_each(&unwarned, Signal::SIGTERM)?;
            signal_each(&unwarned, Signal::SIGCONT)?;
        } else if signal_each(&children, Signal::SIGKILL)? == 0 || start.elapsed() > EXIT_TIMEOUT {
            let message = "the command left a process running that forkfs may not end";
            return Err(
                Failure::new(Kind::Error, message).hint("end it before you commit the fork")
            );
        }
        thread::sleep(POLL);
    }
    Ok(())
}

/// Returns how many it reached.
fn signal_each(children: &[Pid], signal: Signal) -> Result<usize, Failure> {
    let reached = children.iter().map(|child| signals::send(*child, signal).map(usize::from));
    reached.sum::<io::Result<_>>().map_err(lost_track)
}

fn any_left() -> io::Result<bool> {
    while sys::reap()?.is_some() {}
    Ok(matches_a_child(Id::All))
}

/// Asking the kernel about each pid is safe even if `/proc` is that of another pid namespace.
fn children() -> io::Result<Vec<Pid>> {
    let mut children = Vec::new();
    for entry in fs::read_dir("/proc")? {
        let pid = entry?.file_name().to_str().and_then(|name| name.parse().ok()).map(Pid::from_raw);
        children.extend(pid.filter(|pid| matches_a_child(Id::Pid(*pid))));
    }
    Ok(children)
}

fn matches_a_child(id: Id) -> bool {
    let only_look = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    waitid(id, only_look) != Err(Errno::ECHILD)
}
