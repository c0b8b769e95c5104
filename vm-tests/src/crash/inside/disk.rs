//! The disk of a trial: the filesystem, over dm-flakey, over dm-log-writes. So the log has only
//! those writes that the flaky layer let through.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::mapper::Mapping;
use super::{FILLER, MOUNT_POINT, patiently, unmount};
use crate::crash::recording::DISK_BYTES;
use crate::crash::trial::Mark;
use crate::filesystem::Filesystem;
use crate::machine::Machine;

const LOGGED: Mapping = Mapping("logged");
const FLAKY: Mapping = Mapping("flaky");
const SECTORS: u64 = DISK_BYTES / 512;

#[derive(Clone, Copy)]
pub enum Behaviour {
    Sound,
    FailsWrites,
    DropsWrites,
}

pub struct Disk {
    filesystem: Filesystem,
    logged: PathBuf,
    flaky: PathBuf,
}

pub fn mark(mark: &Mark) -> Result<()> {
    let text = serde_json::to_string(mark)?;
    LOGGED.message(&format!("mark {text}")).context("cannot add a mark to the log")
}

impl Disk {
    pub(super) fn attach(filesystem: Filesystem) -> Result<Self> {
        let disk = Self { filesystem, logged: LOGGED.create()?, flaky: FLAKY.create()? };
        let devices = format!("{} {}", Machine::device(0).display(), Machine::device(1).display());
        LOGGED.set_table(SECTORS, "log-writes", &devices).context("cannot set dm-log-writes up")?;
        disk.behave(Behaviour::Sound)?;
        filesystem.mount(&disk.flaky, Path::new(MOUNT_POINT))?;
        Ok(disk)
    }

    pub(super) fn detach(self) -> Result<()> {
        // Unmounting writes data first, and so hides the order in which time would have. A disk
        // that has failed refuses this.
        let _ = self.commit_journal();
        unmount()?;
        patiently(|| FLAKY.remove())?;
        Ok(patiently(|| LOGGED.remove())?)
    }

    /// The host gets it too, for when the guest dies before its log is written.
    pub fn mark(&self, mark: &Mark) -> Result<()> {
        writeln!(io::stdout(), "{}", serde_json::to_string(mark)?)?;
        self::mark(mark)
    }

    pub fn behave(&self, behaviour: Behaviour) -> Result<()> {
        // The seconds for which it is up and down in turn, and what it does while down.
        let schedule = match behaviour {
            Behaviour::Sound => "1 0",
            Behaviour::FailsWrites => "0 1 1 error_writes",
            Behaviour::DropsWrites => "0 1 1 drop_writes",
        };
        let parameters = format!("{} 0 {schedule}", self.logged.display());
        FLAKY.set_table(SECTORS, "flakey", &parameters).context("cannot set dm-flakey up")
    }

    /// Forgets all that is not on the disk, after a time of dropping writes.
    pub fn restart(&self) -> Result<()> {
        unmount()?;
        // The new mount sees the writes that were unflushed, so no later state may lack them.
        File::open(&self.logged)?.sync_all()?;
        self.behave(Behaviour::Sound)?;
        self.filesystem.mount(&self.flaky, Path::new(MOUNT_POINT))
    }

    pub fn flush(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(MOUNT_POINT)?)?)
    }

    /// As any other program's `fsync` would. On ext4 and XFS this makes all earlier changes to names
    /// durable, and not the data of other files.
    pub fn commit_journal(&self) -> Result<()> {
        let (file, _) = tempfile::NamedTempFile::new_in(MOUNT_POINT)?.keep()?;
        Ok(file.sync_all()?)
    }

    pub fn fill(&self) -> Result<()> {
        let (filler, mut size, mut more) =
            (File::create(FILLER)?, 0, DISK_BYTES.next_power_of_two() / 8);
        while more >= 4096 {
            match rustix::fs::fallocate(&filler, FallocateFlags::empty(), size, more) {
                Ok(()) => size += more,
                Err(Errno::NOSPC) => more /= 4,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub fn make_room(&self) -> Result<()> {
        Ok(fs::remove_file(FILLER)?)
    }
}
