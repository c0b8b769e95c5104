//! Running a program: an [`Invocation`] becomes a [`Running`] process, then an [`Outcome`].

use std::ffi::OsStr;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::Value;

use crate::project::STRANGER;

#[must_use]
pub struct Invocation {
    command: Command,
    stdin: Vec<u8>,
}

impl Invocation {
    pub fn new(command: Command) -> Self {
        let stdin = Vec::new();
        Self { command, stdin }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Sets `FORKFS_FAULT`, as in `commit.exchange:2=kill`.
    pub fn fault(self, fault: &str) -> Self {
        self.env("FORKFS_FAULT", fault)
    }

    pub fn current_dir(mut self, directory: impl AsRef<Path>) -> Self {
        self.command.current_dir(directory);
        self
    }

    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.stdin = bytes.into();
        self
    }

    /// Runs the program through another, such as `["strace", "-f"]`.
    pub fn under(mut self, wrapper: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        let mut wrapper = wrapper.into_iter();
        let (inner, mut outer) = (&self.command, Command::new(wrapper.next().unwrap()));
        outer.args(wrapper).arg(inner.get_program());
        outer.args(inner.get_args()).env_clear();
        outer.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        outer.current_dir(inner.get_current_dir().unwrap());
        self.command = outer;
        self
    }

    /// Runs the program after a shell command such as `umask 077`, in the same process.
    pub fn after_shell(self, setup: &str) -> Self {
        self.under(["sh", "-c", &format!(r#"{setup}; exec "$0" "$@""#)])
    }

    /// Takes root's capabilities away, so that permissions bind it as they do any user.
    pub fn unprivileged(self) -> Self {
        if crate::needs::is_root() {
            self.under(["setpriv", "--bounding-set=-all", "--inh-caps=-all"])
        } else {
            self
        }
    }

    /// Runs it as [`STRANGER`], in these other groups. Needs root.
    pub fn by_stranger(self, groups: &[u32]) -> Self {
        let list: Vec<_> = groups.iter().map(u32::to_string).collect();
        let groups = if list.is_empty() {
            "--clear-groups".into()
        } else {
            format!("--groups={}", list.join(","))
        };
        let ids = [format!("--reuid={STRANGER}"), format!("--regid={STRANGER}"), groups];
        self.under(["setpriv".into()].into_iter().chain(ids))
    }

    /// For a test that connects the standard streams by itself.
    pub fn into_command(self) -> Command {
        self.command
    }

    pub fn spawn(mut self) -> Running {
        // Files rather than pipes, so that neither side ever waits for the other to read.
        let [mut stdin, stdout, stderr] = [(); 3].map(|()| memory_file());
        stdin.write_all(&self.stdin).unwrap();
        stdin.rewind().unwrap();
        let child = self
            .command
            .stdin(stdin)
            .stdout(stdout.try_clone().unwrap())
            .stderr(stderr.try_clone().unwrap())
            .spawn();
        let line = command_line(&self.command);
        Running {
            child: child.unwrap_or_else(|error| panic!("cannot run {line}: {error}")),
            line,
            stdout,
            stderr,
        }
    }

    /// Starts forkfs and returns once it has stopped itself at `step`, as in `commit.claim:2`.
    #[track_caller]
    pub fn stop_at(self, step: &str) -> Running {
        let mut running = self.fault(&format!("{step}=stop")).spawn();
        if !running.wait_for_stop() {
            panic!("never reached {step}: {}", running.wait());
        }
        running
    }

    /// Runs to the end, whatever the result.
    pub fn run(self) -> Outcome {
        self.spawn().wait()
    }

    #[track_caller]
    pub fn ok(self) -> Outcome {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        self.run().exits(code)
    }

    /// Adds `--json`, asserts the exit code, and returns the document.
    #[track_caller]
    pub fn json(self, code: i32) -> Value {
        self.arg("--json").exits(code).document()
    }
}

/// A child process, killed if the test ends first.
pub struct Running {
    child: Child,
    line: String,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().try_into().unwrap())
    }

    /// Whether the process is this one or its worker in the service, which has the same output.
    pub fn is_done_by(&self, pid: &str) -> bool {
        let identity = |file: Metadata| (file.dev(), file.ino());
        let output = std::fs::metadata(format!("/proc/{pid}/fd/1")).map(identity);
        output.ok() == Some(identity(self.stdout.metadata().unwrap()))
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Waits until the process is stopped (true) or has ended (false).
    pub fn wait_for_stop(&mut self) -> bool {
        let events = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        let status = waitid(Id::Pid(self.pid()), events).unwrap();
        matches!(status, WaitStatus::Stopped(..))
    }

    /// Continues a stopped process and waits for its end.
    pub fn resume(self) -> Outcome {
        self.signal(Signal::SIGCONT);
        self.wait()
    }

    pub fn wait(mut self) -> Outcome {
        Outcome {
            status: self.child.wait().unwrap(),
            line: std::mem::take(&mut self.line),
            stdout: contents(&mut self.stdout),
            stderr: String::from_utf8_lossy(&contents(&mut self.stderr)).into_owned(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Outcome {
    line: String,
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "expected exit {code}: {self}");
        self
    }

    pub fn was_killed(&self) -> bool {
        self.status.signal() == Some(Signal::SIGKILL as i32)
    }

    /// Standard output, as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Standard output, which must be exactly one JSON document.
    #[track_caller]
    pub fn document(&self) -> Value {
        match serde_json::from_slice(&self.stdout) {
            Ok(document) => document,
            Err(error) => panic!("not one JSON document ({error}): {self}"),
        }
    }

    /// Asserts that standard error contains `words`.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "expected {words:?}: {self}");
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "`{}` ended with {}", self.line, self.status)?;
        write!(f, "--- stdout\n{}--- stderr\n{}", self.text(), self.stderr)
    }
}

fn command_line(command: &Command) -> String {
    let fault = command.get_envs().find(|(name, _)| *name == "FORKFS_FAULT");
    let fault = fault.and_then(|(_, value)| Some(format!("FORKFS_FAULT={}", value?.display())));
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let words = words.map(|word| word.display().to_string());
    fault.into_iter().chain(words).collect::<Vec<_>>().join(" ")
}

fn memory_file() -> File {
    memfd_create("stream", MemfdFlags::CLOEXEC).unwrap().into()
}

fn contents(file: &mut File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    bytes
}
