//! What has happened since the start, for `forkfs daemon status`.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add_one(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

#[derive(Default)]
pub struct Counters {
    pub connections: Count,
    pub requests: Count,
    pub refusals: Count,
    pub dropped_clients: Count,
    pub waits: Count,
    pub commands: Count,
    pub recoveries: Count,
    pub collections: Count,
    pub failed_chores: Count,
}

impl Counters {
    pub fn read(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let all = [
            ("connections", &self.connections),
            ("requests", &self.requests),
            ("refusals", &self.refusals),
            ("dropped_clients", &self.dropped_clients),
            ("waits", &self.waits),
            ("commands", &self.commands),
            ("recoveries", &self.recoveries),
            ("collections", &self.collections),
            ("failed_chores", &self.failed_chores),
        ];
        all.into_iter().map(|(name, count)| (name, count.0.load(Ordering::Relaxed)))
    }
}
