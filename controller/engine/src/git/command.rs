//! Running git so that it does what it is told and no more, whatever the caller's environment.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use rustix::fs::{MemfdFlags, memfd_create};

use super::config::quoted;
use crate::error::{Context, Error, Problem, Result};
use crate::sys::child;

const SETTINGS: [(&str, &str); 5] = [
    ("core.hooksPath", "/dev/null"),
    ("core.fsmonitor", ""),
    ("core.splitIndex", "false"),
    ("gc.auto", "0"),
    ("maintenance.auto", "false"),
];

const ENVIRONMENT: [(&str, &str); 7] = [
    // No git of ours fetches. An older one does not know `GIT_NO_LAZY_FETCH`.
    ("GIT_ALLOW_PROTOCOL", "none"),
    ("GIT_OPTIONAL_LOCKS", "0"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_NO_LAZY_FETCH", "1"),
    ("GIT_NO_REPLACE_OBJECTS", "1"),
    // A ref whose object is gone holds no work, and must not hide those that do.
    ("GIT_REF_PARANOIA", "0"),
    ("LC_ALL", "C"),
];

#[must_use]
pub struct Git {
    command: Command,
    work_tree: PathBuf,
    verb: &'static str,
    input: Vec<u8>,
    /// They go in variables, which take any key.
    settings: Vec<(OsString, &'static str)>,
}

impl Git {
    /// Git finds the repository by itself, so that its refusal of other users' still holds.
    pub fn new(work_tree: &Path, arguments: &'static str) -> Self {
        let mut command = Command::new("git");
        for (name, _) in std::env::vars_os() {
            if name.as_bytes().starts_with(b"GIT_") {
                command.env_remove(name);
            }
        }
        command
            .envs(ENVIRONMENT)
            .envs(work_tree.parent().map(|up| ("GIT_CEILING_DIRECTORIES", up)));
        command.arg("-C").arg(work_tree).arg("--no-pager");
        command.args(arguments.split_whitespace());
        let verb = arguments.split(' ').next().unwrap_or_default();
        let settings = SETTINGS.iter().map(|&(key, value)| (key.into(), value)).collect();
        Self { command, work_tree: work_tree.to_owned(), verb, input: Vec::new(), settings }
    }

    pub fn set(mut self, key: impl Into<OsString>, value: &'static str) -> Self {
        self.settings.push((key.into(), value));
        self
    }

    /// For a question about the config, which must get the answer that the caller's own git would.
    pub fn with_callers_config(mut self) -> Self {
        self.settings.clear();
        let variables = std::env::vars_os();
        self.command
            .envs(variables.filter(|(name, _)| name.as_bytes().starts_with(b"GIT_CONFIG_")));
        self
    }

    /// Makes it read or write the index in `file`, with its flags as they are whichever files exist.
    pub fn on_index(self, file: &Path) -> Self {
        self.env("GIT_INDEX_FILE", file).set("sparse.expectFilesOutsideOfPatterns", "true")
    }

    /// Makes it see an entry for each file, where a sparse index has one for a whole directory.
    pub fn expanding(self) -> Self {
        self.set("core.sparseCheckout", "false").set("index.sparse", "false")
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(self, input: Vec<u8>) -> Self {
        Self { input, ..self }
    }

    /// Lets git read another repository's objects as well.
    pub fn seeing(self, objects: &Path) -> Self {
        let list = quoted(objects.as_os_str().as_bytes());
        self.env("GIT_ALTERNATE_OBJECT_DIRECTORIES", OsStr::from_bytes(&list))
    }

    /// Whether git flushes the files that it writes. It never flushes their directories.
    pub fn durable(self, durable: bool) -> Self {
        // The other methods count on calls that do nothing on overlayfs and FUSE.
        self.set("core.fsyncMethod", "fsync")
            .set("core.fsync", if durable { "all" } else { "none" })
    }

    /// Standard output.
    pub fn run(mut self) -> Result<Vec<u8>> {
        let output = self.output()?;
        if output.status.success() { Ok(output.stdout) } else { Err(self.failure(&output)) }
    }

    /// Standard output, or `None` if git says no, by status 1.
    pub fn ask(mut self) -> Result<Option<Vec<u8>>> {
        let output = self.output()?;
        match output.status.code() {
            Some(0) => Ok(Some(output.stdout)),
            Some(1) => Ok(None),
            _ => Err(self.failure(&output)),
        }
    }

    /// Standard output, or `None` if git is missing or refuses: for what can be done without.
    pub fn attempt(mut self) -> Result<Option<Vec<u8>>> {
        match self.output() {
            Ok(output) => Ok(output.status.success().then_some(output.stdout)),
            Err(Error::Unsupported(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn output(&mut self) -> Result<Output> {
        let input = standard_input(&self.input).cannot("run git in", &self.work_tree)?;
        for (number, (key, value)) in self.settings.iter().enumerate() {
            self.command.env("GIT_CONFIG_COUNT", (number + 1).to_string());
            self.command.env(format!("GIT_CONFIG_KEY_{number}"), key);
            self.command.env(format!("GIT_CONFIG_VALUE_{number}"), value);
        }
        match child::output(&mut self.command, input) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(self.missing()),
            other => other.cannot("run git in", &self.work_tree),
        }
    }

    fn missing(&self) -> Error {
        let predicate = "has git work to carry over, and git is not installed";
        let problem = Problem::about(&self.work_tree, predicate);
        Error::Unsupported(problem.with_hint("install git, or put it on PATH, and try again"))
    }

    fn failure(&self, output: &Output) -> Error {
        let said = String::from_utf8_lossy(&output.stderr);
        let reasons = said.lines().filter_map(|line| {
            line.strip_prefix("fatal: ").or_else(|| line.strip_prefix("error: "))
        });
        let reasons = reasons.take(3).collect::<Vec<_>>().join("; ");
        let cause = if reasons.is_empty() { output.status.to_string() } else { reasons };
        let message = format!("git {} failed in {}: {cause}", self.verb, self.work_tree.display());
        let hint = "`git status` and `git fsck` there say more; mend it and try again";
        Error::Io(Problem::at(&self.work_tree, message).with_hint(hint))
    }
}

/// A file, not a pipe: writing to a pipe could block, or raise SIGPIPE in the caller's process.
fn standard_input(bytes: &[u8]) -> io::Result<Stdio> {
    if bytes.is_empty() {
        return Ok(Stdio::null());
    }
    let mut file = File::from(memfd_create("git-input", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes)?;
    file.rewind()?;
    Ok(file.into())
}

/// The fields of output in which each ends with `terminator`.
pub fn fields(output: &[u8], terminator: u8) -> impl Iterator<Item = &[u8]> {
    output.split(move |&byte| byte == terminator).filter(|field| !field.is_empty())
}

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Output that is one word, such as an object id.
pub fn word(output: &[u8]) -> String {
    String::from_utf8_lossy(output.trim_ascii()).into_owned()
}
