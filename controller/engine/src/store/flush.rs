//! Making things durable, with as few waits for the disk as will do.
//!
//! One `syncfs` stands in for many flushes only on a filesystem that is known to write everything and
//! to report what it could not. Anywhere else each file and directory is flushed.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use super::Store;
use super::create::open_locks;
use super::resolver::PathResolver;
use super::staging::is_staging_dir;
use super::workers::Worker;
use crate::error::{Error, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::sys::dir::Access;
use crate::sys::fd::{Fd, sync_filesystem};
use crate::sys::filesystem::Filesystem;
use crate::sys::{ABSENT, Errno, unless};

/// Up to this many files and directories are flushed one by one. Beyond it one `syncfs` wins,
/// although it flushes other people's data too.
const FEW: usize = 24;

/// The pause between flushes that run beside a long job.
const WRITE_BEHIND: Duration = Duration::from_millis(300);

/// Why something can't be opened to flush it. Reading takes a permission that writing does not.
const UNREACHABLE: &[Errno] =
    &[Errno::ACCESS, Errno::NOENT, Errno::NOTDIR, Errno::AGAIN, Errno::LOOP];

impl Store {
    /// Makes the content of `files` and the entries of `dirs` durable. A flush that fails is never
    /// tried again: the kernel may have dropped the pages, and would then report success.
    pub fn flush(&self, step: Step, files: &[Key], dirs: &BTreeSet<Key>) -> Result<()> {
        let resolver = self.resolver();
        step.pass().map_err(resolver.cannot("flush", &Key::new(".")))?;
        let flushed = if !self.layout.durable {
            true
        } else if files.len() + dirs.len() > FEW || dirs.iter().any(is_staging_dir) {
            // An overlay changes more in its upper directory than the entries that were named.
            false
        } else if files.iter().all(Key::is_in_store) {
            resolver.flush_few(files, dirs)?
        } else {
            self.on_worker(|worker| worker.flush_few(files, dirs))?
        };
        if flushed { Ok(()) } else { self.flush_many(files.iter().chain(dirs)) }
    }

    /// The same for entries of any kind. A symlink or a FIFO has no descriptor to flush.
    pub fn flush_any(&self, step: Step, entries: &[Key], dirs: &BTreeSet<Key>) -> Result<()> {
        step.pass().map_err(self.resolver().cannot("flush", &Key::new(".")))?;
        if self.layout.durable { self.flush_many(entries.iter().chain(dirs)) } else { Ok(()) }
    }

    /// Makes `roots`, which are in the store, durable with their names and all that is beneath them.
    pub fn flush_trees(&self, step: Step, roots: &[Key]) -> Result<()> {
        let (resolver, mut entries) = (self.resolver(), Vec::new());
        if self.must_flush_each()? {
            for root in roots {
                entries.extend(resolver.entries_beneath(root)?.into_iter().map(|(key, _)| key));
                entries.extend(root.ancestors());
            }
        }
        self.flush_any(step, &entries, &BTreeSet::new())
    }

    /// Whether there is anything to flush, and `syncfs` won't do for it.
    pub fn must_flush_each(&self) -> Result<bool> {
        let filesystem = Filesystem::of(&self.sync_fd);
        let filesystem = filesystem.map_err(self.resolver().cannot("look at", &Key::new(".")))?;
        Ok(self.layout.durable && !filesystem.has_reliable_syncfs())
    }

    fn flush_many<'k>(&self, entries: impl Iterator<Item = &'k Key>) -> Result<()> {
        // A descriptor is told only of errors since it was opened, so it is one from before the writes.
        // Where the call is not enough, it still writes in one batch what would take a wait each.
        sync_filesystem(&self.sync_fd).map_err(self.resolver().cannot("flush", &Key::new(".")))?;
        let (each, own) = (self.must_flush_each()?, self.mount);
        let doubtful: Vec<_> = entries.filter(|key| each || !key.is_in_store()).collect();
        let flushed = self.spread(None, &doubtful, |worker, _, batch| {
            for &key in batch {
                let stat = match worker.stat(key) {
                    Err(error) if error.has_errno(&[Errno::ACCESS]) && !each => None,
                    stat => stat?.filter(|it| each || !it.same_mount(&own)),
                };
                stat.map(|stat| worker.flush_entry(key, stat.is_dir())).transpose()?;
            }
            Ok::<Vec<()>, Error>(Vec::new())
        });
        flushed.map(drop)
    }

    /// Keeps the disk at work while a long `job` writes, so that little is left for the flush after
    /// it. That flush still learns of every error: these go through a descriptor of their own.
    pub fn writing_behind<T>(&self, job: impl FnOnce() -> T) -> T {
        let Some(file) = self.layout.durable.then(|| open_locks(&self.layout).ok()).flatten()
        else {
            return job();
        };
        let (running, ended) = mpsc::channel::<()>();
        let flush_until_ended = move || {
            while ended.recv_timeout(WRITE_BEHIND) == Err(RecvTimeoutError::Timeout)
                && sync_filesystem(&file).is_ok()
            {}
        };
        thread::scope(|scope| {
            let _running = running;
            thread::Builder::new().spawn_scoped(scope, flush_until_ended).ok();
            job()
        })
    }
}

impl Worker<'_> {
    /// What has gone needs no flush. The names in a directory that can't be read are left to `syncfs`
    /// and to the flush of the other end of their renames.
    fn flush_entry(&self, key: &Key, is_dir: bool) -> Result<()> {
        let file = if is_dir {
            let unreadable = [ABSENT, &[Errno::ACCESS]].concat();
            unless(&unreadable, self.open_dir(key)).map_err(self.cannot("flush", key))?
        } else {
            self.open(key)?.map(|open| open.file)
        };
        file.map_or(Ok(()), |file| file.sync_all()).map_err(self.cannot("flush", key))
    }
}

impl PathResolver<'_> {
    /// False if one of them can't be opened.
    fn flush_few(&self, files: &[Key], dirs: &BTreeSet<Key>) -> Result<bool> {
        let open_file = |key| self.at(key, |dir, name| dir.open_file(name, Access::Read));
        for key in files.iter().filter(|_| files.len() > 1) {
            let started = open_file(key).and_then(|file| file.start_writeback());
            unless(UNREACHABLE, started).map_err(self.cannot("flush", key))?;
        }
        let files = files.iter().map(|key| (key, open_file(key)));
        for (key, opened) in files.chain(dirs.iter().map(|key| (key, self.open_dir(key)))) {
            let Some(file) = unless(UNREACHABLE, opened).map_err(self.cannot("flush", key))? else {
                return Ok(false);
            };
            file.sync_all().map_err(self.cannot("flush", key))?;
        }
        Ok(true)
    }

    pub fn open_dir(&self, key: &Key) -> io::Result<Fd> {
        self.dir(key.as_bytes())?.reopen()
    }

    /// Flushes a directory of the store.
    pub fn flush_dir(&self, dir: &Key) -> Result<()> {
        if !self.layout.durable {
            return Ok(());
        }
        self.open_dir(dir).and_then(|file| file.sync_all()).map_err(self.cannot("flush", dir))
    }
}
