//! fuser's calls, in the words of [`Tree`].

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{self, AtFlags, FallocateFlags, OFlags, SeekFrom, XattrFlags};

use super::attributes::Changes;
use super::files::Opened;
use super::lookup::Described;
use super::names::Wanted;
use super::{Caller, Tree};

const CAPABILITIES: InitFlags = InitFlags::FUSE_ATOMIC_O_TRUNC
    .union(InitFlags::FUSE_AUTO_INVAL_DATA)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    // Without it, the kernel asks for a file's capabilities before each write.
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_HAS_IOCTL_DIR)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_PASSTHROUGH)
    .union(InitFlags::FUSE_POSIX_ACL);
const LARGEST_WRITE: u32 = 1 << 20;

pub struct Requests {
    tree: Arc<Tree>,
    threads: usize,
    occupied: AtomicUsize,
}

impl Requests {
    pub fn new(tree: Arc<Tree>, threads: usize) -> Self {
        Self { tree, threads, occupied: AtomicUsize::new(0) }
    }

    /// For what may wait long: for a provider, a copy or a flush. One thread is always left to take
    /// requests, and starts another for such a job. If it can't, the reply is dropped, which says `EIO`.
    fn run(&self, job: impl FnOnce(&Tree) + Send + 'static) {
        if self.occupied.fetch_add(1, Ordering::Relaxed) + 1 < self.threads {
            job(&self.tree);
        } else {
            let tree = Arc::clone(&self.tree);
            if let Err(cause) = std::thread::Builder::new().spawn(move || job(&tree)) {
                tracing::warn!("cannot start a thread: {cause}");
            }
        }
        self.occupied.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Replies with the error, or else as the last part says.
macro_rules! answer {
    ($reply:ident, $outcome:expr, $value:pat => $success:expr) => {
        match $outcome {
            Ok($value) => $success,
            Err(cause) => $reply.error(Errno::from(io::Error::from(cause))),
        }
    };
}

fn caller(request: &Request) -> Caller {
    let ids = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
    Caller { ids, thread: request.pid() }
}

fn wanted(Owner { uid, gid }: Owner, mode: u32, umask: u32) -> Wanted {
    Wanted { owner: (uid, gid), mode, umask }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags.cast_unsigned())
}

fn done(reply: ReplyEmpty, outcome: io::Result<()>) {
    answer!(reply, outcome, () => reply.ok());
}

fn entry(reply: ReplyEntry, outcome: io::Result<Described>) {
    answer!(reply, outcome, it => {
        reply.entry_with_ttls(&it.attributes_last, &it.name_lasts, &it.attributes, it.generation)
    });
}

fn attributes(reply: ReplyAttr, outcome: io::Result<Described>) {
    answer!(reply, outcome, it => reply.attr(&it.attributes_last, &it.attributes));
}

/// With no room, the caller asks how much it needs.
fn sized(reply: ReplyXattr, room: u32, outcome: io::Result<Vec<u8>>) {
    answer!(reply, outcome, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

fn created(tree: &Tree, reply: ReplyCreate, outcome: io::Result<(Described, Opened)>) {
    answer!(reply, outcome, (it, opened) => {
        let (handle, shared, flags) = tree.hand_over(opened, |file| reply.open_backing(file));
        let (lasts, handle) = (&it.attributes_last, FileHandle(handle));
        match &shared.backing {
            Some(backing) => reply.created_passthrough(lasts, &it.attributes, it.generation, handle, flags, backing),
            None => reply.created(lasts, &it.attributes, it.generation, handle, flags),
        }
    });
}

fn flush(file: &std::fs::File, only_data: bool) -> io::Result<()> {
    if only_data { file.sync_data() } else { file.sync_all() }
}

// The signatures are fuser's. Formatted, they would fill most of the file.
#[rustfmt::skip]
impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = CAPABILITIES & config.capabilities();
        // With passthrough only a lease tells of a mapping, and an overlay's leases don't.
        let may_pass = crate::sys::is_root() && !self.tree.numbering.is_on_overlay;
        let passes = may_pass && wanted.contains(InitFlags::FUSE_PASSTHROUGH) && config.set_max_stack_depth(1).is_ok();
        wanted.set(InitFlags::FUSE_PASSTHROUGH, passes);
        self.tree.files.may_pass_through.store(passes, Ordering::Relaxed);
        config.add_capabilities(wanted).map_err(|refused| io::Error::other(format!("FUSE refuses {refused:?}")))?;
        config.set_max_write(LARGEST_WRITE).map_err(|_| io::ErrorKind::InvalidInput)?;
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, name) = (caller(request), name.into());
        self.run(move |tree| entry(reply, tree.lookup(caller, dir.0, name)));
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.tree.forget(id.0, count);
    }

    fn getattr(&self, _: &Request, id: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        attributes(reply, self.tree.attributes(id.0, handle.map(|it| it.0)));
    }

    fn setattr(
        &self, request: &Request, id: INodeNo, mode: Option<u32>, user: Option<u32>, group: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        handle: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let changes = Changes { mode, user, group, size, times: [atime, mtime], handle: handle.map(|it| it.0) };
        let caller = caller(request);
        self.run(move |tree| attributes(reply, tree.change(caller, id.0, changes)));
    }

    fn readlink(&self, _: &Request, id: INodeNo, reply: ReplyData) {
        let target = self.tree.place(id.0).and_then(|it| Ok(fs::readlinkat(&it.fd, "", Vec::new())?));
        answer!(reply, target, target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self, _: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.into();
        self.run(move |tree| entry(reply, tree.make_node(dir.0, name, wanted(owner, mode, umask), device)));
    }

    fn mkdir(&self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner, reply: ReplyEntry) {
        self.mknod(request, dir, name, mode | libc::S_IFDIR, umask, 0, owner, reply);
    }

    fn symlink(&self, _: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let (name, target) = (name.into(), target.to_owned());
        self.run(move |tree| entry(reply, tree.symlink(dir.0, name, &target, (owner.uid, owner.gid))));
    }

    fn link(&self, _: &Request, id: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.into();
        self.run(move |tree| entry(reply, tree.link(id.0, dir.0, name)));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.into());
        self.run(move |tree| done(reply, tree.remove(caller, dir.0, name, AtFlags::empty())));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.into());
        self.run(move |tree| done(reply, tree.remove(caller, dir.0, name, AtFlags::REMOVEDIR)));
    }

    fn rename(
        &self, request: &Request, from_dir: INodeNo, from: &OsStr, to_dir: INodeNo, to: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (caller, names) = (caller(request), [(from_dir.0, from.into()), (to_dir.0, to.into())]);
        let flags = fs::RenameFlags::from_bits_retain(flags.bits());
        self.run(move |tree| done(reply, tree.rename(caller, names, flags)));
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let caller = caller(request);
        self.run(move |tree| answer!(reply, tree.open(caller, id.0, open_flags(flags.0)), opened => {
            let (handle, shared, flags) = tree.hand_over(opened, |file| reply.open_backing(file));
            match &shared.backing {
                Some(backing) => reply.opened_passthrough(FileHandle(handle), flags, backing),
                None => reply.opened(FileHandle(handle), flags),
            }
        }));
    }

    fn create(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let (caller, name, wanted) = (caller(request), (dir.0, Some(name.into())), wanted(owner, mode, umask));
        self.run(move |tree| created(tree, reply, tree.create(caller, name, wanted, open_flags(flags))));
    }

    fn tmpfile(
        &self, request: &Request, dir: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let made = self.tree.create(caller(request), (dir.0, None), wanted(owner, mode, umask), open_flags(flags));
        created(&self.tree, reply, made);
    }

    fn read(
        &self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        answer!(reply, self.tree.files.read(handle.0, offset, size), bytes => reply.data(&bytes));
    }

    fn write(
        &self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8], how: WriteFlags,
        flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let writer = (!how.contains(WriteFlags::FUSE_WRITE_CACHE)).then(|| caller(request));
        answer!(reply, self.tree.write(writer, handle.0, offset, bytes, open_flags(flags.0)), count => reply.written(count as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(&self, _: &Request, id: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        self.run(move |tree| {
            tree.release(id.0, handle.0);
            reply.ok();
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, only_data: bool, reply: ReplyEmpty) {
        self.run(move |tree| done(reply, tree.files.get(handle.0).and_then(|file| flush(&file, only_data))));
    }

    fn fallocate(&self, request: &Request, _: INodeNo, handle: FileHandle, offset: u64, length: u64, mode: i32, reply: ReplyEmpty) {
        let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
        done(reply, self.tree.alter(caller(request), handle.0, |file| Ok(fs::fallocate(file, mode, offset, length)?)));
    }

    fn lseek(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        // The kernel answers the others by itself.
        let from = if whence == libc::SEEK_DATA { SeekFrom::Data } else { SeekFrom::Hole };
        let found = self.tree.files.get(handle.0).and_then(|file| Ok(fs::seek(file, from(offset.cast_unsigned()))?));
        answer!(reply, found, offset => reply.offset(offset.cast_signed()));
    }

    fn copy_file_range(
        &self, request: &Request, _: INodeNo, from: FileHandle, mut start: u64, _: INodeNo, to: FileHandle,
        mut offset: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let caller = caller(request);
        self.run(move |tree| {
            let copied = tree.files.get(from.0).and_then(|from| {
                let length = length.min(1 << 30) as usize;
                tree.alter(caller, to.0, |to| Ok(fs::copy_file_range(from, Some(&mut start), to, Some(&mut offset), length)?))
            });
            answer!(reply, copied, count => reply.written(count as u32));
        });
    }

    /// Versions come and go unseen by the kernel, so their listings must not be cached. Otherwise
    /// `ENOSYS` tells it to open directories by itself.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.tree.shows_versions {
            true => reply.opened(FileHandle(0), FopenFlags::empty()),
            false => reply.error(Errno::ENOSYS),
        }
    }

    fn readdirplus(&self, request: &Request, id: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus) {
        let caller = caller(request);
        self.run(move |tree| answer!(reply, tree.list(caller, id.0, after, &mut reply), () => reply.ok()));
    }

    fn fsyncdir(&self, _: &Request, id: INodeNo, _: FileHandle, only_data: bool, reply: ReplyEmpty) {
        self.run(move |tree| done(reply, tree.place(id.0).and_then(|dir| flush(&dir.open(OFlags::RDONLY)?, only_data))));
    }

    fn statfs(&self, _: &Request, id: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.tree.space(id.0), it => {
            let [block, name, fragment] = [it.f_bsize, it.f_namemax, it.f_frsize].map(|size| size as u32);
            reply.statfs(it.f_blocks, it.f_bfree, it.f_bavail, it.f_files, it.f_ffree, block, name, fragment)
        });
    }

    fn getxattr(&self, _: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.run(move |tree| sized(reply, room, tree.xattr(id.0, &name)));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        sized(reply, room, self.tree.xattr_names(caller(request), id.0));
    }

    fn setxattr(&self, request: &Request, id: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let (name, value, flags) = (name.to_owned(), value.to_vec(), XattrFlags::from_bits_retain(flags.cast_unsigned()));
        let caller = caller(request);
        self.run(move |tree| done(reply, tree.set_xattr(caller, id.0, &name, Some((&value, flags)))));
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), name.to_owned());
        self.run(move |tree| done(reply, tree.set_xattr(caller, id.0, &name, None)));
    }

    fn ioctl(
        &self, request: &Request, id: INodeNo, _: FileHandle, _: IoctlFlags, number: u32, input: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        let (caller, input) = (caller(request), input.to_vec());
        self.run(move |tree| answer!(reply, tree.ioctl(caller, id.0, number, &input), output => reply.ioctl(0, &output)));
    }
}
