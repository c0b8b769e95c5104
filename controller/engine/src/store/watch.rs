//! What a store tells the service, and asks it, about holders. Only `O_PATH` descriptors are sent:
//! they hold no file, and closing one drops no POSIX lock.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use forkfs_proto::{Holder, MOST_FILES, Waited};

use super::Store;
use super::layout::FORKS;
use super::record::ForkRecord;
use super::resolver::PathResolver;
use super::service::Line;
use crate::error::{Busy, BusyReason};
use crate::holder;
use crate::key::Key;
use crate::sys::dir::Access;
use crate::sys::fd::Fd;

/// How many descriptors are open at once for a request, which a low limit on them must allow.
pub const BATCH: usize = 8;

/// For one refusal. The last of them covers the whole project.
const MOST_SEARCHES: usize = 4;

/// How long the service is waited for at a time, by a caller that may cancel.
const SLICE: Duration = Duration::from_millis(100);

impl PathResolver<'_> {
    /// A file or directory, for sending.
    pub fn handle(&self, key: &Key) -> Option<Fd> {
        let file = self.at(key, |dir, name| dir.open_file(name, Access::Path));
        file.or_else(|_| self.dir(key.as_bytes())?.handle()).ok()
    }

    /// One entry for each open. `None` if the service does not know: it never searches for this.
    pub fn holders(&self, line: &mut Line, key: &Key) -> Option<Vec<Holder>> {
        self.ask_holders(line, key, false)
    }

    /// Has the service search if it does not know, as when the fork is older than the service. That
    /// takes a pass over all tasks, so call it with no lease held.
    pub fn search_holders(&self, line: &mut Line, key: &Key) -> Option<Vec<Holder>> {
        self.ask_holders(line, key, true)
    }

    fn ask_holders(&self, line: &mut Line, key: &Key, settle: bool) -> Option<Vec<Holder>> {
        let file = line.is_up().then(|| self.handle(key))??;
        Some(line.ask(|service| service.holders(&[file.as_fd()], settle))?.pop()?.ok()?.list)
    }
}

impl Store {
    /// Has the service follow new forks and their bases, so that it knows their holders by the time
    /// of the commit. For many files, the project is one watch.
    pub fn watch(&self, forks: &[ForkRecord]) {
        let (resolver, mut line) = (self.resolver(), self.service.line());
        if !line.is_up() {
            return;
        }
        // A watch does not reach into another mount or subvolume.
        let outside = forks
            .iter()
            .filter(|it| !it.file.is_in_store() || it.backing.is_some())
            .map(|it| &it.file);
        let mut keys: Vec<_> = outside.cloned().chain([Key::new(FORKS)]).collect();
        match forks.len() {
            ..=MOST_FILES => keys.extend(forks.iter().map(|it| it.base.clone())),
            _ => keys.push(Key::new("")),
        }
        for batch in keys.chunks(BATCH) {
            let files: Vec<_> = batch.iter().filter_map(|key| resolver.handle(key)).collect();
            line.ask(|service| service.watch(&files.iter().map(Fd::as_fd).collect::<Vec<_>>()));
        }
    }

    /// Adds the names that the service knows.
    pub fn with_holders(&self, mut busy: Vec<Busy>) -> Vec<Busy> {
        let (resolver, mut line) = (self.resolver(), self.service.line());
        let mut searches = 0;
        for file in busy.iter_mut().filter(|file| file.reason == BusyReason::Held) {
            let key = self.layout.key(&file.path);
            let found = resolver.holders(&mut line, &key).or_else(|| {
                searches += 1;
                if searches == MOST_SEARCHES {
                    resolver.search_holders(&mut line, &Key::new(""));
                }
                (searches <= MOST_SEARCHES).then(|| resolver.search_holders(&mut line, &key))?
            });
            let found = found.unwrap_or_default();
            file.holders = holder::named(&file.path, found);
        }
        busy
    }

    /// Sleeps until the first few of `keys` are closed, or for `patience`. False if the service
    /// can't tell.
    pub fn await_close<'k>(&self, keys: impl Iterator<Item = &'k Key>, patience: Duration) -> bool {
        let (resolver, mut line) = (self.resolver(), self.service.line());
        let keys = keys.take(if line.is_up() { BATCH } else { 0 });
        let files: Vec<_> = keys.filter_map(|key| resolver.handle(key)).collect();
        let files: Vec<_> = files.iter().map(Fd::as_fd).collect();
        let (start, slice) = (Instant::now(), self.cancel.as_ref().map_or(patience, |_| SLICE));
        loop {
            let left = patience.saturating_sub(start.elapsed());
            match line.ask(|service| service.wait(&files, left.min(slice))) {
                Some(Waited::TimeUp) if left > slice && !self.is_cancelled() => {}
                waited => return waited.is_some_and(|outcome| outcome != Waited::Unknown),
            }
        }
    }

    /// Runs `work`, after which the store needs no recovery if it says so. Otherwise, or if the
    /// process dies, the service recovers it.
    pub fn attended<T>(&self, work: impl FnOnce() -> T, is_settled: fn(&T) -> bool) -> T {
        let mut line = self.service.line();
        let store = line.is_up().then(|| self.resolver().handle(&Key::new("."))).flatten();
        let begun = store.and_then(|store| line.ask(|service| service.begin(store.as_fd())));
        let outcome = work();
        if begun.is_some() && is_settled(&outcome) {
            line.ask(|service| service.end());
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use forkfs_proto::socket::frame::{Incoming, MOST_BYTES, Outgoing};
    use forkfs_proto::{Reply, Request};

    use super::*;
    use crate::sys::{Errno, unless};

    #[test]
    fn a_wait_at_the_service_is_cut_into_slices_until_it_is_cancelled() {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        let options = crate::Options::new().store(dir.path().join("store")).socket(socket);
        let mut registry = options.create(&[dir.path()]).unwrap();
        let asked = AtomicUsize::new(0);
        registry.set_cancel(move || asked.fetch_add(1, Ordering::Relaxed) == 2);

        let service = std::thread::spawn(move || {
            let (client, mut requests) = (listener.accept().unwrap().0, Vec::new());
            while requests.len() < 3 {
                let mut frame = Incoming::new(MOST_BYTES);
                while unless(&[Errno::AGAIN], frame.receive(client.as_fd())).unwrap() != Some(true)
                {
                    std::thread::yield_now();
                }
                requests.push(frame.message::<Request>().unwrap());
                let reply = Reply::Waited { outcome: Waited::TimeUp };
                Outgoing::new(&reply, &[]).unwrap().send(client.as_fd()).unwrap();
            }
            requests
        });
        let (store, key) = (registry.ready().unwrap(), Key::new(FORKS));
        assert!(store.await_close([&key].into_iter(), Duration::from_secs(3600)));
        for request in service.join().unwrap() {
            assert!(matches!(request, Request::Wait { milliseconds: 100 }));
        }
    }
}
