//! Running git on the repository, deaf to the caller's environment and to everyone's config.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use super::{MEND, Repository};
use crate::error::{Context, Error, Result};

/// A few small trees can stand for billions of paths.
const LONGEST_OUTPUT: u64 = 512 << 20;

const SETTINGS: [&str; 4] = [
    // Everything stays in packs, and the first snapshot is not held up by compression.
    "fastimport.unpackLimit=0",
    "pack.compression=1",
    "pack.writeReverseIndex=false",
    "repack.writeBitmaps=false",
];

const ENVIRONMENT: [(&str, &str); 7] = [
    ("GIT_DIR", "."),
    ("GIT_CONFIG_GLOBAL", "/dev/null"),
    ("GIT_CONFIG_NOSYSTEM", "1"),
    ("GIT_ATTR_NOSYSTEM", "1"),
    ("GIT_NO_REPLACE_OBJECTS", "1"),
    ("HOME", "/nonexistent"),
    ("LC_ALL", "C"),
];

#[must_use]
pub struct Git {
    command: Command,
    dir: PathBuf,
    verb: &'static str,
}

impl Repository {
    pub fn git(&self, arguments: &'static str) -> Git {
        let mut command = Command::new("git");
        for (name, _) in std::env::vars_os() {
            if ["GIT_", "XDG_", "FORKFS_"]
                .iter()
                .any(|it| name.as_bytes().starts_with(it.as_bytes()))
            {
                command.env_remove(name);
            }
        }
        command.current_dir(&self.dir).envs(ENVIRONMENT);
        if let Some(objects) = &self.quarantine {
            command.env("GIT_OBJECT_DIRECTORY", objects);
            command.env("GIT_ALTERNATE_OBJECT_DIRECTORIES", "objects");
        }
        let flushes = if self.durable { "core.fsync=all" } else { "core.fsync=none" };
        command.args(SETTINGS.into_iter().chain([flushes]).flat_map(|setting| ["-c", setting]));
        command.args(arguments.split(' ')).stdin(Stdio::null()).stdout(Stdio::piped());
        let verb = arguments.split(' ').next().unwrap_or_default();
        Git { command, dir: self.dir.clone(), verb }
    }
}

impl Git {
    pub fn arg(mut self, argument: impl Display) -> Self {
        self.command.arg(argument.to_string());
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn stdin(mut self, input: impl Into<Stdio>) -> Self {
        self.command.stdin(input);
        self
    }

    pub fn stdout(mut self, output: impl Into<Stdio>) -> Self {
        self.command.stdout(output);
        self
    }

    /// A file, not a pipe, so that neither side ever waits for the other to read.
    pub fn input(self, bytes: impl AsRef<[u8]>) -> Result<Self> {
        let mut file = self.scratch()?;
        file.write_all(bytes.as_ref())
            .and_then(|()| file.rewind())
            .cannot("write in", &self.dir)?;
        Ok(self.stdin(file))
    }

    pub fn start(mut self) -> Result<Running> {
        let complaints = self.scratch()?;
        self.command.stderr(complaints.try_clone().cannot("run git in", &self.dir)?);
        match self.command.spawn() {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                Err(Error::new("git is not on the PATH", "install git"))
            }
            child => {
                let child = child.cannot("run git in", &self.dir)?;
                Ok(Running { child, complaints, dir: self.dir, verb: self.verb })
            }
        }
    }

    /// Standard output.
    pub fn run(self) -> Result<Vec<u8>> {
        self.start()?.finish()
    }

    fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(&self.dir).cannot("write in", &self.dir)
    }
}

/// It is killed if it is dropped unfinished.
pub struct Running {
    pub child: Child,
    complaints: File,
    dir: PathBuf,
    verb: &'static str,
}

impl Running {
    /// Closes its input, and returns the rest of its output.
    pub fn finish(&mut self) -> Result<Vec<u8>> {
        drop(self.child.stdin.take());
        let mut output = Vec::new();
        if let Some(pipe) = self.child.stdout.take() {
            pipe.take(LONGEST_OUTPUT).read_to_end(&mut output).cannot("run git in", &self.dir)?;
        }
        if output.len() as u64 == LONGEST_OUTPUT {
            let message = format!("git {} lists more than 512 MiB of paths", self.verb);
            return Err(Error::new(
                message,
                "work with a smaller tree, or fewer commits at a time",
            ));
        }
        let status = self.child.wait().cannot("run git in", &self.dir)?;
        if status.success() {
            return Ok(output);
        }
        let said = self.said().cannot("run git in", &self.dir)?;
        let cause = if said.is_empty() { status.to_string() } else { said };
        Err(Error::new(format!("git {} failed: {cause}", self.verb), MEND))
    }

    /// For a pipe that broke: git's own complaint says more, if it has one.
    pub fn blame(&mut self, cause: io::Error) -> Error {
        let own = Error::new(format!("cannot talk to git {}: {cause}", self.verb), MEND);
        self.finish().err().unwrap_or(own)
    }

    fn said(&mut self) -> io::Result<String> {
        let mut bytes = Vec::new();
        self.complaints.rewind()?;
        (&self.complaints).take(1 << 20).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let reasons = text
            .lines()
            .filter_map(|line| line.strip_prefix("fatal: ").or(line.strip_prefix("error: ")));
        Ok(reasons.take(3).collect::<Vec<_>>().join("; "))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Neither can fail for a child that is there, and both do nothing once it has been waited for.
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
