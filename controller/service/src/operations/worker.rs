//! A worker: the `forkfs` command, with one user's rights. The engine never runs in the service.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use forkfs_proto::Variable;
use rustix::fs::{Mode, OFlags, open};
use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitOptions, fchdir, getrlimit, kill_process, setrlimit, umask,
    waitpid,
};
use tokio::signal::unix::{self, SignalKind, signal};

use crate::client::credentials::Credentials;
use crate::sys;

/// The command's file as it was at the start: an upgrade does not change it, and users need no way
/// to its directory.
pub struct Program {
    file: OwnedFd,
    /// The limit from before the service raised its own.
    descriptors: Rlimit,
}

/// Where a worker starts. It enters the directory with the user's rights.
pub struct Setting {
    pub directory: OwnedFd,
    pub umask: u32,
}

impl Program {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { file, descriptors: getrlimit(Resource::Nofile) })
    }

    pub fn command(
        &self,
        credentials: &Credentials,
        environment: &[Variable],
        setting: Setting,
    ) -> Command {
        let mut command = Command::new(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        command.arg0("forkfs").env_clear();
        for Variable { name, value } in environment {
            command.env(OsStr::from_bytes(name), OsStr::from_bytes(value));
        }
        let (adopt, descriptors) = (credentials.adoption(), self.descriptors);
        sys::detach(&mut command, move || {
            setrlimit(Resource::Nofile, descriptors)?;
            adopt()?;
            umask(Mode::from_raw_mode(setting.umask));
            Ok(fchdir(&setting.directory)?)
        });
        command
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Stopped,
    Exited(u8),
    Killed(u8),
}

/// A child that has not been waited for, so its pid can't be another's.
pub struct Worker {
    pid: Pid,
    children: unix::Signal,
}

impl Worker {
    /// Blocks until the exec.
    pub fn start(mut command: Command) -> io::Result<Self> {
        let children = signal(SignalKind::child())?;
        Ok(Self { pid: Pid::from_child(&command.spawn()?), children })
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw_pid().cast_unsigned()
    }

    pub fn signal(&self, signal: Signal) {
        if let Err(cause) = kill_process(self.pid, signal) {
            tracing::warn!("cannot signal the worker {}: {cause}", self.pid());
        }
    }

    /// After any change but a stop, the worker must not be used again. It can be cancelled.
    pub async fn change(&mut self) -> io::Result<Change> {
        loop {
            let Some((_, status)) =
                waitpid(Some(self.pid), WaitOptions::NOHANG | WaitOptions::UNTRACED)?
            else {
                self.children.recv().await;
                continue;
            };
            return Ok(match (status.exit_status(), status.terminating_signal()) {
                (Some(code), _) => Change::Exited(code as u8),
                (_, Some(signal)) => Change::Killed(signal as u8),
                _ => Change::Stopped,
            });
        }
    }

    /// For a worker that nobody attends: stopped, it would keep its paths claimed for ever.
    pub async fn finish(mut self) -> io::Result<Change> {
        loop {
            self.signal(Signal::CONT);
            match self.change().await? {
                Change::Stopped => {}
                end => return Ok(end),
            }
        }
    }
}
