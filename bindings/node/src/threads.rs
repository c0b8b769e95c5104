//! The threads that calls run on. libuv's pool has only four, which `fs` and `dns` need too.
//!
//! There are as many as there have been calls at once, and `lanes.ts` bounds that.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, thread};

static IDLE: Mutex<Vec<Thread>> = Mutex::new(Vec::new());

pub struct Thread(Sender<Box<dyn FnOnce() + Send>>);

fn idle() -> MutexGuard<'static, Vec<Thread>> {
    IDLE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An idle thread, or a new one.
pub fn hire() -> io::Result<Thread> {
    if let Some(thread) = idle().pop() {
        return Ok(thread);
    }
    let (sender, jobs) = channel();
    let thread = Thread(sender);
    thread::Builder::new()
        .name("forkfs".into())
        .spawn(|| jobs.into_iter().for_each(|job| job()))?;
    Ok(thread)
}

impl Thread {
    /// It is idle again before `then` runs, so that the call which follows finds it.
    pub fn run<T>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) {
        let sender = self.0.clone();
        let job = move || {
            let result = work();
            idle().push(self);
            then(result);
        };
        sender.send(Box::new(job)).expect("a thread lives as long as its sender");
    }
}
