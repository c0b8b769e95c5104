//! The ways of making a fork, and the proof that a fork was made in the way that was asked.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::Result;

/// The inode number of every btrfs subvolume's root.
const SUBVOLUME_ROOT: u64 = 256;

#[derive(Clone, Copy)]
pub enum Method {
    Copy,
    Reflink,
    Lazy,
    Snapshot,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Copy => "copy",
            Self::Reflink => "reflink",
            Self::Lazy => "lazy",
            Self::Snapshot => "snapshot",
        }
    }

    /// Fails unless the fork in a `--json` document has this method.
    pub fn verify_report(self, document: &Value) -> Result<()> {
        let method = &document["forks"][0]["method"];
        if method != self.name() {
            return Err(format!("asked for the method {}, and got {method}", self.name()).into());
        }
        Ok(())
    }

    /// The path that `fork --json` printed, once forkfs and the kernel both confirm the method.
    pub fn verified_path(self, printed: &str) -> Result<PathBuf> {
        let document = serde_json::from_str(printed)?;
        self.verify_report(&document)?;
        let path = Path::new(document["forks"][0]["path"].as_str().ok_or("a fork has no path")?);
        let confirmed = match self {
            Self::Copy | Self::Reflink => true,
            Self::Lazy => rustix::fs::statfs(path)?.f_type == libc::OVERLAYFS_SUPER_MAGIC,
            Self::Snapshot => path.metadata()?.ino() == SUBVOLUME_ROOT,
        };
        if !confirmed {
            return Err(format!("{} is no {} fork", path.display(), self.name()).into());
        }
        Ok(path.to_owned())
    }
}
