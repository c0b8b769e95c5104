//! Running `forkfs --json`.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tokio::task::spawn_blocking;

use crate::bounded::{self, Cut};
use crate::refusal::Refusal;
use crate::scope::Bounds;
use crate::{Settings, sys};

/// A command line. No text of the client's can pass for a flag in it.
pub struct Order {
    words: Vec<OsString>,
    operand: Option<OsString>,
    /// For standard input.
    list: Vec<u8>,
    pub cut: Cut,
}

impl Order {
    pub fn new(command: &str) -> Self {
        Self { words: vec![command.into()], operand: None, list: Vec::new(), cut: Cut::default() }
    }

    pub fn flags<const N: usize>(mut self, flags: [(&str, bool); N]) -> Self {
        self.words.extend(flags.into_iter().filter(|it| it.1).map(|it| it.0.into()));
        self
    }

    pub fn values(mut self, flag: &str, values: impl IntoIterator<Item: Display>) -> Self {
        self.words.extend(values.into_iter().map(|value| format!("--{flag}={value}").into()));
        self
    }

    pub fn operand(self, operand: impl Into<OsString>) -> Self {
        Self { operand: Some(operand.into()), ..self }
    }

    pub fn forks(mut self, bases: Vec<PathBuf>, name: &str) -> Self {
        for base in bases {
            self.list.extend(base.as_os_str().as_bytes().iter().chain(&[0]));
        }
        self.flags([("--files-from=-", true), ("--null", true)]).operand(name)
    }
}

pub async fn run(
    settings: &Settings,
    order: Order,
    bounds: Bounds,
    cancelled: impl Future<Output = ()>,
) -> Result<Value, Refusal> {
    let mut child = start(settings, &order, &bounds)?;
    let (input, output) = (child.stdin.take(), child.stdout.take());
    let mut talk = spawn_blocking(move || {
        // The command reads its whole list before it writes. If it does not, its document says why.
        match input.map(|mut input| input.write_all(&order.list)) {
            Some(Err(cause)) if cause.kind() != ErrorKind::BrokenPipe => return Err(cause),
            _ => {}
        }
        let output = output.ok_or(ErrorKind::BrokenPipe)?;
        bounded::read(BufReader::new(output), &order.cut, &bounds).map_err(io::Error::from)
    });
    let document = tokio::select! {
        biased;
        () = cancelled => {
            // The command finishes first if it has begun to change files. Its pid is its own until
            // it is waited for.
            let pid = Pid::from_raw(child.id().cast_signed());
            kill(pid, Signal::SIGTERM).map_err(Refusal::internal)?;
            talk.await
        }
        document = &mut talk => document,
    };
    let status = spawn_blocking(move || child.wait()).await.map_err(Refusal::internal)?;
    let status = status.map_err(Refusal::internal)?;
    document.map_err(Refusal::internal)?.map_err(|cause| {
        let advice = "the next call finishes or rolls back what it began";
        Refusal::internal(format!("forkfs ended with {status}, and no result ({cause}); {advice}"))
    })
}

fn start(settings: &Settings, order: &Order, bounds: &Bounds) -> Result<Child, Refusal> {
    let program = std::env::current_exe().map_or("forkfs".into(), |it| it.with_file_name("forkfs"));
    let mut command = Command::new(&program);
    command.args(["--json", "--quiet", "--service", &settings.service]);
    command.args(settings.no_sync.then_some("--no-sync"));
    // `list` refuses a store that is named and missing. Unnamed, it finds none either.
    if bounds.store.exists() || order.operand.is_some() {
        command.arg("--store").arg(&bounds.store);
    }
    command.args(&order.words).arg("--").args(&order.operand).env_remove("FORKFS_STORE");
    command.current_dir(&bounds.root).stdin(Stdio::piped()).stdout(Stdio::piped());
    // A commit that is waiting must not go through after its client has left. This is the main thread.
    sys::end_with_caller(&mut command);
    command.stderr(Stdio::null()).spawn().map_err(|cause| match cause.kind() {
        ErrorKind::InvalidInput | ErrorKind::ArgumentListTooLong => {
            Refusal::usage("a glob has a NUL in it, or they are too long", "check the globs")
        }
        _ => Refusal::internal(format!("cannot run {}: {cause}", program.display())),
    })
}
