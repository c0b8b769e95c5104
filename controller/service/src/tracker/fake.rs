//! A kernel that believes whatever a test tells it of who holds what.

use std::collections::{HashMap, HashSet};
use std::io::{self, Read, Write};
use std::mem::take;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Condvar, Mutex, MutexGuard};

use forkfs_proto::Gated;

use super::hooks::{Hooks, Opener};
use crate::lock;

pub struct Fake {
    state: Mutex<State>,
    asked: Condvar,
    bell: (UnixStream, UnixStream),
}

/// By inode number.
#[derive(Default)]
pub struct State {
    pub watched: HashSet<u64>,
    pub settled: HashSet<u64>,
    pub gated: HashSet<u64>,
    pub openers: HashMap<u64, Vec<Opener>>,
    pub ended: Vec<u64>,
    /// How often holders were asked for.
    pub looks: usize,
}

impl Fake {
    pub fn new() -> Self {
        let bell = UnixStream::pair().unwrap();
        bell.1.set_nonblocking(true).unwrap();
        Self { state: Mutex::default(), asked: Condvar::new(), bell }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn await_looks(&self, looks: usize) {
        drop(self.asked.wait_while(self.state(), |state| state.looks < looks));
    }

    /// Reports a last close.
    pub fn ring(&self) {
        (&self.bell.0).write_all(&[0]).unwrap();
    }
}

pub fn inode(file: impl AsFd) -> u64 {
    rustix::fs::fstat(file).unwrap().st_ino
}

impl Hooks for Fake {
    type Inode = u64;
    type Gate = u64;

    fn watch(&self, file: BorrowedFd<'_>) -> io::Result<u64> {
        self.state().watched.insert(inode(file));
        Ok(inode(file))
    }

    fn unwatch(&self, inode: u64) {
        self.state().watched.remove(&inode);
    }

    fn settle(&self) -> io::Result<()> {
        let mut state = self.state();
        state.settled = state.watched.clone();
        Ok(())
    }

    fn holders(&self, file: BorrowedFd<'_>) -> io::Result<Option<Vec<Opener>>> {
        let (mut state, inode) = (self.state(), inode(file));
        state.looks += 1;
        self.asked.notify_all();
        let is_known = state.watched.contains(&inode) && state.settled.contains(&inode);
        Ok(is_known.then(|| state.openers.get(&inode).cloned().unwrap_or_default()))
    }

    fn gate_support(&self) -> Result<(), &str> {
        Ok(())
    }

    fn gate(&self, [file, ..]: [BorrowedFd<'_>; 3]) -> io::Result<(Option<u64>, Gated)> {
        self.state().gated.insert(inode(file));
        Ok((Some(inode(file)), Gated { gated: true, ..Gated::default() }))
    }

    fn ungate(&self, gate: u64) {
        self.state().gated.remove(&gate);
    }

    fn readiness(&self) -> BorrowedFd<'_> {
        self.bell.1.as_fd()
    }

    fn drain(&self) -> io::Result<(bool, Vec<u64>)> {
        let rang = (&self.bell.1).read(&mut [0; 64]).is_ok();
        Ok((rang, take(&mut self.state().ended)))
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}
