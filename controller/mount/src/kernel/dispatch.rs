//! Reading upcalls. One thread does nothing else, since reading is its sign of life to the module.
//!
//! An upcall may wait for a provider, or for another that has yet to be read. So each gets a thread at
//! once, and none queues behind another.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use forkfs_proto::module::{OP_END, REQUEST_MAX, Request};
use parking_lot::{Condvar, Mutex};
use rustix::io::Errno;

use super::Controller;
use super::upcalls::{Begun, Upcall};
use crate::error::is;

/// How long a thread waits for more work.
const IDLE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Threads {
    /// With how many threads wait, beyond one for each job.
    jobs: Mutex<(Vec<Job>, usize)>,
    posted: Condvar,
}

impl Threads {
    fn run(self: &Arc<Self>, job: Job) -> io::Result<()> {
        let mut jobs = self.jobs.lock();
        if jobs.1 > 0 {
            jobs.1 -= 1;
        } else {
            let threads = Arc::clone(self);
            std::thread::Builder::new().spawn(move || threads.work())?;
        }
        jobs.0.push(job);
        self.posted.notify_one();
        Ok(())
    }

    fn work(&self) {
        let mut jobs = self.jobs.lock();
        loop {
            self.posted.wait_while_for(&mut jobs, |jobs| jobs.0.is_empty(), IDLE);
            let Some(job) = jobs.0.pop() else {
                jobs.1 -= 1;
                return;
            };
            drop(jobs);
            job();
            jobs = self.jobs.lock();
            jobs.1 += 1;
        }
    }
}

/// The files that have been closed, and whose versions are still being looked at.
#[derive(Default)]
pub struct Closings {
    ids: Mutex<BTreeSet<u64>>,
    ended: Condvar,
}

impl Closings {
    /// Nobody waits for a file to be closed here, so whoever depends on that must.
    pub fn wait(&self) {
        let mut ids = self.ids.lock();
        let earlier = ids.clone();
        self.ended.wait_while(&mut ids, |ids| !ids.is_disjoint(&earlier));
    }
}

/// Until the mount is gone.
pub fn run(controller: &Arc<Controller>) -> io::Result<()> {
    let (threads, mut buffer) = (Arc::<Threads>::default(), vec![0; REQUEST_MAX as usize]);
    // Closes the files for which no thread can be made. That can't be refused, and may have to wait.
    let ((reserve, left_over), shared) = (mpsc::channel(), Arc::clone(controller));
    std::thread::Builder::new()
        .spawn(move || left_over.iter().for_each(|id| close(&shared, id)))?;
    loop {
        let length = match (&controller.device).read(&mut buffer) {
            Err(cause) if is(&cause, &[Errno::AGAIN, Errno::INTR]) => continue,
            Err(cause) if is(&cause, &[Errno::NODEV]) => break,
            length => length?,
        };
        let (request, paths) = Request::parse(&buffer[..length])
            .ok_or_else(|| io::Error::other("an upcall is malformed"))?;
        if request.op == OP_END {
            if end(controller, &threads, request).is_err() {
                reserve.send(request.id).map_err(io::Error::other)?;
            }
            continue;
        }
        let (upcall, shared) = (Upcall::new(request, paths), Arc::clone(controller));
        let serve = move || {
            if catch_unwind(AssertUnwindSafe(|| shared.serve(&upcall))).is_err() {
                shared.refuse(request.id, &Errno::IO.into());
            }
        };
        if let Err(cause) = threads.run(Box::new(serve)) {
            controller.refuse(request.id, &cause);
        }
    }
    controller.closings.wait();
    Ok(())
}

/// Fails if a file is to be closed, and there is no thread for that.
fn end(
    controller: &Arc<Controller>,
    threads: &Arc<Threads>,
    Request { id, value, .. }: Request,
) -> io::Result<()> {
    let mut begun = controller.begun.lock();
    match begun.get(&id) {
        Some(Begun::Writing(_)) => {
            drop(begun);
            controller.closings.ids.lock().insert(id);
            let shared = Arc::clone(controller);
            threads.run(Box::new(move || close(&shared, id)))?;
        }
        Some(Begun::Naming(waiter)) => {
            waiter.send(value).ok();
            begun.remove(&id);
        }
        None => tracing::warn!(id, "the module ended a change that had not begun"),
    }
    Ok(())
}

fn close(controller: &Controller, id: u64) {
    // A provider is told of it, and one that panics must not leave others waiting.
    catch_unwind(AssertUnwindSafe(|| controller.end_writing(id))).ok();
    controller.closings.ids.lock().remove(&id);
    controller.closings.ended.notify_all();
}
