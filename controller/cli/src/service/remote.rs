//! `--service always`: the command runs in a worker of the service, on this process's streams. This
//! process stands in for it, and stops, dies or exits as it does.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use forkfs_proto::socket::frame::Outgoing;
use forkfs_proto::{Connection, Refusal, Reply, Request, Variable, socket_path};
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;

use super::greet;
use crate::args::{Command, Global, Service};
use crate::failure::{Failure, Kind};
use crate::launch::sys;
use crate::launch::worker;
use crate::path_list;

/// The exit code, if the service ran the command. `None` if it is this process's to run.
pub fn delegate(global: &Global, command: &Command) -> Result<Option<u8>, Failure> {
    if global.service != Service::Always
        || worker::is_worker()
        || matches!(command, Command::Daemon(_))
    {
        return Ok(None);
    }
    let (mut connection, status) = greet(&socket_path())?;
    if !status.operations.available {
        return Err(refused(&status.operations.why_not));
    }
    // The user's own program, a mount and a server belong in the caller's sandbox and on its terminal.
    use Command::{Lock, Mcp, Mount, Run, Serve, Unmount};
    if matches!(
        command,
        Run(_) | Lock { .. } | Mount(_) | Unmount { .. } | Mcp { .. } | Serve { .. }
    ) {
        return Ok(None);
    }
    // The list may be a pipe that only this process has, such as /dev/fd/63.
    let list = command.path_list().filter(|file| *file != "-").map(path_list::open).transpose()?;
    let directory = File::options().read(true).custom_flags(libc::O_PATH).open(".");
    let directory = directory.map_err(|cause| Failure::io("open", ".", cause))?;
    let (input, output, error) = (io::stdin(), io::stdout(), io::stderr());
    let input = list.as_ref().map_or(input.as_fd(), AsFd::as_fd);
    let streams = [directory.as_fd(), input, output.as_fd(), error.as_fd()];
    attend(&mut connection, streams).map(Some).map_err(|cause| match Refusal::of(&cause) {
        Some(refusal) => refused(&refusal.message),
        None => Failure::new(Kind::Error, format!("the service went away: {cause}"))
            .hint("the command goes on if it had started; `forkfs log` shows what was committed"),
    })
}

fn refused(why: &str) -> Failure {
    Failure::new(Kind::Unsupported, format!("the service does not run the command: {why}"))
        .hint("leave --service always out: forkfs needs no service")
}

fn attend(connection: &mut Connection, streams: [BorrowedFd<'_>; 4]) -> io::Result<u8> {
    let signals = passed_signals()?;
    // From here on, giving up would not keep the command from running.
    connection.set_timeout(Duration::MAX);
    connection.send(&Request::Run { command: this_command() }, &streams)?;
    let mut worker = None;
    loop {
        let reply = next_reply(connection, &signals).inspect_err(|_| release(worker))?;
        match reply {
            Reply::Started { pid } => worker = Some(Pid::from_raw(pid.cast_signed())),
            Reply::Stopped => raise(Signal::SIGSTOP)?,
            Reply::Exited { code } => return Ok(code),
            Reply::Killed { signal } => return Ok(die_of(signal)),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

fn this_command() -> forkfs_proto::Command {
    let mask = umask(Mode::empty());
    umask(mask);
    let variable = |(name, value): (OsString, OsString)| Variable {
        name: name.into_encoded_bytes(),
        value: value.into_encoded_bytes(),
    };
    forkfs_proto::Command {
        arguments: std::env::args_os().skip(1).map(OsString::into_encoded_bytes).collect(),
        environment: std::env::vars_os().map(variable).collect(),
        umask: mask.bits(),
    }
}

/// A shell's background job ignores Ctrl-C, and so must its worker.
fn passed_signals() -> io::Result<SignalFd> {
    let interrupt = (!sys::is_ignored(Signal::SIGINT)).then_some(Signal::SIGINT);
    let signals: SigSet = interrupt.into_iter().chain([Signal::SIGCONT]).collect();
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?)
}

fn next_reply(connection: &mut Connection, signals: &SignalFd) -> io::Result<Reply> {
    loop {
        let mut sources =
            [connection.as_fd(), signals.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        match poll(&mut sources, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        if sources[0].any() == Some(true) {
            return connection.receive();
        }
        if let Some(signal) = signals.read_signal()? {
            let is_interrupt = signal.ssi_signo == Signal::SIGINT as u32;
            let request = if is_interrupt { Request::Interrupt } else { Request::Continue };
            // If the worker has just ended, this fails and its last reply is there to read.
            Outgoing::new(&request, &[])?.send(connection.as_fd()).ok();
            if is_interrupt {
                // A stalled service passes nothing on, so the next one ends this process.
                SigSet::from(Signal::SIGINT).thread_unblock()?;
            }
        }
    }
}

/// With the service gone, nobody else would continue a stopped worker.
fn release(worker: Option<Pid>) {
    // It may have ended, and the signal would do a stranger no harm.
    worker.map(|pid| kill(pid, Signal::SIGCONT));
}

/// If the signal does not end this process, the exit code says the same.
fn die_of(number: u8) -> u8 {
    if let Ok(signal) = Signal::try_from(i32::from(number)) {
        SigSet::from(signal).thread_unblock().and_then(|()| raise(signal)).ok();
    }
    number.saturating_add(128)
}
