//! A workload of forkfs, with what goes wrong in it.

use std::fmt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};

use crate::crash::inside::WORK;

#[derive(Clone, Serialize, Deserialize)]
pub struct Scenario {
    /// The name of the program under test, in `PATH`.
    pub program: String,
    pub workload: String,
    /// Seeds what other programs flush meanwhile. With none, only forkfs flushes.
    pub noise: Option<u64>,
    pub fault: Option<(Fault, Point)>,
}

/// One pass of a step, counted from 1 over the whole trial.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    pub step: String,
    pub pass: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Fault {
    /// The guest dies, and a new one gets its disk.
    Reboot,
    /// The disk drops all writes until it is mounted again. Then recovery is recorded.
    Crash,
    /// Writes fail from here on.
    DeadDisk,
    /// Writes fail until the next step.
    Glitch,
    FullDisk,
}

impl Scenario {
    pub fn reboots(&self) -> bool {
        matches!(self.fault, Some((Fault::Reboot, _)))
    }

    pub(super) fn forkfs(&self) -> Command {
        self.forkfs_with_service("off")
    }

    pub(super) fn forkfs_with_service(&self, choice: &str) -> Command {
        let mut command = command(&self.program, Path::new(WORK));
        command.env("FORKFS_UPKEEP", "inline").args(["--service", choice]);
        command
    }
}

/// Reads no configuration from outside the disk.
pub fn command(program: &str, directory: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(directory).stdin(Stdio::null());
    command.env("HOME", "/run/home").env("GIT_CONFIG_NOSYSTEM", "1");
    command
}

impl fmt::Display for Scenario {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}", self.workload)?;
        if let Some((fault, Point { step, pass })) = &self.fault {
            write!(formatter, " with {fault} at {step}:{pass}")?;
        }
        self.noise.map_or(Ok(()), |_| write!(formatter, " among other flushes"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Reboot => "a reboot",
            Self::Crash => "a first crash",
            Self::DeadDisk => "a dead disk",
            Self::Glitch => "a passing I/O error",
            Self::FullDisk => "a full disk",
        })
    }
}
