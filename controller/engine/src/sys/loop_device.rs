//! Loop devices, which show a file as a disk.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, IFlags, StatxFlags};

use super::{Errno, checked, unless};

pub const MAJOR: u32 = 7;
/// The sector size of the devices made here: a page, so that no request is part of one.
pub const SECTOR: u32 = 4096;

const GET_STATUS: libc::Ioctl = 0x4c05;
const SET_DIRECT_IO: libc::Ioctl = 0x4c08;
const CONFIGURE: libc::Ioctl = 0x4c0a;
const GET_FREE: libc::Ioctl = 0x4c82;
const AUTOCLEAR: u32 = 4;

/// How the kernel says that a device has no file, or is just losing it.
const DETACHED: &[Errno] = &[Errno::NOENT, Errno::NXIO, Errno::NODEV];

/// `struct loop_info64`.
#[repr(C)]
#[derive(Default)]
struct Info {
    device: u64,
    inode: u64,
    rdevice: u64,
    offset: u64,
    size_limit: u64,
    number: u32,
    encryption: [u32; 2],
    flags: u32,
    names_and_keys: [u64; 22],
}

/// `struct loop_config`.
#[repr(C)]
#[derive(Default)]
struct Config {
    fd: u32,
    block_size: u32,
    info: Info,
    reserved: [u64; 8],
}

const _: () = assert!(size_of::<Info>() == 232 && size_of::<Config>() == 304);

/// An open device. One made here lets its file go when it is neither open nor mounted.
pub struct LoopDevice {
    file: File,
    name: String,
}

impl LoopDevice {
    pub fn attach(image: &File) -> io::Result<Self> {
        let control = File::open("/dev/loop-control")?;
        let info = Info { flags: AUTOCLEAR, ..Info::default() };
        let fd = image.as_raw_fd().cast_unsigned();
        let config = Config { fd, block_size: SECTOR, info, ..Config::default() };
        // Another process can take a free device first.
        for _ in 0..64 {
            // SAFETY: the descriptor is open, and the request takes no argument.
            let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), GET_FREE) })?;
            let device = Self::open(format!("loop{number}"))?;
            // SAFETY: both descriptors are open, and the kernel only reads `config`, which has the
            // layout that it expects and outlives the call.
            let status =
                unsafe { libc::ioctl(device.file.as_raw_fd(), CONFIGURE, &raw const config) };
            if unless(&[Errno::BUSY], checked(status))?.is_some() {
                return Ok(device);
            }
        }
        Err(Errno::BUSY.into())
    }

    /// The device that shows `image` already. Only those whose file has this `name` are opened.
    pub fn showing(image: &File, name: &str) -> io::Result<Option<Self>> {
        let wanted = image.metadata()?;
        for entry in fs::read_dir("/sys/block")? {
            let entry = entry?;
            if !backing_file_in(&entry.path())?.is_some_and(|file| file.ends_with(name)) {
                continue;
            }
            let opened = Self::open(entry.file_name().to_string_lossy().into_owned());
            let found = unless(DETACHED, opened.and_then(|it| Ok((it.info()?, it))))?;
            if let Some((info, device)) = found
                && (info.device, info.inode, info.offset) == (wanted.dev(), wanted.ino(), 0)
            {
                return Ok(Some(device));
            }
        }
        Ok(None)
    }

    fn open(name: String) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(Path::new("/dev").join(&name))?;
        Ok(Self { file, name })
    }

    fn info(&self) -> io::Result<Info> {
        let mut info = Info::default();
        // SAFETY: the descriptor is open, and the kernel writes one `loop_info64`, which `info` is.
        checked(unsafe { libc::ioctl(self.file.as_raw_fd(), GET_STATUS, &raw mut info) })?;
        Ok(info)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn path(&self) -> PathBuf {
        Path::new("/dev").join(&self.name)
    }

    /// The file in sysfs that holds a setting of its queue.
    pub fn setting(&self, name: &str) -> PathBuf {
        Path::new("/sys/block").join(&self.name).join("queue").join(name)
    }

    /// Bypasses the page cache of its file. False if the file's filesystem can't.
    pub fn write_directly(&self) -> io::Result<bool> {
        // SAFETY: the descriptor is open, and the request takes an integer.
        let status =
            unsafe { libc::ioctl(self.file.as_raw_fd(), SET_DIRECT_IO, 1 as libc::c_ulong) };
        Ok(unless(&[Errno::INVAL], checked(status))?.is_some())
    }

    pub fn flush(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}

/// The file behind the device with these numbers, if that is a loop device. Anyone may ask.
pub fn backing_file((major, minor): (u32, u32)) -> io::Result<Option<PathBuf>> {
    match major {
        MAJOR => backing_file_in(Path::new(&format!("/sys/dev/block/{major}:{minor}"))),
        _ => Ok(None),
    }
}

fn backing_file_in(device: &Path) -> io::Result<Option<PathBuf>> {
    let line = unless(DETACHED, fs::read(device.join("loop/backing_file")))?;
    Ok(line.map(|line| std::ffi::OsStr::from_bytes(line.trim_ascii_end()).into()))
}

/// Whether a direct write to `image` is made whole or fails. Filesystems other than these two finish
/// it through the page cache, as ext4 does with `data=journal` or for a file without extents.
pub fn takes_direct_writes_whole(image: &File) -> io::Result<bool> {
    const EXTENTS: IFlags = IFlags::from_bits_retain(0x8_0000);
    let suits = match rustix::fs::fstatfs(image)?.f_type as u32 {
        0xef53 => rustix::fs::ioctl_getflags(image)?.contains(EXTENTS),
        0x5846_5342 => true,
        _ => false,
    };
    let stat = rustix::fs::statx(image, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)?;
    let is_told = stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0;
    Ok(suits && is_told && (1..=SECTOR).contains(&stat.stx_dio_offset_align))
}
