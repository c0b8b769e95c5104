//! What the tracker needs of the kernel. Tests put a fake in its place.

use std::hash::Hash;
use std::io;
use std::os::fd::BorrowedFd;

use forkfs_proto::{Gated, Holder};

/// The calls of [`Kernel`](crate::kernel::Kernel), which documents them.
pub trait Hooks: Send + Sync + 'static {
    type Inode: Copy + Eq + Hash + Send;
    type Gate: Copy + Eq + Hash + Send;

    fn watch(&self, file: BorrowedFd<'_>) -> io::Result<Self::Inode>;
    fn unwatch(&self, inode: Self::Inode);
    fn settle(&self) -> io::Result<()>;
    fn holders(&self, file: BorrowedFd<'_>) -> io::Result<Option<Vec<Opener>>>;
    fn gate_support(&self) -> Result<(), &str>;
    fn gate(&self, triple: [BorrowedFd<'_>; 3]) -> io::Result<(Option<Self::Gate>, Gated)>;
    fn ungate(&self, gate: Self::Gate);
    fn readiness(&self) -> BorrowedFd<'_>;
    /// Whether a watched file had its last close, and the watches that have ended.
    fn drain(&self) -> io::Result<(bool, Vec<Self::Inode>)>;
    fn counters(&self) -> Vec<(&'static str, u64)>;
}

/// A holder as the kernel knows it: with its pid in the initial namespace, and that process's start.
#[derive(Clone)]
pub struct Opener {
    pub holder: Holder,
    pub started: u64,
}
