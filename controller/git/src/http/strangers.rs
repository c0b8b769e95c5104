//! The connections that have not shown the token yet.
//!
//! Every connection is accepted at once, and the oldest of these makes room for it. A client sends its
//! request right away, so no number of idle or slow ones keeps it out.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::task::AbortHandle;

const MOST_STRANGERS: usize = 256;

/// Their tasks, by the order of their arrival.
#[derive(Default)]
pub struct Strangers(Mutex<BTreeMap<u64, AbortHandle>>);

impl Strangers {
    pub fn add(&self, number: u64, task: AbortHandle) {
        if self.tasks().len() >= MOST_STRANGERS {
            self.drop_oldest();
        }
        self.tasks().insert(number, task);
    }

    /// For one that has shown the token, or has ended.
    pub fn remove(&self, number: u64) {
        self.tasks().remove(&number);
    }

    /// False if there is none.
    pub fn drop_oldest(&self) -> bool {
        self.tasks().pop_first().inspect(|(_, task)| task.abort()).is_some()
    }

    fn tasks(&self) -> MutexGuard<'_, BTreeMap<u64, AbortHandle>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
