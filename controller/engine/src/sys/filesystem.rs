//! Which filesystem a path is on, and whether that is full.

pub mod fuse;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use self::fuse::{LOCAL_TYPES_VARIABLE, Server};

/// The type of a filesystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filesystem {
    magic: u32,
    /// For FUSE, if it was asked for by path.
    server: Option<Server>,
}

const BCACHEFS: u32 = 0xca45_1a4e;
const BTRFS: u32 = 0x9123_683e;
const ECRYPTFS: u32 = 0xf15f;
const EXT4: u32 = 0xef53;
const FUSE: u32 = 0x6573_5546;
const OVERLAY: u32 = 0x794c_7630;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;
const ZFS: u32 = 0x2fc1_2fc1;

const LOCAL: &[(u32, &str)] = &[
    (EXT4, "ext4"),
    (XFS, "XFS"),
    (BTRFS, "btrfs"),
    (TMPFS, "tmpfs"),
    (OVERLAY, "overlayfs"),
    (0xf2f5_2010, "F2FS"),
    (ZFS, "ZFS"),
    (BCACHEFS, "bcachefs"),
    (ECRYPTFS, "eCryptfs"),
    (FUSE, "FUSE"),
];

/// Other hosts can't see our leases, locks and shared memory; FAT has no journal, owners or stable
/// inodes.
const REFUSED: &[(u32, &str)] = &[
    (0x6969, "NFS"),
    (0x517b, "SMB"),
    (0xff53_4d42, "CIFS"),
    (0xfe53_4d42, "SMB2"),
    (0x0102_1997, "9P"),
    (0x00c3_6400, "Ceph"),
    (0x5346_414f, "AFS"),
    (0x6b41_4653, "AFS"),
    (0x7375_7245, "Coda"),
    (0x0bd0_0bd0, "Lustre"),
    (0x0116_1970, "GFS2"),
    (0x7461_636f, "OCFS2"),
    (0x4750_4653, "GPFS"),
    (0x1983_0326, "BeeGFS"),
    (0x2003_0528, "OrangeFS"),
    (0x786f_4256, "vboxsf"),
    (0x4d44, "FAT"),
    (0x2011_bab0, "exFAT"),
    (0x9fa0, "procfs"),
    (0x6265_6572, "sysfs"),
];

impl Filesystem {
    /// The one that has `path`.
    pub fn at(path: &Path) -> io::Result<Self> {
        Self::beneath(path, 0)
    }

    /// For one that `depth` FUSE servers are stacked on.
    fn beneath(path: &Path, depth: usize) -> io::Result<Self> {
        let magic = rustix::fs::statfs(path)?.f_type as u32;
        Ok(Self { magic, server: (magic == FUSE).then(|| Server::at(path, depth)).transpose()? })
    }

    /// It does not find out which server a FUSE filesystem has.
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(Self { magic: rustix::fs::fstatfs(file)?.f_type as u32, server: None })
    }

    fn remote_server(&self) -> Option<&Server> {
        self.server.as_ref().filter(|server| !server.is_local)
    }

    /// Its name, for people.
    pub fn name(&self) -> String {
        let known = LOCAL.iter().chain(REFUSED).find(|(magic, _)| *magic == self.magic);
        let name = self.remote_server().map(|it| it.kind.as_str()).or(known.map(|it| it.1));
        name.map_or_else(|| format!("filesystem {:#x}", self.magic), str::to_owned)
    }

    /// Whether no commit is safe on it.
    pub fn is_refused(&self) -> bool {
        self.remote_server().is_some() || REFUSED.iter().any(|(magic, _)| *magic == self.magic)
    }

    /// What to do if it is refused.
    pub fn hint(&self) -> String {
        let usual = "work on a local filesystem such as ext4, XFS or btrfs";
        match self.remote_server() {
            Some(Server { kind, .. }) => format!(
                "{usual}; or, if only this host can reach its files, set {LOCAL_TYPES_VARIABLE}={kind}"
            ),
            None => usual.to_owned(),
        }
    }

    /// Whether `syncfs` is known to write all of it, and to report a write that failed. Overlayfs hides
    /// the errors of its upper filesystem, and a FUSE server never hears of the call.
    pub fn has_reliable_syncfs(&self) -> bool {
        matches!(self.magic, EXT4 | XFS | BTRFS | TMPFS)
    }

    /// Whether it shows in the clear what it keeps encrypted in another filesystem.
    pub fn encrypts(&self) -> bool {
        self.magic == ECRYPTFS || self.server.as_ref().is_some_and(Server::encrypts)
    }

    pub(crate) fn is_btrfs(&self) -> bool {
        self.magic == BTRFS
    }

    pub(crate) fn is_fuse(&self) -> bool {
        self.magic == FUSE
    }

    pub(crate) fn is_overlay(&self) -> bool {
        self.magic == OVERLAY
    }

    /// Whether writing over a file's data takes free space.
    pub fn copies_on_write(self) -> bool {
        matches!(self.magic, BTRFS | ZFS | BCACHEFS)
    }
}

/// True only if `bytes` surely can't be written in `dir`. The count of free blocks lags behind
/// deletions, so when that is low this tries.
pub fn lacks_room(dir: &Path, bytes: usize) -> bool {
    const PLENTY: u64 = 16 << 20;
    let is_low = |it: rustix::fs::StatVfs| it.f_bavail.saturating_mul(it.f_frsize) < PLENTY;
    let write = || {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        File::from(rustix::fs::open(dir, flags, Mode::RUSR)?).write_all(&vec![0; bytes])
    };
    rustix::fs::statvfs(dir).is_ok_and(is_low)
        && write().is_err_and(|cause| cause.kind() == io::ErrorKind::StorageFull)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn network_filesystems_and_fat_are_refused_by_name() {
        for (magic, name) in [(libc::NFS_SUPER_MAGIC, "NFS"), (libc::MSDOS_SUPER_MAGIC, "FAT")] {
            let filesystem = Filesystem { magic: magic as u32, server: None };
            assert!(filesystem.is_refused());
            assert_eq!(filesystem.name(), name);
        }
        assert!(!Filesystem { magic: EXT4, server: None }.is_refused());
    }
}
