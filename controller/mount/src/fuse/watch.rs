//! Noticing what is changed in the lower directory, by a commit or by anyone, and telling the kernel.
//!
//! Each directory that has been entered is watched with inotify until the kernel forgets it. The mount's
//! own changes come back that way too. They cost the kernel its attributes, and never a name.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fuser::INodeNo;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::Tree;
use super::nodes::{Id, Watching};
use crate::lower::{Place, Stat};
use crate::sys;

/// Events that come within this time are dealt with together.
const GATHERING: Duration = Duration::from_millis(5);
const IDLE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
const OF_NAMES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);
const OF_INODES: WatchFlags =
    WatchFlags::ATTRIB.union(WatchFlags::MODIFY).union(WatchFlags::CLOSE_WRITE);

pub struct Watch {
    /// `None` if the user has no more of them.
    inotify: Option<Arc<OwnedFd>>,
    /// The user's other programs need watches too.
    most: usize,
    reading: Mutex<()>,
}

/// What the kernel must look at again.
#[derive(Default)]
struct Doubts {
    inodes: BTreeSet<Id>,
    listings: BTreeSet<Id>,
    names: BTreeMap<Id, BTreeSet<OsString>>,
}

impl Watch {
    pub fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map(Arc::new);
        let inotify = inotify
            .inspect_err(|cause| tracing::warn!("cannot watch the lower directory: {cause}"));
        let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches");
        let limit = limit.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(8192_usize);
        Self { inotify: inotify.ok(), most: limit / 2, reading: Mutex::default() }
    }

    pub fn remove(&self, watching: Watching) {
        if let (Some(inotify), Watching::By(watch)) = (&self.inotify, watching) {
            // That of a deleted directory is gone already.
            inotify::remove_watch(inotify, watch).ok();
        }
    }
}

pub fn start(tree: &Arc<Tree>) -> io::Result<()> {
    let (inotify, tree) = (tree.watch.inotify.clone(), Arc::downgrade(tree));
    std::thread::Builder::new().spawn(move || attend(&tree, inotify.as_deref())).map(drop)
}

fn attend(tree: &Weak<Tree>, inotify: Option<&OwnedFd>) {
    let mut most_nodes = 0;
    loop {
        let mut sources: Vec<_> = inotify.iter().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        // An interrupted wait is as good as one that has ended.
        poll(&mut sources, Some(&IDLE)).ok();
        std::thread::sleep(GATHERING);
        let Some(tree) = tree.upgrade() else { return };
        tree.catch_up();
        let nodes = tree.nodes.lock().len();
        if nodes < most_nodes / 2 {
            sys::trim_heap();
            most_nodes = 0;
        }
        most_nodes = most_nodes.max(nodes);
    }
}

impl Tree {
    pub(super) fn is_entered(&self, id: Id) -> bool {
        self.nodes.lock().get(id).is_some_and(|node| node.watching != Watching::NotEntered)
    }

    /// Call it before the first look at an entry.
    pub(super) fn watch_directory(&self, id: Id, dir: &Place) {
        let mut nodes = self.nodes.lock();
        let inotify = self.watch.inotify.as_ref().filter(|_| nodes.watches() < self.watch.most);
        let watch =
            inotify.and_then(|it| inotify::add_watch(it, dir.link(), OF_NAMES | OF_INODES).ok());
        nodes.set_watching(id, watch.map_or(Watching::Failed, Watching::By));
        drop(nodes);
        if watch.is_none() {
            self.expire_attributes(id);
        }
    }

    /// It takes no lock in the kernel, so a request may do it. It fails only for what the kernel has forgotten.
    pub(super) fn expire_attributes(&self, id: Id) {
        self.kernel.get().map(|kernel| kernel.inval_inode(INodeNo(id), -1, 0));
    }

    /// When it returns, the mount shows every change that was made below before the call.
    pub(super) fn catch_up(&self) {
        let Some((inotify, kernel)) = self.watch.inotify.as_ref().zip(self.kernel.get()) else {
            return;
        };
        let _reading = self.watch.reading.lock();
        let Doubts { inodes, listings, names } = self.read_events(inotify);
        inodes.into_iter().for_each(|id| self.expire_attributes(id));
        for dir in listings {
            kernel.inval_inode(INodeNo(dir), 0, 0).ok();
        }
        for (dir, names) in names {
            for name in self.drop_lost_names(dir, names) {
                // Before Linux 6.2 a name can only be dropped, with whatever is mounted on it.
                let dir = INodeNo(dir);
                kernel.expire_entry(dir, &name).or_else(|_| kernel.inval_entry(dir, &name)).ok();
            }
        }
    }

    fn read_events(&self, inotify: &OwnedFd) -> Doubts {
        // More than the kernel queues, so that a steady stream can't hold the caller.
        const MOST_EVENTS: usize = 1 << 16;
        let (mut buffer, mut doubts) = ([MaybeUninit::uninit(); 16 << 10], Doubts::default());
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        for count in 0.. {
            if count >= MOST_EVENTS && reader.is_buffer_empty() {
                break;
            }
            let Ok(event) = reader.next() else { break };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.doubt_all(&mut doubts);
            }
            let mut nodes = self.nodes.lock();
            let Some(dir) = nodes.watched_by(event.wd()) else { continue };
            // It was deleted. Its successor may not be told from it, and needs a watch of its own.
            if event.events().contains(ReadFlags::IGNORED) {
                nodes.set_watching(dir, Watching::NotEntered);
                doubts.listings.insert(dir);
            }
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            let id = name.map_or(Some(dir), |name| nodes.at(dir, name));
            doubts.inodes.extend(id);
            if event.events().bits() & OF_NAMES.bits() != 0 {
                doubts.listings.insert(dir);
                doubts.names.entry(dir).or_default().extend(name.map(Into::into));
            }
        }
        doubts
    }

    fn doubt_all(&self, doubts: &mut Doubts) {
        let nodes = self.nodes.lock();
        for (id, node) in nodes.ids().into_iter().filter_map(|id| Some((id, nodes.get(id)?))) {
            if node.watching == Watching::NotEntered {
                &mut doubts.inodes
            } else {
                &mut doubts.listings
            }
            .insert(id);
            for (dir, name) in &node.names {
                doubts.names.entry(*dir).or_default().insert(name.into());
            }
        }
    }

    /// Those of `names` that the kernel may still take for another inode than they lead to.
    fn drop_lost_names(&self, id: Id, names: BTreeSet<OsString>) -> Vec<OsString> {
        let dir = self.place(id).ok();
        let is_lost = |name: &OsString| {
            let _naming = self.naming.write();
            let Some(child) = self.nodes.lock().at(id, name) else { return false };
            let stat = dir.as_ref().and_then(|dir| Stat::at(&dir.fd, name).ok());
            let mut nodes = self.nodes.lock();
            let is_lost = !stat.is_some_and(|stat| self.numbering.is(&nodes, child, &stat));
            is_lost && nodes.unname(id, name).is_some()
        };
        names.into_iter().filter(is_lost).collect()
    }
}
