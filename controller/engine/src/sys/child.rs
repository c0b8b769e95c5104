//! Running a program to its end, whatever the program around the library has done with SIGCHLD.
//!
//! Where SIGCHLD is ignored the kernel throws exit statuses away, and a handler may collect them
//! first. A library must change neither. So there a shell runs the program, and reports its status.

use std::io::{self, ErrorKind, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Output, Stdio};

/// The status becomes the last line of standard error.
const REPORT: &str = r#""$@"; printf '\n%d' "$?" >&2"#;
const NOT_FOUND: i32 = 127;

/// As [`Command::output`]. Of `command`, only its arguments and variables count.
pub fn output(command: &mut Command, input: Stdio) -> io::Result<Output> {
    if statuses_are_kept() {
        return command.stdin(input).output();
    }
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", REPORT, "sh"]).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    let mut child = shell.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let pipes = (child.stdout.take(), child.stderr.take());
    let (stdout, stderr) = std::thread::scope(|scope| {
        let reader = std::thread::Builder::new().spawn_scoped(scope, || drain(pipes.1))?;
        let stdout = drain(pipes.0);
        io::Result::Ok((stdout, reader.join().unwrap_or_else(|why| std::panic::resume_unwind(why))))
    })?;
    super::unless(&[super::Errno::CHILD], child.wait())?;
    reported(stdout?, stderr?)
}

fn drain(pipe: Option<impl Read>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    pipe.map(|mut pipe| pipe.read_to_end(&mut bytes)).transpose()?;
    Ok(bytes)
}

fn reported(stdout: Vec<u8>, mut stderr: Vec<u8>) -> io::Result<Output> {
    let last = stderr.split_off(memchr::memrchr(b'\n', &stderr).unwrap_or_default());
    match String::from_utf8_lossy(&last).trim().parse::<i32>() {
        Ok(NOT_FOUND) => Err(ErrorKind::NotFound.into()),
        Ok(code) => Ok(Output { status: ExitStatus::from_raw(code << 8), stdout, stderr }),
        Err(_) => Err(io::Error::other("it was killed")),
    }
}

fn statuses_are_kept() -> bool {
    // SAFETY: zeros are a valid `sigaction`. With no new action, the call only fills in the old one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGCHLD, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_DFL
            && action.sa_flags & libc::SA_NOCLDWAIT == 0
    }
}
