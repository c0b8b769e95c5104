//! Finding the files to export, and their stamps. This is nearly all that an idle fetch costs.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use forkfs::mount::STORE_NAME;
use rustix::fs::{FileType, RawDir};

use super::ignore::Ignores;
use super::read::{Root, is_fork, kind, look, open_dir, refuse_placeholder, unreadable};
use crate::error::{Context, Error, Result, if_present};
use crate::listing::{self, Entry, Stamp, as_path, join, split};
use crate::policy::{Kind, Policy, is_store};

const MOST_THREADS: usize = 8;

pub struct Found {
    pub path: Vec<u8>,
    pub stamp: Option<Stamp>,
}

pub struct Surveyed {
    /// Sorted by path.
    pub found: Vec<Found>,
    /// The stores within the tree. For a fork also those within its base, which it has left out.
    pub stores: Vec<Vec<u8>>,
}

/// A directory to look into. Only those above one that is waiting stay open.
struct Task {
    parent: Arc<OwnedFd>,
    path: Vec<u8>,
    ignores: Arc<Ignores>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Task>,
    running: usize,
    found: Vec<Found>,
    stores: Vec<Vec<u8>>,
    error: Option<Error>,
}

struct Survey<'a> {
    root: &'a Path,
    base: Option<&'a Path>,
    mount: u64,
    policy: &'a Policy,
    known: &'a [Entry],
    queue: Mutex<Queue>,
    news: Condvar,
}

/// What is `known` is found even where it is ignored, as git does with what it tracks. A fork has a `base`.
pub fn survey(
    root: &Root,
    base: Option<&Path>,
    policy: &Policy,
    known: &[Entry],
) -> Result<Surveyed> {
    let (top, root) = (Arc::clone(&root.dir), root.path.as_path());
    let mount = look(&top, b"").cannot("look at", root)?.0.stx_mnt_id;
    let first = Task { parent: top, path: Vec::new(), ignores: Arc::default() };
    let queue = Mutex::new(Queue { waiting: vec![first], ..Queue::default() });
    let survey = Survey { root, base, mount, policy, known, queue, news: Condvar::new() };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS);
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // Fewer threads only take longer.
            std::thread::Builder::new().spawn_scoped(scope, || survey.work()).ok();
        }
        survey.work();
    });
    let Queue { mut found, stores, error, .. } = std::mem::take(&mut *survey.queue());
    found.sort_by(|one, other| one.path.cmp(&other.path));
    error.map_or(Ok(Surveyed { found, stores }), Err)
}

impl Survey<'_> {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        let mut buffer = vec![MaybeUninit::uninit(); 64 << 10];
        loop {
            let is_idle = |queue: &mut Queue| queue.waiting.is_empty() && queue.running > 0;
            let queue = self.news.wait_while(self.queue(), is_idle);
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            let Some(task) = queue.waiting.pop().filter(|_| queue.error.is_none()) else { return };
            queue.running += 1;
            drop(queue);
            let outcome = if_present(self.visit(&task, &mut buffer));
            let mut queue = self.queue();
            match outcome.cannot("read", &self.root.join(as_path(&task.path))) {
                Ok(Some((found, tasks))) => {
                    queue.found.extend(found);
                    queue.waiting.extend(tasks.into_iter().rev());
                }
                Ok(None) => {}
                Err(error) => queue.error = Some(unreadable(error)),
            }
            queue.running -= 1;
            self.news.notify_all();
        }
    }

    fn visit(
        &self,
        task: &Task,
        buffer: &mut [MaybeUninit<u8>],
    ) -> io::Result<(Vec<Found>, Vec<Task>)> {
        let name = if task.path.is_empty() { b"." } else { split(&task.path).1 };
        let dir = Arc::new(open_dir(&task.parent, as_path(name))?);
        // It has copies of private files, at paths that the globs don't match.
        if !task.path.is_empty() && is_fork(&dir)? {
            return Ok(Default::default());
        }
        refuse_placeholder(&dir)?;
        let (mut entries, mut paths) = (RawDir::new(&dir, buffer), Vec::new());
        while let Some(entry) = entries.next() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => paths.push(join(&task.path, name)),
            }
        }
        paths.sort_unstable();
        paths.dedup();
        let has = |name: &[u8]| paths.binary_search(&join(&task.path, name)).is_ok();
        if !task.path.is_empty() {
            // It has versions and forks of private files, and the token of a server.
            if is_store(|name| has(name.as_bytes())) {
                self.queue().stores.push(task.path.clone());
                return Ok(Default::default());
            }
            let store = join(&task.path, STORE_NAME.as_bytes());
            let is_in = |base: &Path| base.join(as_path(&store)).symlink_metadata().is_ok();
            if has(STORE_NAME.as_bytes()) || self.base.is_some_and(is_in) {
                self.queue().stores.push(store);
            }
        }
        let ignores = task.ignores.enter(self.root, &task.path, &dir, has)?;
        let (mut found, mut tasks) = (Vec::with_capacity(paths.len()), Vec::new());
        for path in paths {
            let Some((stat, stamp)) = if_present(look(&dir, split(&path).1))? else { continue };
            let seen_as = match kind(&stat) {
                FileType::Directory => Kind::Directory,
                FileType::Symlink => Kind::Symlink,
                _ => Kind::File,
            };
            match kind(&stat) {
                _ if self.policy.of_entry(&path, seen_as).is_some() => {}
                FileType::Directory if stat.stx_mnt_id == self.mount => {
                    let inner = ignores.for_dir(&path);
                    if self.knows_under(&path) || inner.spares_any_under(&path) {
                        tasks.push(Task { parent: Arc::clone(&dir), path, ignores: inner });
                    }
                }
                FileType::RegularFile | FileType::Symlink
                    if listing::find(self.known, &path).is_some() || ignores.spares(&path) =>
                {
                    found.push(Found { path, stamp });
                }
                _ => {}
            }
        }
        Ok((found, tasks))
    }

    fn knows_under(&self, dir: &[u8]) -> bool {
        let prefix = [dir, b"/"].concat();
        let next = self.known.get(self.known.partition_point(|entry| entry.path < prefix));
        next.is_some_and(|entry| entry.path.starts_with(&prefix))
    }
}
