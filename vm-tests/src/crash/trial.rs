//! What is tried, and what the host and its helpers in a guest tell each other about it.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::forkfs::Scenario;
use super::script::Scripts;
use crate::filesystem::Filesystem;

#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub filesystem: Filesystem,
    pub subject: Subject,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Subject {
    Scripts(Scripts),
    Forkfs(Scenario),
}

impl Trial {
    /// Its row in the summary.
    pub fn group(&self) -> &str {
        match &self.subject {
            Subject::Scripts(scripts) => &scripts.name,
            Subject::Forkfs(scenario) => &scenario.workload,
        }
    }

    /// Whether the guest itself dies, so that there is one state: the disk as it is left.
    pub fn reboots(&self) -> bool {
        matches!(&self.subject, Subject::Forkfs(scenario) if scenario.reboots())
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.subject {
            Subject::Scripts(scripts) => write!(formatter, "{}", scripts.name),
            Subject::Forkfs(scenario) => write!(formatter, "{scenario}"),
        }?;
        write!(formatter, " on {}", self.filesystem)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Mark {
    /// States before the last of these are not judged.
    Start,
    /// forkfs is at this step.
    Step(String),
    /// The scenario's fault has struck.
    Struck,
    Fact(Fact),
}

/// What a judge is told of the time before the cut.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fact {
    /// A script ran `mark` with this word.
    Said(String),
    /// forkfs was started on the workload's next act.
    Begun,
    Succeeded,
    /// It failed, in a way that promises that it changed nothing.
    Refused,
}

/// What someone does to a base after the cut and before recovery.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Meddling {
    Append,
    /// Deletes it and makes its like, with the same inode number if that can be had.
    Recreate,
}

/// A request to judge one disk.
#[derive(Serialize, Deserialize)]
pub struct Case {
    pub trial: Trial,
    pub disk: PathBuf,
    pub facts: Vec<Fact>,
    pub meddling: Option<Meddling>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Verdict {
    pub failure: Option<String>,
    pub reused_inode: bool,
}

impl Verdict {
    pub fn of(outcome: Result<Self>) -> Self {
        outcome
            .unwrap_or_else(|error| Self { failure: Some(format!("{error:#}")), ..Self::default() })
    }
}
