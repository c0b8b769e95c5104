//! Making things durable, with as few waits for the disk as will do.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use super::Store;
use super::create::open_locks;
use super::key::Key;
use super::site::Site;
use super::slot::is_shelf;
use crate::error::Result;
use crate::fault::Step;
use crate::sys::dir::Access;
use crate::sys::fd::{Fd, sync_filesystem};
use crate::sys::{Errno, unless};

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
        let (site, store) = (self.site(), Key::new("."));
        step.pass().map_err(site.cannot("flush", &store))?;
        let flushed = if !self.layout.durable {
            true
        } else if files.len() + dirs.len() > FEW || dirs.iter().any(is_shelf) {
            // An overlay changes more in its upper directory than the entries that were named.
            false
        } else if files.iter().all(Key::is_in_store) {
            site.flush_each(files, dirs)?
        } else {
            self.on_worker(|worker| worker.flush_each(files, dirs))?
        };
        // A descriptor is told only of errors since it was opened, so it is one from before the writes.
        if flushed {
            Ok(())
        } else {
            sync_filesystem(&self.witness).map_err(site.cannot("flush", &store))
        }
    }
}

impl Store {
    /// For what has no descriptor to flush, such as a symlink, or too many.
    pub fn flush_all(&self, step: Step) -> Result<()> {
        let flushed = step.pass().and_then(|()| {
            if self.layout.durable { sync_filesystem(&self.witness) } else { Ok(()) }
        });
        flushed.map_err(self.site().cannot("flush", &Key::new(".")))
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

impl Site<'_> {
    /// False if one of them can't be opened.
    fn flush_each(&self, files: &[Key], dirs: &BTreeSet<Key>) -> Result<bool> {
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
