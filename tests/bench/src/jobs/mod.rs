//! The workloads, one a file or folder.

mod big_store;
mod busy;
mod commit;
mod file_by_file;
mod git_fetch;
mod instant;
mod lazy_run;
mod memory;
mod mount;
mod recovery;
mod transaction;
mod tree_commit;
mod tree_discard;
mod tree_fork;

use crate::Result;
use crate::figure::Figure;
use crate::site::Site;
use crate::volume::Filesystem;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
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
    /// A lazy fork from a template, against `cp -a` and `branchfs create`
    LazyTemplate,
    /// Second and later lazy forks of a live base, against `cp -a`
    LazyLive,

    /// Discarding a lazy fork, against `rm -rf`
    LazyDiscard,
    /// `commit` of 10 changes from a lazy fork, against `git status`
    LazyCommit,
    /// `find` and `grep -r` in a lazy fork, against overlayfs and fuse-overlayfs
    LazyRead,
    /// The disk and the processes that 100 live forks take
    LazyMany,
    /// The peak memory of a fork from a template
    LazyMemory,
    /// A snapshot of a subvolume, against `cp -a`; on btrfs only
    Snapshot,
    /// `run --method lazy` as an ordinary user, against `cp -a`
    LazyRun,
    /// `find` and `grep -r` in a mount, against fuse-overlayfs, and its memory
    MountWalk,
    /// Sequential reads and writes in a mount, against the lower directory
    MountStream,
    /// Keeping a version among 100,000 entries, against 10
    MountVersion,
    /// A checkout that is filled on demand, against `git worktree add`
    MountGit,
    /// `git fetch` from an unchanged tree, against `git status`
    GitFetch,
}

impl Job {
    /// Those of `rows` that apply to `filesystem`, in groups that each get a volume.
    pub fn batches(rows: &[Self], filesystem: Filesystem) -> Vec<Vec<Self>> {
        let mut rows = rows.to_vec();
        rows.retain(|row| *row != Self::Snapshot || filesystem == Filesystem::Btrfs);
        rows.sort();
        rows.dedup();
        rows.chunk_by(|a, b| a.shares_tree() && b.shares_tree()).map(Vec::from).collect()
    }

    /// Measures one of [`Self::batches`].
    pub fn run(batch: &[Self], site: &Site) -> Result<Vec<Figure>> {
        match batch[0] {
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
            Self::LazyTemplate
            | Self::LazyLive
            | Self::Snapshot
            | Self::LazyDiscard
            | Self::LazyCommit
            | Self::LazyRead
            | Self::LazyMany
            | Self::LazyMemory => instant::run(site, batch),
            Self::LazyRun => lazy_run::run(site),
            Self::MountWalk => mount::walking(site),
            Self::MountStream => mount::streaming(site),
            Self::MountVersion => mount::versioning(site),
            Self::MountGit => mount::checkout(site),
            Self::GitFetch => git_fetch::run(site),
        }
    }

    fn shares_tree(self) -> bool {
        (Self::LazyTemplate..=Self::LazyMemory).contains(&self)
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
            // Internal templates come on top.
            _ if self >= Self::LazyTemplate => 10 << 30,
            _ => 4 << 30,
        }
    }
}
