//! From an image to a mounted filesystem that tells the truth when the host is full.

use std::fs;
use std::path::Path;

use super::directory::VolumeDirectory;
use super::entry::{Entry, IMAGE};
use super::place::Place;
use crate::error::{Context, Error, Result};
use crate::sys::fd::Fd;
use crate::sys::loop_device::{self, LoopDevice};
use crate::sys::mount::{self, Detached};
use crate::sys::{Errno, unless};

/// In KiB, as sysfs takes it.
const ONE_PAGE: &str = "4";
/// How long XFS tries to write its own records before it shuts down.
const RETRY_SECONDS: &str = "30";

/// The image's device. One that it has already is used again, in whatever namespace it is mounted:
/// through two devices, two filesystems would write the same blocks.
pub fn of(image: &Fd, path: &Path) -> Result<LoopDevice> {
    let device = LoopDevice::showing(image, IMAGE)
        .and_then(|found| found.map_or_else(|| LoopDevice::attach(image), Ok))
        .cannot("get a loop device for", path)
        .map_err(|error| {
            error
                .hinting("a volume takes Linux 5.8, the loop module, and in a container privileges")
        })?;
    forbid_short_writes(&device, image, path)?;
    Ok(device)
}

/// When the host fills in the middle of a request, the loop driver reports the short write as a
/// success, and `fsync` in the volume acknowledges data that is nowhere. A direct write to ext4 or
/// XFS is never short, and neither is a write of one page to any host.
fn forbid_short_writes(device: &LoopDevice, image: &Fd, path: &Path) -> Result<()> {
    let is_direct = loop_device::takes_direct_writes_whole(image).cannot("look at", path)?
        && device.write_directly().cannot("set up", &device.path())?;
    let read = |file: &Path| fs::read_to_string(file).cannot("read", file);
    let limit = device.setting("max_sectors_kb");
    match (is_direct, read(&limit)?.trim() == ONE_PAGE) {
        (false, false) => fs::write(&limit, ONE_PAGE).cannot("write", &limit).map_err(|error| {
            error.hinting(
                "without it a full host would lose writes; mount /sys for writing, or name a \
                directory on ext4 for the images with FORKFS_VOLUMES",
            )
        }),
        // The limit outlasts the image that it was set for.
        (true, true) => tune(&limit, &read(&device.setting("max_hw_sectors_kb"))?),
        _ => Ok(()),
    }
}

/// For a setting that safety does not depend on, which a container may not change.
fn tune(file: &Path, value: &str) -> Result<()> {
    let withheld = &[Errno::ROFS, Errno::ACCESS, Errno::NOENT];
    unless(withheld, fs::write(file, value)).map(drop).cannot("write", file)
}

pub fn mount(device: &LoopDevice, image: &Path) -> Result<Detached> {
    let mounted = Detached::xfs(&device.path()).and_then(|it| it.root()?.stat().map(|_| it));
    let mounted = mounted.cannot("mount", image).map_err(explain_mount_failure)?;
    // By default it tries for ever, and once its log is full every writer hangs.
    for cause in ["ENOSPC", "EIO"] {
        let errors = Path::new("/sys/fs/xfs").join(device.name()).join("error/metadata");
        tune(&errors.join(cause).join("retry_timeout_seconds"), RETRY_SECONDS)?;
    }
    Ok(mounted)
}

fn explain_mount_failure(error: Error) -> Error {
    let hint = if error.has_errno(&[Errno::NODEV]) {
        "this kernel has no XFS; try `modprobe xfs`"
    } else if error.has_errno(&[Errno::PERM]) {
        "mounting takes CAP_SYS_ADMIN, which a container may withhold"
    } else if error.has_errno(&[Errno::NOSPC, Errno::IO]) {
        "free space on the host, end whatever still uses the volume, in containers too, then try again"
    } else {
        "the kernel's log says why; `xfs_repair -n` checks an image"
    };
    error.hinting(hint)
}

/// Punches the volume's free blocks out of its image. Files are not flushed first: on a full host
/// that would fail, just before there is room for them.
pub fn compact(directory: &VolumeDirectory, entry: &Entry) -> Result<u64> {
    let (image, path, place) = (directory.open_image(entry)?, entry.image(), &entry.place);
    let device = of(&image, &path)?;
    let root = Place::reach(place)?.open()?.reopen().cannot("open", place)?;
    if !entry.is_behind(root.stat().cannot("look at", place)?.device)? {
        return Err(Error::io("compact", place, Errno::AGAIN.into()));
    }
    let taken = || image.stat().map(|it| it.allocated).cannot("look at", &path);
    let before = taken()?;
    entry.spend_reserve_if_needed()?;
    let trimmed = mount::settle_xfs(&root).and_then(|()| mount::trim(&root));
    trimmed.cannot("compact", place).map_err(|error| {
        match error.has_errno(&[Errno::OPNOTSUPP]) {
            true => error.hinting("the host can't punch holes in a file; move the images to ext4"),
            false => error,
        }
    })?;
    // XFS does not wait for its discards. A flush queues up behind them.
    let mut after = before;
    loop {
        device.flush().cannot("flush", &path)?;
        match taken()? {
            now if now < after => after = now,
            _ => break,
        }
    }
    entry.restore_reserve()?;
    Ok(before - after)
}
