//! The pager, chosen and set up as git does.

use std::ffi::OsString;
use std::io;
use std::process::{Child, ChildStdin, Command, Stdio};

use nix::sys::signal::{SigSet, Signal};

use super::{NOT_EXECUTABLE, NOT_FOUND, shell_status, sys};

/// Colour, and no paging of what fits on one screen.
const DEFAULTS: [(&str, &str); 2] = [("LESS", "FRX"), ("LV", "-c")];

pub struct Pager(Child);

impl Pager {
    /// `None` if the user wants none, or it can't be started.
    pub fn start() -> Option<(Self, ChildStdin)> {
        let chosen = ["FORKFS_PAGER", "PAGER"].into_iter().find_map(std::env::var_os);
        let mut command = command(chosen)?;
        command.envs(DEFAULTS.into_iter().filter(|(name, _)| std::env::var_os(name).is_none()));
        let mut child = sys::unblock_signals(command.stdin(Stdio::piped())).spawn().ok()?;
        // Ctrl-C is the pager's. If this process died of it, the shell would take the terminal back.
        SigSet::from_iter([Signal::SIGINT, Signal::SIGQUIT]).thread_block().ok()?;
        let input = child.stdin.take()?;
        Some((Self(child), input))
    }

    /// Waits for the user to leave it, once its input is closed. False if the shell never ran it.
    pub fn finish(mut self) -> io::Result<bool> {
        Ok(!matches!(shell_status(self.0.wait()?), NOT_EXECUTABLE | NOT_FOUND))
    }
}

fn command(chosen: Option<OsString>) -> Option<Command> {
    match chosen {
        None => Some(Command::new("less")),
        Some(line) if line.is_empty() || line == "cat" => None,
        Some(line) => {
            let mut shell = Command::new("sh");
            shell.arg("-c").arg(line);
            Some(shell)
        }
    }
}
