//! Running forkfs a step at a time. While it is stopped, the step is marked in the log, other
//! programs may flush things, and a fault may strike.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, waitpid};

use super::scenario::{Fault, Point, Scenario};
use super::workloads::Workload;
use crate::crash::inside::{Behaviour, Disk, WORK};
use crate::crash::trial::Mark;
use crate::guest;

const STDERR: &str = "/run/said";
/// What `FORKFS_FAULT=step` prints before each step's name.
const STOPPED: &str = "stopped at ";

pub enum Ending {
    Succeeded,
    /// With this error, after a fault of the disk.
    Failed(String),
    /// The disk has been mounted again, as the crash left it.
    Crashed,
}

pub struct Stepper<'a> {
    disk: &'a Disk,
    noise: Option<Rng>,
    crash_at: Option<(&'static str, usize)>,
    fault: Option<(Fault, Point)>,
    /// The fault of the disk that has struck.
    trouble: Option<Fault>,
    passes: HashMap<String, usize>,
}

impl<'a> Stepper<'a> {
    pub fn new(scenario: &Scenario, workload: &Workload, disk: &'a Disk) -> Self {
        let (noise, fault) = (scenario.noise.map(Rng::with_seed), scenario.fault.clone());
        Self {
            disk,
            noise,
            crash_at: workload.crash_at,
            fault,
            trouble: None,
            passes: HashMap::new(),
        }
    }

    pub fn run(&mut self, mut command: Command) -> Result<Ending> {
        command.env("FORKFS_FAULT", "step").process_group(0);
        let pid =
            Pid::from_child(&command.stdout(Stdio::null()).stderr(File::create(STDERR)?).spawn()?);
        loop {
            let (_, status) = waitpid(Some(pid), WaitOptions::UNTRACED)?.context("no status")?;
            let said = fs::read_to_string(STDERR)?;
            if status.exit_status() == Some(0) {
                return Ok(Ending::Succeeded);
            } else if !status.stopped() {
                let excused = self.trouble.is_some() && status.exit_status() == Some(1);
                ensure!(excused, "{command:?} failed ({status:?})\n{}", said.trim());
                return Ok(Ending::Failed(said));
            }
            let step = said.lines().rev().find_map(|line| line.strip_prefix(STOPPED));
            if self.at_step(step.context("forkfs stopped at no step")?)? {
                return self.crash(pid).map(|()| Ending::Crashed);
            }
            kill_process_group(pid, Signal::CONT)?;
        }
    }

    pub fn finish(self) -> Result<()> {
        guest::kill_others()?;
        if self.trouble == Some(Fault::FullDisk) { self.disk.make_room() } else { Ok(()) }
    }

    /// True if the machine is to crash here.
    fn at_step(&mut self, step: &str) -> Result<bool> {
        let pass =
            *self.passes.entry(step.to_owned()).and_modify(|passes| *passes += 1).or_insert(1);
        match self.trouble {
            None => self.make_noise()?,
            Some(Fault::Glitch) => self.disk.behave(Behaviour::Sound)?,
            Some(_) => {}
        }
        self.disk.mark(&Mark::Step(step.to_owned()))?;
        if let Some((fault, _)) = self.fault.take_if(|(_, at)| at.step == step && at.pass == pass) {
            self.strike(fault)?;
            if fault == Fault::Crash {
                return Ok(true);
            }
        }
        let crashes = self.trouble.is_none() && self.crash_at == Some((step, pass));
        if crashes {
            self.disk.flush()?;
            self.disk.mark(&Mark::Start)?;
        }
        Ok(crashes)
    }

    fn strike(&mut self, fault: Fault) -> Result<()> {
        self.disk.mark(&Mark::Struck)?;
        // Trials without the fault have judged the states before it.
        self.disk.mark(&Mark::Start)?;
        match fault {
            Fault::Crash => return Ok(()),
            // The host kills the guest on seeing the mark.
            Fault::Reboot => loop {
                std::thread::park();
            },
            Fault::DeadDisk | Fault::Glitch => self.disk.behave(Behaviour::FailsWrites)?,
            Fault::FullDisk => self.disk.fill()?,
        }
        self.trouble = Some(fault);
        Ok(())
    }

    fn crash(&self, forkfs: Pid) -> Result<()> {
        self.disk.behave(Behaviour::DropsWrites)?;
        guest::kill_others()?;
        waitpid(Some(forkfs), WaitOptions::empty())?;
        self.disk.restart()
    }

    /// The kernel or another program may write anything out early. This opens none of the user's
    /// files, which would break a lease.
    fn make_noise(&mut self) -> Result<()> {
        let Some(random) = &mut self.noise else { return Ok(()) };
        let work = Path::new(WORK);
        match random.u8(..12) {
            0 => self.disk.flush(),
            1 | 2 => self.disk.commit_journal(),
            3 => flush(&work.join(".forkfs/registry.db-wal")),
            4..=6 => random.choice(directories(work)?).map_or(Ok(()), |chosen| flush(&chosen)),
            _ => Ok(()),
        }
    }
}

fn flush(path: &Path) -> Result<()> {
    if path.exists() {
        File::open(path)?.sync_all()?;
    }
    Ok(())
}

fn directories(top: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = vec![top.to_owned()];
    for entry in fs::read_dir(top)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && entry.file_name() != ".git" {
            found.extend(directories(&entry.path())?);
        }
    }
    found.sort();
    Ok(found)
}
