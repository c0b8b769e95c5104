//! Other processes: the user's command, the pager, and forkfs itself in two background roles.
//!
//! ```text
//! forkfs run            holds the locks; afterwards commits or discards        race.rs
//! └─ supervisor             one for each variant; owns its namespace and its end   supervisor.rs, view.rs
//!    └─ the command
//! ```
//!
//! All stay in the caller's process group, so the terminal treats them as one job.

mod descendants;
mod marks;
pub mod pager;
pub mod race;
pub mod signals;
pub mod supervisor;
pub mod sys;
pub mod upkeep;
pub mod view;
pub mod worker;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

use forkfs_proto::worker::{COLLECT, RECOVER};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use self::signals::Inbox;
use crate::failure::{Failure, Kind};
use crate::render::messages;
use crate::render::screen::Screen;
use crate::report::Exit;

/// The statuses of `env` and `timeout`, for a command that never ran.
const NOT_SET_UP: u8 = 125;
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Does the work of a process that forkfs started, if this is one. The roles are no subcommands, so
/// that help and completions don't offer them.
pub fn play_role() -> Option<u8> {
    let mut words = std::env::args_os().skip(1).peekable();
    match words.peek()?.to_str()? {
        supervisor::ROLE => Some(supervisor::main(words)),
        upkeep::ROLE => Some(upkeep::main(words.skip(1))),
        RECOVER => Some(worker::recover(words.nth(1))),
        COLLECT => Some(worker::collect(words.nth(1))),
        _ => None,
    }
}

/// This very program, even if its file has been replaced or mounted over.
fn myself(role: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("forkfs").arg(role);
    command
}

/// Runs the user's command as this process's child, and passes signals on to it.
pub fn attend(words: &[OsString], spares_stdout: bool) -> Result<Exit, Failure> {
    let mut inbox = Inbox::open().map_err(lost_track)?;
    let mut child = match start(words, spares_stdout) {
        Ok(child) => child,
        Err(status) => return Ok(inbox.exit(status)),
    };
    loop {
        if let Some(status) = child.try_wait().map_err(lost_track)? {
            return Ok(inbox.exit(shell_status(status)));
        }
        if let Some(signal) = inbox.next().map_err(lost_track)?.for_child() {
            signals::send(pid_of(&child), signal).map_err(lost_track)?;
        }
    }
}

/// Fails as a shell does: with a message, and a status to pass for the command's.
fn start(words: &[OsString], spares_stdout: bool) -> Result<Child, u8> {
    let (program, arguments) = words.split_first().ok_or(NOT_FOUND)?;
    let mut command = Command::new(program);
    if spares_stdout {
        command.stdout(io::stderr());
    }
    sys::unblock_signals(command.args(arguments)).spawn().map_err(|cause| {
        let status =
            if cause.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { NOT_EXECUTABLE };
        let hint = "check its name and mode; a pipeline or a list needs sh -c '...'";
        complain(&Failure::io("run", program, cause).hint(hint));
        status
    })
}

fn complain(failure: &Failure) {
    let mut screen = Screen::stderr();
    // If standard error is what failed, only the exit status is left to tell.
    messages::failure(&mut screen, failure).and_then(|()| screen.flush()).ok();
}

fn lost_track(cause: impl Into<io::Error>) -> Failure {
    Failure::new(Kind::Error, format!("cannot follow the command: {}", cause.into()))
}

fn pid_of(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}

fn shell_status(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}

const fn status_of_death(signal: Signal) -> u8 {
    128 + signal as u8
}
