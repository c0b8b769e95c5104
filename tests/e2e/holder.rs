//! Another process that holds a file until the test lets it go.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use crate::invocation::Invocation;
use crate::project::Project;

/// Python's own `mmap` keeps a descriptor open, which is what this must not do.
const MAP_AND_CLOSE: &str = "
import ctypes, mmap, os, sys
from ctypes import c_int, c_long, c_size_t, c_void_p
libc = ctypes.CDLL(None)
libc.mmap.restype = c_void_p
libc.mmap.argtypes = [c_void_p, c_size_t, c_int, c_int, c_int, c_long]
libc.msync.argtypes = [c_void_p, c_size_t, c_int]
fd = os.open(sys.argv[1], os.O_RDWR)
address = libc.mmap(None, 4096, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, 0)
os.close(fd)
print('ready', flush=True)
line = sys.stdin.buffer.readline()
ctypes.memmove(address, line, len(line))
MS_SYNC = 4
sys.exit(libc.msync(address, 4096, MS_SYNC))
";

/// Dropping it kills the process and waits until the file is free.
pub struct Holder(Child);

impl Holder {
    pub fn reading(project: &Project, file: impl AsRef<Path>) -> Self {
        Self::shell(project, file.as_ref(), "<")
    }

    pub fn appending(project: &Project, file: impl AsRef<Path>) -> Self {
        Self::shell(project, file.as_ref(), ">>")
    }

    pub fn reading_and_writing(project: &Project, file: impl AsRef<Path>) -> Self {
        Self::shell(project, file.as_ref(), "<>")
    }

    /// Maps the file for writing and closes its descriptor. Needs `python3`.
    pub fn mapping(project: &Project, file: &str) -> Self {
        Self::start(project.program("python3").args(["-c", MAP_AND_CLOSE, file]))
    }

    /// Runs `shell`, a copy of `/bin/sh`.
    pub fn running(project: &Project, shell: &str) -> Self {
        let shell = project.program(project.path(shell));
        Self::start(shell.args(["-c", "echo ready; read -r line"]))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Writes a line through what the process holds, and waits for it to end.
    pub fn write_and_exit(mut self, line: &str) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{line}").unwrap();
        assert!(self.0.wait().unwrap().success());
    }

    fn shell(project: &Project, file: &Path, redirection: &str) -> Self {
        let script = format!(r#"exec 3{redirection}"$0"; echo ready; read -r x && echo "$x" >&3"#);
        Self::start(project.program("sh").args(["-c", &script]).arg(file))
    }

    fn start(invocation: Invocation) -> Self {
        let mut command = invocation.into_command();
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = Self(command.spawn().unwrap());
        let mut line = String::new();
        let stdout = holder.0.stdout.as_mut().unwrap();
        BufReader::new(stdout).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        holder
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
