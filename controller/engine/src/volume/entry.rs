//! One volume's files, and what anyone can learn from them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{Volume, VolumeState};
use crate::error::{Context, Result};
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{self, ABSENT, Errno, extent, loop_device, mount, unless};

pub const IMAGE: &str = "forkfs.img";
pub const PLACE: &str = "place";
const RESERVE: &str = "reserve";
pub const RESERVE_SIZE: u64 = 32 << 20;

pub struct Entry {
    pub dir: PathBuf,
    /// The mount point: absolute, and without symlinks when the volume was made.
    pub place: PathBuf,
}

/// The name of the directory of the volume at `place`.
pub fn id(place: &Path) -> String {
    blake3::hash(place.as_os_str().as_bytes()).to_hex()[..16].to_owned()
}

/// Every command asks, so what is not a volume, or is hidden from the caller, is passed over.
pub fn all(volumes: &Path) -> Result<Vec<Entry>> {
    const NONE: &[Errno] = &[Errno::NOENT, Errno::NOTDIR, Errno::ACCESS, Errno::INVAL];
    let mut entries = Vec::new();
    let listing = unless(NONE, fs::read_dir(volumes)).cannot("list", volumes)?;
    for item in listing.into_iter().flatten() {
        let dir = item.cannot("list", volumes)?.path();
        let place = unless(NONE, fs::read_link(dir.join(PLACE))).cannot("read", &dir)?;
        let place = place.filter(|place| dir.ends_with(id(place)));
        entries.extend(place.map(|place| Entry { dir, place }));
    }
    entries.sort_by(|one, other| one.place.cmp(&other.place));
    Ok(entries)
}

impl Entry {
    pub fn image(&self) -> PathBuf {
        self.dir.join(IMAGE)
    }

    pub fn state(&self) -> Result<VolumeState> {
        let (device, state) = match Stat::of_path(&self.place) {
            Ok(stat) => (Some(stat.device), VolumeState::Mounted),
            Err(cause) if sys::is(&cause, &[Errno::IO]) => {
                let device = mount::device_at(&self.place);
                (device.cannot("find the mount at", &self.place)?, VolumeState::Stopped)
            }
            Err(cause) if sys::is(&cause, ABSENT) => return Ok(VolumeState::Unmounted),
            Err(_) => return Ok(VolumeState::Unknown),
        };
        let is_own = device.map_or(Ok(false), |device| self.is_behind(device))?;
        Ok(if is_own { state } else { VolumeState::Unmounted })
    }

    /// Only the end of the path counts: the rest depends on the mount namespace.
    pub fn is_behind(&self, device: (u32, u32)) -> Result<bool> {
        let file = loop_device::backing_file(device).cannot("find the device of", &self.place)?;
        Ok(file.is_some_and(|file| file.ends_with(Path::new(&id(&self.place)).join(IMAGE))))
    }

    pub fn describe(&self) -> Result<Volume> {
        let (image, state) = (self.image(), self.state()?);
        let stat = Stat::of_path(&image).cannot("look at", &image).map_err(|error| {
            error.hinting(format!("put it back, or remove {} to forget it", self.dir.display()))
        })?;
        let space = (state == VolumeState::Mounted).then(|| mount::space(&self.place));
        Ok(Volume {
            path: self.place.clone(),
            image,
            state,
            size: stat.size,
            used: space.transpose().cannot("measure", &self.place)?.map(|it| it.used),
            on_host: stat.allocated,
            host_free: self.host_free()?,
        })
    }

    fn host_free(&self) -> Result<u64> {
        Ok(mount::space(&self.dir).cannot("measure", &self.dir)?.free)
    }

    /// Mounting and compacting both write to the host, and may be the only way to make room on it.
    pub fn spend_reserve_if_needed(&self) -> Result<()> {
        let reserve = self.dir.join(RESERVE);
        if self.host_free()? < RESERVE_SIZE {
            unless(ABSENT, fs::remove_file(&reserve)).cannot("remove", &reserve)?;
        }
        Ok(())
    }

    /// Only if the host can well spare it.
    pub fn restore_reserve(&self) -> Result<()> {
        let restore = || -> io::Result<()> {
            let (dir, name) = (Dir::open(&self.dir)?, RESERVE.as_bytes());
            if unless(ABSENT, dir.stat(name))?.is_none_or(|it| it.allocated < RESERVE_SIZE) {
                unless(ABSENT, dir.remove_file(name))?;
                extent::allocate(&dir.create_file(name)?, RESERVE_SIZE)?;
            }
            Ok(())
        };
        if self.host_free()? >= 3 * RESERVE_SIZE {
            unless(&[Errno::NOSPC, Errno::DQUOT], restore())
                .cannot("write", &self.dir.join(RESERVE))?;
        }
        Ok(())
    }
}
