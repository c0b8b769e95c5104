//! Telling an editor's save from a move. Both rename one file over another, but a save's source is a
//! draft that the same process has just made, and a version under the draft's name would be litter.

use std::collections::VecDeque;
use std::path::Path;

use parking_lot::Mutex;

use crate::lower::Inode;

/// A draft that is older than so many files only costs a needless version.
const REMEMBERED: usize = 1024;

#[derive(Default)]
pub struct Saves(Mutex<VecDeque<(Inode, u32)>>);

impl Saves {
    pub fn created(&self, inode: Inode, thread: u32) {
        let mut recent = self.0.lock();
        recent.truncate(REMEMBERED - 1);
        recent.push_front((inode, thread));
    }

    /// A file is a draft only once. Callers in another pid namespace all have the id 0.
    pub fn is_draft(&self, inode: Inode, thread: u32) -> bool {
        let mut recent = self.0.lock();
        let found = recent.iter().position(|it| it.0 == inode).and_then(|at| recent.remove(at));
        drop(recent);
        let is_sibling = |maker| Path::new(&format!("/proc/{thread}/task/{maker}")).exists();
        found.is_some_and(|(_, maker)| thread != 0 && (maker == thread || is_sibling(maker)))
    }
}
