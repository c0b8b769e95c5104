//! A freshly made filesystem on a loop image.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::{NamedTempFile, TempDir};

use crate::Result;
use crate::children::succeed;
use crate::method::Method;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Filesystem {
    Ext4,
    Xfs,
    Btrfs,
}

impl Filesystem {
    /// The cheapest method that makes every file of a fork anew.
    pub fn copying(self) -> Method {
        match self {
            Self::Ext4 => Method::Copy,
            Self::Xfs | Self::Btrfs => Method::Reflink,
        }
    }

    fn mkfs(self) -> Command {
        let (program, flags): (_, &[_]) = match self {
            // Lazy initialisation would write in the background while we measure.
            Self::Ext4 => ("mkfs.ext4", &["-E", "lazy_itable_init=0,lazy_journal_init=0"]),
            Self::Xfs => ("mkfs.xfs", &["-m", "reflink=1"]),
            Self::Btrfs => ("mkfs.btrfs", &[]),
        };
        let mut command = Command::new(program);
        command.arg("-q").args(flags);
        command
    }
}

impl fmt::Display for Filesystem {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "XFS",
            Self::Btrfs => "btrfs",
        })
    }
}

pub struct Volume {
    mount_point: TempDir,
}

impl Volume {
    /// The image is unlinked once mounted, so its space comes back even if the run is killed.
    pub fn mount(filesystem: Filesystem, images: &Path, bytes: u64) -> Result<Self> {
        let image = NamedTempFile::with_prefix_in("bench-image-", images)?;
        image.as_file().set_len(bytes)?;
        succeed(filesystem.mkfs().arg(image.path()))?;
        let mount_point = TempDir::with_prefix("forkfs-bench-")?;
        succeed(Command::new("mount").arg("-oloop").args([image.path(), mount_point.path()]))?;
        Ok(Self { mount_point })
    }

    pub fn path(&self) -> PathBuf {
        self.mount_point.path().to_owned()
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        // Lazy forks are mounts inside it.
        if let Err(error) = succeed(Command::new("umount").arg("--recursive").arg(self.path())) {
            eprintln!("warning: {error}");
        }
    }
}
