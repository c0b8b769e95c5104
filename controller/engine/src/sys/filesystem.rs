//! Which filesystem a path is on, and whether that is full.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filesystem(u32);

const BCACHEFS: u32 = 0xca45_1a4e;
const BTRFS: u32 = 0x9123_683e;

const FUSE: u32 = 0x6573_5546;
const OVERLAY: u32 = 0x794c_7630;
const ZFS: u32 = 0x2fc1_2fc1;

const LOCAL: &[(u32, &str)] = &[
    (0xef53, "ext4"),
    (0x5846_5342, "XFS"),
    (BTRFS, "btrfs"),
    (0x0102_1994, "tmpfs"),
    (OVERLAY, "overlayfs"),
    (0xf2f5_2010, "F2FS"),
    (ZFS, "ZFS"),
    (BCACHEFS, "bcachefs"),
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
    (0x4d44, "FAT"),
    (0x2011_bab0, "exFAT"),
    (0x9fa0, "procfs"),
    (0x6265_6572, "sysfs"),
];

impl Filesystem {
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self(rustix::fs::statfs(path)?.f_type as u32))
    }

    pub fn name(self) -> String {
        let known = LOCAL.iter().chain(REFUSED).find(|(magic, _)| *magic == self.0);
        known.map_or_else(|| format!("filesystem {:#x}", self.0), |(_, name)| (*name).to_owned())
    }

    pub fn is_refused(self) -> bool {
        REFUSED.iter().any(|(magic, _)| *magic == self.0)
    }

    pub fn is_btrfs(self) -> bool {
        self.0 == BTRFS
    }

    pub fn is_fuse(self) -> bool {
        self.0 == FUSE
    }

    pub fn is_overlay(self) -> bool {
        self.0 == OVERLAY
    }

    /// Whether writing over a file's data takes free space.
    pub fn copies_on_write(self) -> bool {
        matches!(self.0, BTRFS | ZFS | BCACHEFS)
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
            let filesystem = Filesystem(magic as u32);
            assert!(filesystem.is_refused());
            assert_eq!(filesystem.name(), name);
        }
        assert!(!Filesystem(libc::EXT4_SUPER_MAGIC as u32).is_refused());
    }
}
