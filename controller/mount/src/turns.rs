//! A lock for each key, which exists only while it is held.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

pub struct Turns<K> {
    taken: Mutex<BTreeSet<K>>,
    freed: Condvar,
}

pub struct Turn<'t, K: Ord> {
    turns: &'t Turns<K>,
    keys: Vec<K>,
}

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self { taken: Mutex::default(), freed: Condvar::new() }
    }
}

impl<K: Ord + Clone> Turns<K> {
    /// Takes them all at once, so that two callers can't wait for each other.
    pub fn take(&self, keys: Vec<K>) -> Turn<'_, K> {
        let mut taken = self.taken.lock();
        self.freed.wait_while(&mut taken, |taken| keys.iter().any(|key| taken.contains(key)));
        taken.extend(keys.iter().cloned());
        Turn { turns: self, keys }
    }
}

impl<K: Ord> Drop for Turn<'_, K> {
    fn drop(&mut self) {
        self.turns.taken.lock().retain(|key| !self.keys.contains(key));
        self.turns.freed.notify_all();
    }
}
