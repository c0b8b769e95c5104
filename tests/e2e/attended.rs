//! A script under `forkfs run` or `forkfs lock`, which the test talks to while it runs.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdout, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::invocation::Invocation;
use crate::project::Project;

/// Says that it runs, and ends when the test lets it.
pub const PAUSE: &str = "echo ready; read -r line";

/// `forkfs ARGUMENTS -- sh -c SCRIPT`.
pub fn script(project: &Project, arguments: &str, script: &str) -> Invocation {
    project.forkfs(arguments).args(["--", "sh", "-c", script])
}

pub struct Attended {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Attended {
    /// Returns once the script has printed `ready`.
    #[track_caller]
    pub fn start(invocation: Invocation) -> Self {
        let mut command = invocation.into_command();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        let mut attended = Self { output: BufReader::new(child.stdout.take().unwrap()), child };
        let mut line = String::new();
        attended.output.read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        attended
    }

    /// Signals forkfs alone.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// Ends the script's [`PAUSE`], and gives the exit code of forkfs.
    pub fn release(mut self) -> Option<i32> {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
        self.wait().code()
    }

    /// Waits for forkfs, and for every process that has its standard output.
    pub fn wait(mut self) -> ExitStatus {
        self.output.read_to_end(&mut Vec::new()).unwrap();
        self.child.wait().unwrap()
    }
}

impl Drop for Attended {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
