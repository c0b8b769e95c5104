//! Which mounts were made for whom. The kernel's table is the only record, so it outlives the service.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, StatxFlags, statx};

/// The ids of a user's overlays.
pub fn mounts_for(uid: u32) -> io::Result<Vec<u64>> {
    let (table, source) =
        (std::fs::read("/proc/self/mountinfo")?, forkfs_overlay::source(Some(uid)));
    Ok(String::from_utf8_lossy(&table).lines().filter_map(|line| id_if(line, &source)).collect())
}

pub fn mount_of(file: BorrowedFd<'_>) -> io::Result<u64> {
    Ok(statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)?.stx_mnt_id)
}

/// Spaces in paths are escaped, so only the separator is a dash between two.
fn id_if(line: &str, source: &str) -> Option<u64> {
    let (mount, filesystem) = line.split_once(" - ")?;
    let is_wanted = filesystem.split(' ').take(2).eq(["overlay", source]);
    mount.split(' ').next().filter(|_| is_wanted)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlay_with_the_users_source_counts() {
        let id =
            |rest| id_if(&format!("90 29 0:40 / /a\\040-\\040b rw shared:1 - {rest}"), "forkfs:7");
        assert_eq!(id("overlay forkfs:7 rw"), Some(90));
        assert_eq!([id("overlay forkfs:77 rw"), id("fuse.overlay forkfs:7 rw")], [None; 2]);
    }
}
