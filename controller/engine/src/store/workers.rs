//! Workers: the only threads that open users' files.
//!
//! They live for one phase of one operation, so nothing runs between calls and a program may fork.
//! [`crate::sys::thread`] says why even a single file is worth a thread.

mod spelling;

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::Store;
use super::layout::{BATCH_SIZE, Layout};
use super::resolver::PathResolver;
use super::service::{Line, Service};
use super::{mounted, placeholder};
use crate::error::{Error, Result};
use crate::file::mark::FileState;
use crate::file::state::ObservedFile;
use crate::key::Key;
use crate::notice::Phase;
use crate::sys::dir::Access;
use crate::sys::fd::Fd;
use crate::sys::lease::{self, Lease};
use crate::sys::stat::Stat;
use crate::sys::thread::PrivateThread;
use crate::sys::{self, Errno};

/// Renames between directories take one lock for the whole filesystem, so more would only queue.
const MOST_WORKERS: usize = 8;

/// How long a reader waits for someone's lease. Those of forkfs last about a millisecond.
const LEASE_TIMEOUT: Duration = Duration::from_secs(2);

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, Into::into));

pub struct Worker<'a> {
    resolver: PathResolver<'a>,
    thread: PrivateThread,
    linked: &'a Mutex<()>,
    line: RefCell<Line<'a>>,
    listings: RefCell<spelling::Listings>,
}

/// A regular file, with its attributes from just after it was opened.
pub struct Open {
    pub file: Fd,
    pub stat: Stat,
}

/// What [`Worker::try_open`] found.
pub enum Found {
    File(Open),
    /// Someone has leased it, or is running a file that was to be written.
    Busy,
    Other(Stat),
    Nothing,
}

impl<'a> Deref for Worker<'a> {
    type Target = PathResolver<'a>;

    fn deref(&self) -> &PathResolver<'a> {
        &self.resolver
    }
}

impl<'a> Worker<'a> {
    /// Call it on a new thread, which it keeps for good.
    fn start(layout: &'a Layout, service: &'a Service, linked: &'a Mutex<()>) -> io::Result<Self> {
        let (thread, line) = (PrivateThread::enter()?, RefCell::new(service.line()));
        Ok(Self {
            resolver: PathResolver::new(layout),
            thread,
            linked,
            line,
            listings: RefCell::default(),
        })
    }

    pub fn line(&self) -> RefMut<'_, Line<'a>> {
        self.line.borrow_mut()
    }

    /// Looks before it opens, since merely opening a FIFO or a device has effects.
    pub fn try_open(&self, key: &Key, access: Access) -> Result<Found> {
        self.open_found(key, self.stat(key)?, access)
    }

    /// The same, for a caller that has just looked.
    pub fn open_found(&self, key: &Key, found: Option<Stat>, access: Access) -> Result<Found> {
        let is_placeholder = |found: &Found| match found {
            Found::File(open) => placeholder::state_of(&open.file, || Ok(open.stat))
                .map(|state| state == Some(FileState::Placeholder))
                .map_err(self.cannot("read", key)),
            _ => Ok(false),
        };
        let opened = self.open_as_it_is(key, found, access)?;
        if !is_placeholder(&opened)? {
            return Ok(opened);
        }
        drop(opened);
        mounted::fill(&self.path(key))?;
        mounted::settle(&self.path(key));
        let opened = self.open_as_it_is(key, found, access)?;
        Ok(if is_placeholder(&opened)? { Found::Busy } else { opened })
    }

    fn open_as_it_is(&self, key: &Key, found: Option<Stat>, access: Access) -> Result<Found> {
        match found {
            None => return Ok(Found::Nothing),
            Some(stat) if !stat.is_file() => return Ok(Found::Other(stat)),
            Some(_) => {}
        }
        let file = match self.at(key, |dir, name| dir.open_file(name, access)) {
            Ok(file) => file,
            Err(error) if sys::is(&error, &[Errno::AGAIN, Errno::TXTBSY]) => {
                return Ok(Found::Busy);
            }
            Err(error) if sys::is(&error, sys::ABSENT) => return Ok(Found::Nothing),
            Err(error) => return Err(self.cannot("open", key)(error)),
        };
        let stat = file.stat().map_err(self.cannot("look at", key))?;
        Ok(if stat.is_file() { Found::File(Open { file, stat }) } else { Found::Other(stat) })
    }

    /// Opens a regular file, if there is one, waiting out a short lease.
    pub fn open_for(&self, key: &Key, access: Access) -> Result<Option<Open>> {
        let start = Instant::now();
        loop {
            match self.try_open(key, access)? {
                Found::File(open) => return Ok(Some(open)),
                Found::Other(_) | Found::Nothing => return Ok(None),
                Found::Busy if start.elapsed() < LEASE_TIMEOUT => {
                    thread::sleep(Duration::from_millis(1))
                }
                Found::Busy => return Err(self.cannot("open", key)(Errno::AGAIN.into())),
            }
        }
    }

    pub fn open(&self, key: &Key) -> Result<Option<Open>> {
        self.open_for(key, Access::Read)
    }

    /// The same, for a file that a walk has just seen.
    pub fn open_listed(&self, key: &Key, listed: &Stat) -> Result<Option<Open>> {
        match self.open_found(key, Some(*listed), Access::Read)? {
            Found::File(open) => Ok(Some(open)),
            _ => self.open(key),
        }
    }

    /// Opens a file that has no reason to be missing.
    pub fn open_present(&self, key: &Key) -> Result<Open> {
        self.open(key)?.ok_or_else(|| self.cannot("open", key)(Errno::NOENT.into()))
    }

    /// The state of a regular file, if there is one.
    pub fn look(&self, key: &Key, earlier: Option<&ObservedFile>) -> Result<Option<ObservedFile>> {
        let Some(Open { file, stat }) = self.open(key)? else { return Ok(None) };
        ObservedFile::of(&file, &stat, earlier).map(Some).map_err(self.cannot("read", key))
    }

    /// Locks and leases a file until it is closed.
    pub fn lease(&self, key: &Key, file: &Fd) -> Result<Lease> {
        lease::take(file, &self.thread).map_err(self.cannot("lease", key))
    }

    pub fn has_writer(&self, key: &Key, file: &Fd) -> Result<bool> {
        lease::has_writer(file, &self.thread).map_err(self.cannot("lease", key))
    }

    /// Two paths may be links to one inode, and workers would then take each other for holders. So
    /// they open files that have several links in turn.
    pub fn turn(&self, stat: Option<&Stat>) -> Option<MutexGuard<'_, ()>> {
        let shared = stat.is_some_and(|stat| stat.is_file() && stat.links > 1);
        shared.then(|| self.linked.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Store {
    /// Does `job` on a worker.
    pub fn on_worker<R: Send>(&self, job: impl Fn(&Worker) -> Result<R> + Sync) -> Result<R> {
        self.alone(|worker| job(worker))?
    }

    /// With no channel to a lone worker, the caller sleeps once and not three times.
    fn alone<R: Send>(&self, job: impl FnOnce(&Worker) -> R + Send) -> Result<R> {
        let (Self { layout, service, .. }, linked, mut outcome) = (self, Mutex::new(()), None);
        let work = || outcome = Some(Worker::start(layout, service, &linked).map(|it| job(&it)));
        thread::scope(|scope| thread::Builder::new().spawn_scoped(scope, work).map(drop))?;
        Ok(outcome.expect("a worker that did not panic has set it")?)
    }

    /// Does `job` for each item, given with its index, and returns the results in order.
    pub fn each<T: Sync, R: Send>(
        &self,
        phase: Phase,
        items: &[T],
        job: impl Fn(&Worker, usize, &T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        self.spread(Some(phase), items, |worker, first, batch| {
            batch.iter().zip(first..).map(|(item, index)| job(worker, index, item)).collect()
        })
    }

    /// Does `job` for each batch of items, given with the index of its first. After an error no
    /// more batches start, and it returns when those under way have ended.
    pub fn spread<T: Sync, R: Send, E: From<Error> + Send>(
        &self,
        phase: Option<Phase>,
        items: &[T],
        job: impl Fn(&Worker, usize, &[T]) -> Result<Vec<R>, E> + Sync,
    ) -> Result<Vec<R>, E> {
        self.share(BATCH_SIZE, phase, items, job)
    }

    /// The same with batches of `size`, for items that are each much work.
    pub fn share<T: Sync, R: Send, E: From<Error> + Send>(
        &self,
        size: usize,
        phase: Option<Phase>,
        items: &[T],
        job: impl Fn(&Worker, usize, &[T]) -> Result<Vec<R>, E> + Sync,
    ) -> Result<Vec<R>, E> {
        let report = |done| phase.map(|phase| self.progress(phase, done, items.len()));
        report(0);
        let batches = items.len().div_ceil(size);
        if batches == 1 {
            let outcome = self.alone(|worker| job(worker, 0, items))?;
            report(items.len());
            return outcome;
        }
        let workers = if batches > 1 { batches.min(*CORES).min(MOST_WORKERS) } else { 0 };

        let Self { layout, service, .. } = self;
        let (next, linked) = (AtomicUsize::new(0), Mutex::new(()));
        let work = |sender: mpsc::Sender<(usize, Result<Vec<R>, E>)>| -> io::Result<()> {
            let worker = Worker::start(layout, service, &linked)?;
            loop {
                let first = next.fetch_add(size, Ordering::Relaxed);
                let Some(batch) = items.get(first..).and_then(|rest| rest.chunks(size).next())
                else {
                    return Ok(());
                };
                let outcome = job(&worker, first, batch);
                if outcome.is_err() {
                    next.fetch_max(items.len(), Ordering::Relaxed);
                }
                if sender.send((first, outcome)).is_err() {
                    return Ok(());
                }
            }
        };
        // A list that grows leaves its former copies resident.
        let all = Ok(Vec::with_capacity(items.len()));
        let mut results = InOrder { next: 0, size, early: BTreeMap::new(), all };
        thread::scope(|scope| -> Result<()> {
            let (sender, receiver) = mpsc::channel();
            let spawn = |sender| thread::Builder::new().spawn_scoped(scope, || work(sender));
            let handles: Vec<_> = vec![sender; workers].into_iter().map(spawn).collect();
            let mut done = 0;
            for (first, outcome) in receiver {
                results.add(first, outcome);
                done += 1;
                report(items.len().min(done * size));
            }
            // Joining by hand waits for the kernel to end the thread, which takes longer than many
            // jobs. It is needed only to learn why work was left undone.
            if done < batches {
                for handle in handles {
                    handle?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                }
            }
            Ok(())
        })?;
        results.all
    }
}

/// Joins the results of batches as they come, so that they are not all in memory twice.
struct InOrder<R, E> {
    next: usize,
    size: usize,
    early: BTreeMap<usize, Result<Vec<R>, E>>,
    /// Or the first batch's error.
    all: Result<Vec<R>, E>,
}

impl<R, E> InOrder<R, E> {
    fn add(&mut self, first: usize, outcome: Result<Vec<R>, E>) {
        self.early.insert(first, outcome);
        while let Some(outcome) = self.early.remove(&self.next) {
            self.next += self.size;
            match (&mut self.all, outcome) {
                (Ok(all), Ok(batch)) => all.extend(batch),
                (Ok(_), Err(error)) => self.all = Err(error),
                (Err(_), _) => {}
            }
        }
    }
}
