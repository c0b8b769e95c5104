//! The filesystems under test.

use std::fmt;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

use crate::tool::{self, Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Filesystem {
    Ext4,
    Xfs,
    Btrfs,
}

impl Filesystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs => "btrfs",
        }
    }

    /// Makes a sparse image that holds an empty filesystem.
    pub fn format(self, image: &Path, bytes: u64) -> Result<()> {
        File::create(image)
            .and_then(|file| file.set_len(bytes))
            .with_context(|| format!("cannot create {}", image.display()))?;
        let mut mkfs = tool::command(&format!("mkfs.{self}"))?;
        if self == Self::Ext4 {
            // What a disk of ordinary size gets, and no zeroing in the background.
            mkfs.args(["-T", "default", "-E", "lazy_itable_init=0,lazy_journal_init=0"]);
        }
        mkfs.arg("-q").arg(image).run().map(drop)
    }

    /// The filesystem's own checker, which repairs nothing.
    pub fn checker(self, image: &Path) -> Result<Command> {
        let (program, arguments): (_, &[_]) = match self {
            Self::Ext4 => ("e2fsck", &["-f", "-n"]),
            Self::Xfs => ("xfs_repair", &["-f", "-n", "-P", "-o", "bhash=1024"]),
            Self::Btrfs => ("btrfs", &["check", "--readonly"]),
        };
        let mut command = tool::command(program)?;
        command.args(arguments).arg(image);
        Ok(command)
    }

    pub fn mount(self, device: &Path, directory: &Path) -> Result<()> {
        fs::create_dir_all(directory)?;
        rustix::mount::mount(device, directory, self.name(), MountFlags::empty(), None)
            .with_context(|| format!("cannot mount {} as {self}", device.display()))
    }
}

impl fmt::Display for Filesystem {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}
