//! The registries that stay open between calls, and what `fork(2)` does to them.
//!
//! SQLite notes in the process's memory which locks it has. A child inherits the notes and not the
//! locks, so even a connection that it opened itself would run unlocked. No registry may be open at a
//! `fork(2)`: it waits for the calls under way, and closes the idle registries.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use forkfs::{ForkRegistry, Result};

use crate::{Call, Request};

/// Each takes four descriptors.
const MOST_IDLE: usize = 8;

/// An older registry is opened again, which takes in changes to the config files. Closing one empties
/// its log, and flushes are slower while that grows back.
const LIFETIME: Duration = Duration::from_secs(60);

static POOL: Mutex<Pool> = Mutex::new(Pool { idle: Vec::new(), visits: 0 });
static CHANGED: Condvar = Condvar::new();
/// How many threads are about to fork. It changes only under the pool's lock.
static FORKING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The pool's lock, from before a `fork(2)` until after it.
    static HELD: RefCell<Option<MutexGuard<'static, Pool>>> = const { RefCell::new(None) };
}

struct Pool {
    idle: Vec<Open>,
    visits: usize,
}

pub struct Open {
    pub registry: ForkRegistry,
    no_sync: bool,
    since: Instant,
}

/// The right to use the engine. Registries must be given back or dropped before it ends.
pub struct Visit(());

fn lock() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

fn lock_when(ready: impl Fn(&Pool) -> bool) -> MutexGuard<'static, Pool> {
    CHANGED.wait_while(lock(), |pool| !ready(pool)).unwrap_or_else(PoisonError::into_inner)
}

impl Visit {
    pub fn begin() -> Self {
        lock_when(|_| !is_forking()).visits += 1;
        // The default hook prints. Each binding has its own copy of the standard library, so no other
        // Rust code is affected. Inside a visit, no `fork(2)` can catch this half done.
        static SILENCE: Once = Once::new();
        SILENCE.call_once(|| std::panic::set_hook(Box::new(|_| {})));
        Self(())
    }

    /// The request's store, unless it has none and is not one to make it.
    pub fn open(&self, request: &Request) -> Result<Option<Open>> {
        self.close(|open| open.since.elapsed() > LIFETIME);
        let (options, places) = (request.options(), request.places());
        let store = match request.call {
            Call::Init | Call::Fork => options.find_or_place(places).map(Some),
            _ => options.find(places),
        };
        let Some(store) = store? else { return Ok(None) };
        let fits =
            |it: &mut Open| it.no_sync == request.no_sync && it.registry.store_path() == store;
        let idle = lock().idle.extract_if(.., fits).next();
        if let Some(open) = idle.filter(|open| open.registry.is_in_place()) {
            return Ok(Some(open));
        }
        let registry = match request.call {
            Call::Init => Some(options.create(places)?),
            Call::Fork => Some(options.create_to_fork(places)?),
            _ => options.open(places)?,
        };
        let (no_sync, since) = (request.no_sync, Instant::now());
        Ok(registry.map(|registry| Open { registry, no_sync, since }))
    }

    pub fn give_back(&self, open: Open) {
        let mut pool = lock();
        pool.idle.push(open);
        let oldest = (pool.idle.len() > MOST_IDLE).then(|| pool.idle.remove(0));
        // Closing may flush, which other calls need not wait for.
        drop(pool);
        drop(oldest);
    }

    pub fn close(&self, which: impl Fn(&Open) -> bool) {
        let closing: Vec<_> = lock().idle.extract_if(.., |open| which(open)).collect();
        drop(closing);
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let mut pool = lock();
        pool.visits -= 1;
        if is_forking() {
            CHANGED.notify_all();
        }
    }
}

/// Whether a `fork(2)` is waiting for the visits to end.
pub fn is_forking() -> bool {
    FORKING.load(Ordering::Relaxed) > 0
}

pub extern "C" fn before_fork() {
    if HELD.try_with(|held| held.borrow().is_some()).unwrap_or(false) {
        return;
    }
    let pool = lock();
    FORKING.fetch_add(1, Ordering::Relaxed);
    drop(pool);
    let mut pool = lock_when(|pool| pool.visits == 0);
    pool.idle.clear();
    FORKING.fetch_sub(1, Ordering::Relaxed);
    // A thread that forks as it ends has no place for the lock, and lets go of it here.
    HELD.try_with(|held| held.replace(Some(pool))).ok();
}

pub extern "C" fn after_fork_in_parent() {
    HELD.try_with(RefCell::take).ok();
    CHANGED.notify_all();
}

pub extern "C" fn after_fork_in_child() {
    FORKING.store(0, Ordering::Relaxed);
    HELD.try_with(RefCell::take).ok();
    // Otherwise siblings would draw the same tokens, and retry in step.
    let seed = fastrand::Rng::new().u64(..) ^ u64::from(std::process::id());
    fastrand::seed(seed);
}
