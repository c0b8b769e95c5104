//! Volumes: sparse XFS images that give reflinks to a host that has none.
//!
//! Root's directory of volumes holds one directory for each, named for a hash of its mount point:
//!
//! | path | is |
//! |---|---|
//! | `<id>/forkfs.img` | the image, private to root |
//! | `<id>/place` | a symlink to the mount point |
//! | `<id>/reserve` | space that is given up to mount or compact on a full host |
//! | `new-<id>/` | a volume that is being built, and is published by a rename to `<id>` |
//! | `lock` | held while a volume is made, mounted or compacted |
//!
//! Anyone can read all but the files' content, and so learn of a volume's state and space.

mod create;
mod device;
mod directory;
mod entry;
mod place;
mod ready;

use std::path::{Path, PathBuf};

use self::directory::VolumeDirectory;
use self::entry::Entry;
use crate::error::{Error, Problem, Result};

/// The volumes of this host. All may look at them; only root can make, mount or compact one.
#[derive(Clone, Debug)]
pub struct Volumes {
    dir: PathBuf,
}

/// How to make a volume.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VolumeOptions {
    /// In bytes. By default the host's free space, up to 100 GiB.
    pub size: Option<u64>,
    /// The user and group of its top directory. By default those of the mount point.
    pub owner: Option<(u32, u32)>,
}

/// A volume and its space, in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Volume {
    /// Its mount point.
    pub path: PathBuf,
    /// Its image on the host.
    pub image: PathBuf,
    /// Whether it can be used.
    pub state: VolumeState,
    /// What it can hold.
    pub size: u64,
    /// What it holds, if it is mounted.
    pub used: Option<u64>,
    /// What its image takes on the host.
    pub on_host: u64,
    /// What is free on the host.
    pub host_free: u64,
}

impl Volume {
    /// How much more free space the host would need for the volume to be filled.
    pub fn shortfall(&self) -> u64 {
        self.size.saturating_sub(self.on_host).saturating_sub(self.host_free)
    }

    /// Whether writes to it are failing, or about to, for want of space on the host.
    pub fn host_is_full(&self) -> bool {
        self.shortfall() > 0 && self.host_free < entry::RESERVE_SIZE
    }
}

/// Whether a [`Volume`] can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VolumeState {
    /// It is at its mount point.
    Mounted,
    /// It is not, as after a reboot.
    Unmounted,
    /// It is mounted, and has shut down after a write to the host failed.
    Stopped,
    /// The caller can't reach its mount point.
    Unknown,
}

impl VolumeState {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Mounted => "mounted",
            Self::Unmounted => "unmounted",
            Self::Stopped => "stopped",
            Self::Unknown => "unknown",
        }
    }
}

/// What it took to have a volume mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VolumeChange {
    /// It was made, and mounted.
    Created,
    /// It existed, and was mounted.
    Mounted,
    /// It was mounted already.
    None,
}

impl VolumeChange {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Created => "created",
            Self::Mounted => "mounted",
            Self::None => "none",
        }
    }
}

impl Default for Volumes {
    fn default() -> Self {
        Self::new()
    }
}

impl Volumes {
    /// Those in the directory that `FORKFS_VOLUMES` names, or else in `/var/lib/forkfs-volumes`.
    pub fn new() -> Self {
        let named = std::env::var_os("FORKFS_VOLUMES").filter(|dir| !dir.is_empty());
        Self { dir: named.map_or("/var/lib/forkfs-volumes".into(), Into::into) }
    }

    /// Every volume, in the order of their mount points.
    pub fn list(&self) -> Result<Vec<Volume>> {
        entry::all(&self.dir)?.iter().map(Entry::describe).collect()
    }

    /// The same volumes' mount points, which a damaged one does not keep from being listed.
    pub fn mount_points(&self) -> Result<Vec<PathBuf>> {
        Ok(entry::all(&self.dir)?.into_iter().map(|it| it.place).collect())
    }

    /// The volume that `path` is in, mounted or not.
    pub fn holding(&self, path: impl AsRef<Path>) -> Result<Option<Volume>> {
        self.entry_holding(path.as_ref())?.as_ref().map(Entry::describe).transpose()
    }

    /// Makes a volume at `dir`, a new or empty directory, and mounts it. If there is one already it
    /// is only mounted, and `options` have no effect.
    pub fn create(
        &self,
        dir: impl AsRef<Path>,
        options: &VolumeOptions,
    ) -> Result<(Volume, VolumeChange)> {
        let (entry, change) = create::create(self, dir.as_ref(), options)?;
        Ok((entry.describe()?, change))
    }

    /// Mounts the volume that `path` is in. One that has stopped is unmounted first.
    pub fn mount(&self, path: impl AsRef<Path>) -> Result<(Volume, VolumeChange)> {
        let (directory, entry) = self.claim("mount", path.as_ref())?;
        let change = ready::mount(&directory, &entry)?;
        Ok((entry.describe()?, change))
    }

    /// Gives the free space of the volume that `path` is in back to the host, and says how many
    /// bytes that was. It mounts the volume if need be.
    pub fn compact(&self, path: impl AsRef<Path>) -> Result<(Volume, u64)> {
        let (directory, entry) = self.claim("compact", path.as_ref())?;
        ready::mount(&directory, &entry)?;
        let freed = device::compact(&directory, &entry)?;
        Ok((entry.describe()?, freed))
    }

    /// For a program that is about to use `paths`: mounts the volumes that they are in and that are
    /// not mounted, and returns their mount points. It fails with the way out if the caller is not
    /// root, or a volume has stopped.
    pub fn ready<P: AsRef<Path>>(
        &self,
        paths: impl Iterator<Item = P> + Clone,
    ) -> Result<Vec<PathBuf>> {
        ready::for_paths(self, paths)
    }

    fn entry_holding(&self, path: &Path) -> Result<Option<Entry>> {
        let entries = entry::all(&self.dir)?;
        let path = (!entries.is_empty()).then(|| place::resolved(path)).flatten();
        Ok(path.and_then(|path| entries.into_iter().rfind(|it| path.starts_with(&it.place))))
    }

    fn claim(&self, verb: &str, path: &Path) -> Result<(VolumeDirectory, Entry)> {
        let entry = self.entry_holding(path)?.ok_or_else(|| {
            let hint = "`forkfs storage status` lists them, and `forkfs storage create` makes one";
            Error::NotFound(Problem::about(path, "is not in a volume").with_hint(hint))
        })?;
        directory::need_root(verb, &entry.place)?;
        let directory = VolumeDirectory::lock(&self.dir)?;
        let entry = directory.entry(&entry.place);
        Ok((directory, entry))
    }
}
