//! The device mapper's ioctls. Starting `dmsetup` for each mark would take most of a trial's time.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

const CREATE: u32 = 3;
const REMOVE: u32 = 4;
const RESUME: u32 = 6;
const LOAD_TABLE: u32 = 9;
const MESSAGE: u32 = 14;
/// Without it, a change of table would first flush the filesystem above.
const SKIP_LOCKFS: u32 = 1 << 10;

/// `struct dm_ioctl`
#[repr(C)]
struct Header {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_nr: u32,
    padding: u32,
    dev: u64,
    name: [u8; 128],
    uuid_and_padding: [u8; 136],
}

#[repr(C)]
struct Request {
    header: Header,
    data: [u8; 512],
}

/// A mapped device with one target, by its name.
#[derive(Clone, Copy)]
pub struct Mapping(pub &'static str);

impl Mapping {
    /// Returns its node, which appears once it has a table.
    pub fn create(self) -> io::Result<PathBuf> {
        let device = self.call(CREATE, &[])?.dev;
        Ok(format!("/dev/dm-{}", rustix::fs::minor(device)).into())
    }

    pub fn set_table(self, sectors: u64, target: &str, parameters: &str) -> io::Result<()> {
        // `struct dm_target_spec`: start, length, status and next, type. The parameters follow.
        let numbers = [0, sectors, 0].map(u64::to_ne_bytes);
        let kind: [u8; 16] = padded(target.as_bytes())?;
        self.call(LOAD_TABLE, &[numbers.as_flattened(), &kind, parameters.as_bytes()].concat())?;
        Ok(self.call(RESUME, &[]).map(drop)?)
    }

    pub fn message(self, text: &str) -> io::Result<()> {
        // `struct dm_target_msg`: a sector of the target, then the text.
        Ok(self.call(MESSAGE, &[&[0; 8], text.as_bytes()].concat()).map(drop)?)
    }

    pub fn remove(self) -> Result<(), Errno> {
        self.call(REMOVE, &[]).map(drop)
    }

    fn call(self, command: u32, data: &[u8]) -> Result<Header, Errno> {
        let header = Header {
            version: [4, 0, 0],
            data_size: size_of::<Request>() as u32,
            data_start: size_of::<Header>() as u32,
            target_count: (command == LOAD_TABLE).into(),
            open_count: 0,
            flags: SKIP_LOCKFS,
            event_nr: 0,
            padding: 0,
            dev: 0,
            name: padded(self.0.as_bytes())?,
            uuid_and_padding: [0; 136],
        };
        let mut request = Request { header, data: padded(data)? };
        let flags = OFlags::RDWR | OFlags::CLOEXEC;
        let control = rustix::fs::open("/dev/mapper/control", flags, Mode::empty())?;
        // SAFETY: the kernel reads and writes at most `data_size` bytes, the size of `request`, and
        // any bytes make a valid `Request`.
        let status = unsafe {
            libc::ioctl(control.as_raw_fd(), libc::_IOWR::<Header>(0xfd, command), &raw mut request)
        };
        match status {
            0 => Ok(request.header),
            _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
        }
    }
}

/// With at least one zero at the end.
fn padded<const N: usize>(bytes: &[u8]) -> Result<[u8; N], Errno> {
    let mut array = [0; N];
    array[..N - 1].get_mut(..bytes.len()).ok_or(Errno::TOOBIG)?.copy_from_slice(bytes);
    Ok(array)
}
