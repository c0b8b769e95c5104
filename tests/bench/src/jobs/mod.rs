//! The workloads, one a file.

mod big_store;
mod busy;
mod commit;
mod file_by_file;
mod memory;
mod recovery;
mod transaction;
mod tree_commit;
mod tree_discard;
mod tree_fork;

use crate::Result;
use crate::figure::Figure;
use crate::site::Site;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Job {
    /// One durable commit through the library, against the replace floor
    Commit,
    /// Fork, edit and commit, file by file, against the plain protocol
    FileByFile,
    /// The same without flushes, for 10,000 files
    NoSync,
    /// 10,000 files as one transaction, against the plain protocol, the batch floor and fstx
    Transaction,
    /// Refusing a busy file, against a durable commit
    Busy,
    /// Recovering 1,000 interrupted paths, against committing them
    Recovery,
    /// Commands in a store with 100,000 versions, against an empty store
    BigStore,
    /// The command's peak memory
    Memory,
    /// Forking a tree, against `cp -a`
    TreeFork,
    /// Forking a repository, against `git worktree add`
    TreeWorktree,
    /// `diff` and `commit` of 10 changes in a tree, against `find`
    TreeCommit,
    /// `commit` of 10,000 changes in a tree, against `find` and the batch floor
    TreeBulk,
    /// Discarding a tree, against `rm -rf`
    TreeDiscard,
    /// The command's peak memory on a tree
    TreeMemory,
}

impl Job {
    pub fn run(self, site: &Site) -> Result<Vec<Figure>> {
        match self {
            Self::Commit => commit::run(site),
            Self::FileByFile => file_by_file::durable(site),
            Self::NoSync => file_by_file::without_flushes(site),
            Self::Transaction => transaction::run(site),
            Self::Busy => busy::run(site),
            Self::Recovery => recovery::run(site),
            Self::BigStore => big_store::run(site),
            Self::Memory => memory::run(site),
            Self::TreeFork => tree_fork::against_cp(site),
            Self::TreeWorktree => tree_fork::against_worktree(site),
            Self::TreeCommit => tree_commit::few_changes(site),
            Self::TreeBulk => tree_commit::many_changes(site),
            Self::TreeDiscard => tree_discard::run(site),
            Self::TreeMemory => memory::on_a_tree(site),
        }
    }

    /// The size of its volume at scale 1. A tree needs room for itself, a copy and their history.
    pub fn volume_bytes(self) -> u64 {
        match self {
            Self::TreeFork
            | Self::TreeWorktree
            | Self::TreeCommit
            | Self::TreeBulk
            | Self::TreeDiscard
            | Self::TreeMemory => 6 << 30,
            _ => 4 << 30,
        }
    }
}
