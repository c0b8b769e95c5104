//! The service's record of the watches.
//!
//! The programs know a watch by its inode's address, so the inode must stay in memory. An inotify
//! mark sees to that without keeping the mount busy, and reports deletion and unmounting.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{fmt, io};

use forkfs_proto::maps::{Description, Request};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::programs::{Programs, argument};

/// A file as the kernel tells it from others, for as long as it is open or watched.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Inode {
    address: u64,
    superblock: u64,
    number: u64,
    generation: u32,
}

impl Inode {
    pub(super) fn of(description: &Description) -> Inode {
        let &Description { inode, superblock, number, generation, .. } = description;
        Inode { address: inode, superblock, number, generation }
    }
}

/// Kernel addresses stay out of logs.
impl fmt::Debug for Inode {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Inode({})", self.number)
    }
}

pub struct Watches {
    inotify: OwnedFd,
    /// By mark. It keeps an ended watch until inotify has reported that.
    marked: HashMap<i32, Inode>,
    /// By address: what the programs have, with its mark.
    active: HashMap<u64, (Inode, i32)>,
}

impl Watches {
    pub fn new() -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Watches { inotify, marked: HashMap::new(), active: HashMap::new() })
    }

    pub fn count(&self) -> u64 {
        self.active.len() as u64
    }

    pub fn add(&mut self, programs: &mut Programs, fd: BorrowedFd) -> io::Result<Inode> {
        let inode = Inode::of(&programs.describe(fd)?);
        let mark = self.mark(fd)?;
        match self.active.get(&inode.address).copied() {
            Some((_, same)) if same == mark => return Ok(inode),
            // A deleted file had this address. If the two look alike, its end must go unreported.
            Some((deleted, its_mark)) => {
                if deleted == inode {
                    self.marked.remove(&its_mark);
                }
                self.deactivate(programs, deleted)?;
            }
            None => {}
        }
        programs.add_to_filter(inode.superblock)?;
        programs.add_to_filter(inode.address)?;
        self.marked.insert(mark, inode);
        self.active.insert(inode.address, (inode, mark));
        if programs.ask(Request::Watch, argument(fd), 0).is_err() {
            self.remove(programs, inode)?;
            return Err(full("the kernel has no room for another watch"));
        }
        Ok(inode)
    }

    fn mark(&self, fd: BorrowedFd) -> io::Result<i32> {
        let path = format!("/proc/thread-self/fd/{}", fd.as_raw_fd());
        match inotify::add_watch(&self.inotify, path, WatchFlags::DELETE_SELF) {
            Err(Errno::NOSPC) => Err(full("too many watches; raise fs.inotify.max_user_watches")),
            outcome => Ok(outcome?),
        }
    }

    pub fn remove(&mut self, programs: &mut Programs, inode: Inode) -> io::Result<()> {
        let Some(&(_, mark)) = self.active.get(&inode.address).filter(|it| it.0 == inode) else {
            return Ok(());
        };
        self.deactivate(programs, inode)?;
        self.marked.remove(&mark);
        match inotify::remove_watch(&self.inotify, mark) {
            // The mark may have gone by itself.
            Ok(()) | Err(Errno::INVAL) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn deactivate(&mut self, programs: &mut Programs, inode: Inode) -> io::Result<()> {
        programs.ask(Request::Unwatch, inode.address, 0)?;
        self.active.remove(&inode.address);
        programs.remove_from_filter(inode.address)?;
        programs.remove_from_filter(inode.superblock)
    }

    /// Ends the watches whose files have been deleted or unmounted, and returns them.
    pub fn take_ended(&mut self, programs: &mut Programs) -> io::Result<Vec<Inode>> {
        let mut ended = Vec::new();
        for mark in self.lost_marks()? {
            if let Some(inode) = self.marked.remove(&mark) {
                self.remove(programs, inode)?;
                ended.push(inode);
            }
        }
        Ok(ended)
    }

    fn lost_marks(&self) -> io::Result<Vec<i32>> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut marks = Vec::new();
        loop {
            match reader.next() {
                // Any of them may have gone.
                Ok(event) if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                    marks.extend(self.marked.keys());
                }
                Ok(event) => marks.push(event.wd()),
                Err(Errno::AGAIN) => return Ok(marks),
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

fn full(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::StorageFull, message)
}

impl AsFd for Watches {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}
