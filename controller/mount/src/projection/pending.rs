//! What has been filled, and is still marked as a placeholder.
//!
//! A flush for each file would cost ten times its fetch. So they are used at once, and marked in
//! batches: flush them, change the marks, flush again. One `syncfs` serves a batch where that is reliable.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use forkfs::mount::{Filesystem, Mark};
use parking_lot::Mutex;
use rustix::fs::{OFlags, XattrFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::set_mark;
use crate::error::unless;
use crate::lower::{Inode, Lower, Place};

const INTERVAL: Duration = Duration::from_secs(1);
/// Each takes a descriptor.
const MOST: u64 = 16_384;

pub struct Pending {
    pub durable: bool,
    pub has_failed: AtomicBool,
    has_reliable_syncfs: bool,
    lower: Arc<Lower>,
    most: usize,
    waiting: Mutex<HashMap<Inode, Arc<(Place, Mark)>>>,
    flushing: Mutex<()>,
}

impl Pending {
    pub fn start(lower: Arc<Lower>, durable: bool) -> io::Result<Arc<Self>> {
        let most =
            getrlimit(Resource::Nofile).current.map_or(MOST, |limit| MOST.min(limit / 4)) as usize;
        let (has_failed, waiting, flushing) = Default::default();
        let has_reliable_syncfs = Filesystem::of(lower.root())?.has_reliable_syncfs();
        let pending = Arc::new(Self {
            durable,
            has_failed,
            has_reliable_syncfs,
            lower,
            most,
            waiting,
            flushing,
        });
        let weak = Arc::downgrade(&pending);
        std::thread::Builder::new().spawn(move || flush_regularly(&weak)).map(|_| pending)
    }

    pub fn has(&self, place: &Place) -> bool {
        self.waiting.lock().contains_key(&place.stat.inode())
    }

    pub fn add(&self, place: &Place, mark: Mark) -> io::Result<()> {
        let mut waiting = self.waiting.lock();
        waiting.insert(place.stat.inode(), Arc::new((place.clone(), mark)));
        let is_full = waiting.len() >= self.most;
        drop(waiting);
        if is_full { self.flush() } else { Ok(()) }
    }

    /// After a failure the kernel may have dropped their pages, so they are placeholders again.
    pub fn flush(&self) -> io::Result<()> {
        let _flushing = self.flushing.lock();
        let batch: Vec<_> = self.waiting.lock().values().cloned().collect();
        if batch.is_empty() {
            return Ok(());
        }
        let mark = |entry: &Arc<(Place, Mark)>| {
            let (place, mark) = &**entry;
            let set =
                || unless(&[Errno::NODATA], set_mark(&place.link(), mark, XattrFlags::REPLACE));
            self.lower.with_rights(place, set).map(drop)
        };
        let sync = || self.sync(batch.iter().map(|entry| &entry.0), 0);
        let outcome = sync().and_then(|()| batch.iter().try_for_each(mark)).and_then(|()| sync());
        self.has_failed.fetch_or(outcome.is_err(), Ordering::Relaxed);
        let mut waiting = self.waiting.lock();
        for entry in &batch {
            waiting.remove(&entry.0.stat.inode());
        }
        waiting.shrink_to_fit();
        outcome
    }

    /// Makes `places` durable, with what lies up to `depth` levels beneath them.
    pub fn sync<'p>(
        &self,
        places: impl IntoIterator<Item = &'p Place>,
        depth: usize,
    ) -> io::Result<()> {
        if !self.durable {
            return Ok(());
        }
        rustix::fs::syncfs(self.lower.root())?;
        let mut doubtful = places.into_iter().filter(|_| !self.has_reliable_syncfs);
        doubtful.try_for_each(|place| self.sync_each(place, depth))
    }

    /// For a directory that has just been filled: the marks and sizes of its placeholders must last too.
    /// It can't wait for the batch, since by then one of them may be leased for its own filling.
    pub fn sync_entries(&self, dir: &Place) -> io::Result<()> {
        if self.durable && !self.has_reliable_syncfs { self.sync_each(dir, 1) } else { Ok(()) }
    }

    fn sync_each(&self, place: &Place, depth: usize) -> io::Result<()> {
        if place.stat.is_dir() && depth > 0 {
            for name in self.lower.with_rights(place, || place.names())? {
                let child = self.lower.with_rights(place, || place.child(&name));
                if let Some(child) = unless(&[Errno::NOENT], child)? {
                    self.sync_each(&child, depth - 1)?;
                }
            }
        }
        if place.stat.is_dir() || place.stat.is_file() {
            self.lower.with_rights(place, || place.open(OFlags::RDONLY))?.sync_all()?;
        }
        Ok(())
    }
}

fn flush_regularly(pending: &Weak<Pending>) {
    loop {
        std::thread::sleep(INTERVAL);
        match pending.upgrade().map(|pending| pending.flush()) {
            None => return,
            Some(Ok(())) => {}
            Some(Err(cause)) => tracing::warn!("cannot flush what was filled: {cause}"),
        }
    }
}
