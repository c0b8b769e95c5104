//! Kernel objects by address. A helper makes each read, so the address may come from anywhere, and
//! the object may have been freed: the result is then rubbish or zero, but never a fault.

use aya_ebpf::helpers::{
    bpf_get_current_task, bpf_probe_read_kernel, generated::bpf_probe_read_kernel_str,
};
use forkfs_proto::maps::Field;

use super::typed::Offset;

/// Bits of `f_mode`.
pub const FMODE_READ: u32 = 1;
pub const FMODE_WRITE: u32 = 1 << 1;
pub const FMODE_CREATED: u32 = 1 << 20;
pub const FMODE_NOACCOUNT: u32 = 1 << 29;
/// The bit of `f_flags` that `execve` sets.
const OPENED_TO_EXECUTE: u32 = 1 << 5;

const S_IFMT: u16 = 0o170_000;
const S_IFREG: u16 = 0o100_000;
const S_IFLNK: u16 = 0o120_000;

#[inline(always)]
fn read_at<T: Default>(address: u64) -> T {
    // SAFETY: the helper checks the address, and `T` is only ever made of integers.
    unsafe { bpf_probe_read_kernel(address as *const T) }.unwrap_or_default()
}

#[inline(always)]
fn read<T: Default>(object: u64, field: Field) -> T {
    read_at(object.wrapping_add(Offset::from(field).0))
}

#[derive(Clone, Copy)]
pub struct File(pub u64);

impl File {
    pub fn mode(self) -> u32 {
        read(self.0, Field::FileMode)
    }

    pub fn is_executed(self) -> bool {
        read::<u32>(self.0, Field::FileFlags) & OPENED_TO_EXECUTE != 0
    }

    pub fn inode(self) -> Inode {
        Inode(read(self.0, Field::FileInode))
    }

    pub fn mount_root(self) -> Dentry {
        Dentry(read(read(self.0, Field::FileMount), Field::MountRoot))
    }

    pub fn dentry(self) -> Dentry {
        Dentry(read(self.0, Field::FileDentry))
    }

    /// The dentry that the user opened. For a backing file, that is the stacked filesystem's.
    ///
    /// The flag that marks a backing file differs between kernels, and is not in BTF. So this takes
    /// any file that the kernel opened for itself, and checks what would be the user's path.
    pub fn user_dentry(self) -> Dentry {
        if Offset::from(Field::BackingDentry).0 == 0 || self.mode() & FMODE_NOACCOUNT == 0 {
            return self.dentry();
        }
        let dentry = Dentry(read(self.0, Field::BackingDentry));
        let mounted = Superblock(read(read(self.0, Field::BackingMount), Field::MountSuperblock));
        let is_above = mounted.depth() > self.inode().superblock().depth();
        if is_above && dentry.superblock() == mounted { dentry } else { self.dentry() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Dentry(pub u64);

impl Dentry {
    pub fn parent(self) -> Dentry {
        Dentry(read(self.0, Field::DentryParent))
    }

    pub fn inode(self) -> Inode {
        Inode(read(self.0, Field::DentryInode))
    }

    pub fn superblock(self) -> Superblock {
        Superblock(read(self.0, Field::DentrySuperblock))
    }

    /// Whether its name no longer leads to it.
    pub fn is_unlinked(self) -> bool {
        read::<u64>(self.0, Field::DentryHashLink) == 0 && self.parent() != self
    }

    pub fn name_hash(self) -> u32 {
        read(self.0, Field::DentryNameHash)
    }

    /// Copies as much of the name as fits, and a NUL. Returns how many bytes that took, or 0.
    #[inline(always)]
    pub fn copy_name<const N: usize>(self, buffer: &mut [u8; N]) -> u64 {
        let name = read::<u64>(self.0, Field::DentryName) as *const _;
        // SAFETY: the helper checks the address, and writes at most `N` bytes.
        let length = unsafe { bpf_probe_read_kernel_str(buffer.as_mut_ptr().cast(), N as _, name) };
        length.max(0) as u64
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Inode(pub u64);

impl Inode {
    pub fn mode(self) -> u16 {
        read(self.0, Field::InodeMode)
    }

    pub fn number(self) -> u64 {
        read(self.0, Field::InodeNumber)
    }

    pub fn generation(self) -> u32 {
        read(self.0, Field::InodeGeneration)
    }

    pub fn is_deleted(self) -> bool {
        read::<u32>(self.0, Field::InodeLinks) == 0
    }

    pub fn superblock(self) -> Superblock {
        Superblock(read(self.0, Field::InodeSuperblock))
    }

    pub fn readers(self) -> u32 {
        read(self.0, Field::InodeReaders)
    }

    /// The count is negative while the file is being run, and so has no writers.
    pub fn writers(self) -> u32 {
        read::<i32>(self.0, Field::InodeWriters).max(0) as u32
    }

    pub fn is_leased(self) -> bool {
        let locks: u64 = read(self.0, Field::InodeLocks);
        // An empty list points at itself.
        let list = locks + Offset::from(Field::LocksLeases).0;
        locks != 0 && read_at::<u64>(list) != list
    }

    pub fn is_open(self) -> bool {
        self.readers() | self.writers() != 0
    }

    /// Whether the inode alone shows that there is no holder at or under it. On a stacked
    /// filesystem it does not: a mapping is counted in the inode beneath.
    pub fn is_idle(self) -> bool {
        match self.mode() & S_IFMT {
            S_IFREG => !self.is_open() && self.superblock().depth() == 0,
            kind => kind == S_IFLNK,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Superblock(pub u64);

impl Superblock {
    /// How many filesystems this one is stacked on.
    fn depth(self) -> u32 {
        read(self.0, Field::SuperblockDepth)
    }
}

#[derive(Clone, Copy)]
pub struct Task(pub u64);

impl Task {
    pub fn current() -> Task {
        // SAFETY: the helper takes no arguments and cannot fail.
        Task(unsafe { bpf_get_current_task() })
    }

    pub fn leader(self) -> Task {
        Task(read(self.0, Field::TaskLeader))
    }

    pub fn pid(self) -> u32 {
        read(self.0, Field::TaskProcess)
    }

    pub fn uid(self) -> u32 {
        read(read(self.0, Field::TaskCred), Field::CredUser)
    }

    pub fn started(self) -> u64 {
        read(self.0, Field::TaskStart)
    }

    #[inline(always)]
    pub fn command(self) -> [u8; 16] {
        read(self.0, Field::TaskCommand)
    }

    pub fn is_kernel_thread(self) -> bool {
        read::<u64>(self.0, Field::TaskMemory) == 0
    }

    #[inline(always)]
    pub fn file(self, descriptor: u64) -> Option<File> {
        let table = read(read(self.0, Field::TaskFiles), Field::FilesTable);
        if descriptor >= read::<u32>(table, Field::TableLength).into() {
            return None;
        }
        let file = read_at(read::<u64>(table, Field::TableFiles) + 8 * descriptor);
        (file != 0).then_some(File(file))
    }
}
