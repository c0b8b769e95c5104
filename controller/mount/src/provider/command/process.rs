//! One process of a provider.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::Value;

use super::Program;

/// Enough for a directory of a million entries.
const LONGEST_LINE: u64 = 256 << 20;

pub struct Process {
    child: Child,
    input: Timed<ChildStdin>,
    output: BufReader<Timed<ChildStdout>>,
}

impl Process {
    pub fn start(Program { command, directory, patience }: &Program) -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(command).current_dir(directory).process_group(0);
        let mut child = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let output = BufReader::with_capacity(64 << 10, Timed(output, *patience));
        Ok(Self { child, input: Timed(input, *patience), output })
    }

    /// False if it has ended, or has said something unasked.
    pub fn is_waiting(&self) -> bool {
        let is_quiet =
            |outcome: io::Result<()>| outcome.is_err_and(|it| it.kind() == io::ErrorKind::TimedOut);
        self.output.buffer().is_empty()
            && is_quiet(Timed(&self.output.get_ref().0, Duration::ZERO).wait(PollFlags::IN))
    }

    pub fn ask(&mut self, request: &Value) -> io::Result<Value> {
        let sent = self.input.write_all(format!("{request}\n").as_bytes());
        let mut line = Vec::new();
        if !sent.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
            sent?;
            self.output.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
        }
        if line.is_empty() {
            return Err(io::Error::other("the provider ended without an answer"));
        }
        serde_json::from_slice(&line).ok().filter(Value::is_object).ok_or_else(|| {
            let start = String::from_utf8_lossy(&line[..line.len().min(80)]);
            io::Error::other(format!("the provider's answer is no JSON object: {start:?}"))
        })
    }

    pub fn copy(&mut self, size: u64, content: &mut dyn Write) -> io::Result<()> {
        let copied = io::copy(&mut self.output.by_ref().take(size), content)?;
        if copied < size {
            return Err(io::Error::other(format!(
                "the provider ended after {copied} of {size} bytes"
            )));
        } else if !self.output.buffer().is_empty() {
            return Err(io::Error::other(format!("the provider gave more than {size} bytes")));
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it is gone already.
        kill_process_group(Pid::from_child(&self.child), Signal::KILL).ok();
        self.child.wait().ok();
    }
}

/// A pipe that gives up after so much silence.
struct Timed<P>(P, Duration);

impl<P: AsFd> Timed<P> {
    fn wait(&self, event: PollFlags) -> io::Result<()> {
        let patience = Timespec::try_from(self.1).ok();
        match poll(&mut [PollFd::new(&self.0, event)], patience.as_ref())? {
            0 => Err(io::Error::new(
                io::ErrorKind::TimedOut,
                format!("the provider was silent for {:?}", self.1),
            )),
            _ => Ok(()),
        }
    }
}

impl Read for Timed<ChildStdout> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait(PollFlags::IN).and_then(|()| self.0.read(buffer))
    }
}

impl Write for Timed<ChildStdin> {
    /// A pipe that is ready takes this much without blocking.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.wait(PollFlags::OUT)
            .and_then(|()| self.0.write(&bytes[..bytes.len().min(libc::PIPE_BUF)]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
