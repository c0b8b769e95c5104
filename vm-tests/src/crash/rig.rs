//! One guest with a disk and a log, on which trials are recorded and states judged, one at a time.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::recording::{self, DISK_BYTES, Event, Recording};
use super::trial::{Case, Fact, Mark, Meddling, Trial, Verdict};
use crate::guest::PROGRAMS;
use crate::machine::{Hardware, Machine, Root};
use crate::message::{Program, Stream};
use crate::tool::{self, Run};

const LOG_BYTES: u64 = 1 << 30;
const HARNESS: &str = "/bin/forkfs-vm";

#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub struct Setup {
    #[command(flatten)]
    hardware: Hardware,
    /// Put a program in PATH, with its libraries
    #[arg(long, value_name = "FILE")]
    pub with: Vec<PathBuf>,
    /// Mount and check the states on the host's kernel, which is much faster and takes root
    #[arg(long)]
    on_host: bool,
    /// How long one workload, or one check, may take
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

impl Setup {
    /// Checks it, and makes it mean the same in any directory.
    pub fn resolve(mut self) -> Result<Self> {
        Machine::require_qemu()?;
        ensure!(!self.on_host || rustix::process::geteuid().is_root(), "--on-host takes root");
        for program in &mut self.with {
            *program = std::path::absolute(tool::find(&program)?)?;
        }
        Ok(self)
    }
}

pub struct Rig<'a> {
    setup: &'a Setup,
    machine: Option<Machine>,
    pub image: PathBuf,
    log: PathBuf,
    scratch: TempDir,
}

impl<'a> Rig<'a> {
    pub fn new(setup: &'a Setup) -> Result<Self> {
        let scratch = crate::scratch::in_memory()?;
        for program in &setup.with {
            let link = scratch.path().join("bin").join(program.file_name().unwrap_or_default());
            std::fs::create_dir_all(scratch.path().join("bin"))?;
            std::os::unix::fs::symlink(program, &link)
                .with_context(|| format!("two programs have the name of {}", program.display()))?;
        }
        let (image, log) = (scratch.path().join("disk"), scratch.path().join("log"));
        File::create(&log)?.set_len(LOG_BYTES)?;
        Ok(Self { setup, machine: None, image, log, scratch })
    }

    pub fn record(&mut self, trial: &Trial) -> Result<Recording> {
        trial.filesystem.format(&self.image, DISK_BYTES)?;
        File::create(&self.log)?.set_len(LOG_BYTES)?;
        let initial = recording::read_image(&self.image)?;
        let (mut printed, mut killed) = (Vec::new(), false);
        let ended = self.in_guest("record", trial, &mut |bytes| {
            printed.extend_from_slice(bytes);
            killed = trial.reboots() && marks(&printed).any(|mark| mark == Mark::Struck);
            ensure!(!killed, "the guest is to die");
            Ok(())
        });
        if killed {
            let events = marks(&printed).chain([Mark::Start]).map(Event::Mark).collect();
            return Ok(Recording { initial: recording::read_image(&self.image)?, events });
        }
        ended.context("the workload did not finish")?;
        Ok(Recording { initial, events: recording::read_log(&self.log)? })
    }

    /// Judges the state that is in the image, and spoils it.
    pub fn judge(
        &mut self,
        trial: &Trial,
        facts: &[Fact],
        meddling: Option<Meddling>,
    ) -> Result<Verdict> {
        let on_host = self.setup.on_host && !trial.reboots();
        let disk = if on_host { self.image.clone() } else { Machine::device(0) };
        let case = Case { trial: trial.clone(), disk, facts: facts.to_vec(), meddling };
        let mut printed = Vec::new();
        match on_host {
            true => self.on_host(&case, &mut printed),
            false => self.in_guest("judge", &case, &mut |bytes| Ok(printed.write_all(bytes)?)),
        }
        .context("the check did not finish")?;
        let mut verdict: Verdict = serde_json::from_slice(&printed)?;
        if verdict.failure.is_none() {
            let checked = trial.filesystem.checker(&self.image)?.run();
            verdict.failure = checked.err().map(|error| format!("{error:#}"));
        }
        Ok(verdict)
    }

    /// An error, even one of `print`, kills the guest. The next job gets a new one.
    fn in_guest(
        &mut self,
        job: &str,
        about: &impl Serialize,
        print: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let arguments = ["inside", job, &serde_json::to_string(about)?].map(Into::into).to_vec();
        let program = Program { path: HARNESS.into(), arguments, ..Program::default() };
        let (limit, mut said) = (Duration::from_secs(self.setup.timeout.into()), Vec::new());
        let mut machine = self.machine.take().map_or_else(|| self.start(), Ok)?;
        let status = machine.run(program, limit, &mut |stream, bytes| match stream {
            Stream::Stdout => print(bytes),
            Stream::Stderr => Ok(said.write_all(bytes)?),
        })?;
        let said = String::from_utf8_lossy(&said);
        ensure!(status.success(), "{}", said.trim().trim_start_matches("error: "));
        self.machine = Some(machine);
        Ok(())
    }

    fn start(&self) -> Result<Machine> {
        let root = Root::new()?;
        root.add_program_at(&env::current_exe()?, Path::new(HARNESS))?;
        let mark = format!("#!/bin/sh\nexec {HARNESS} inside mark -- \"$@\"\n");
        root.add_script(&Path::new(PROGRAMS).join("mark"), &mark)?;
        for program in &self.setup.with {
            root.add_program(program)?;
        }
        Machine::start(&self.setup.hardware, &root, &[self.image.clone(), self.log.clone()])
    }

    /// The end of the namespaces takes away every process, mount and loop device of the judge.
    fn on_host(&self, case: &Case, printed: &mut Vec<u8>) -> Result<()> {
        let mut command = tool::command("timeout")?;
        command.args(["--foreground", "--signal=KILL", &self.setup.timeout.to_string()]);
        command.arg(tool::find("unshare")?).args(["--pid", "--kill-child", "--mount-proc"]);
        command.args(["sh", "-c", r#"mount -t tmpfs tmpfs /run && exec "$@""#, "sh"]);
        command.arg(env::current_exe()?).args(["inside", "judge", &serde_json::to_string(case)?]);
        let programs = self.scratch.path().join("bin");
        command.env_clear().env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
        let output = command.output()?;
        match output.status.code() {
            Some(0) => *printed = output.stdout,
            Some(137) => bail!("it hung: no end in {} s; see --timeout", self.setup.timeout),
            _ => bail!("{}", String::from_utf8_lossy(&output.stderr).trim()),
        }
        Ok(())
    }
}

/// Those that the guest has printed whole.
fn marks(printed: &[u8]) -> impl Iterator<Item = Mark> {
    serde_json::Deserializer::from_slice(printed).into_iter().map_while(Result::ok)
}
