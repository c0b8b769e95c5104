//! What the store remembers. These types are its format: they are encoded with postcard, by
//! position, so a field is never added, removed or moved without a new format version.

use serde::{Deserialize, Serialize};

use super::layout::OperationId;
use crate::file::content::Digest;
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::git::Update;
use crate::key::Key;
use crate::notice::NoticeKind;
use crate::sys::fd::Fd;
use crate::sys::identity::Identity;
use crate::sys::stat::{Nanos, Stat};

/// How a fork was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Method {
    /// Its data was copied.
    Copy,
    /// It shares its blocks with the base until either is written.
    Reflink,
    /// It is a btrfs snapshot.
    Snapshot,
    /// It is an overlay on a frozen template, and a file is copied when it is first written to.
    Lazy,
}

impl Method {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Copy => "copy",
            Self::Reflink => "reflink",
            Self::Snapshot => "snapshot",
            Self::Lazy => "lazy",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForkRecord {
    pub name: String,
    pub base: Key,
    pub file: Key,
    /// The fork of the same base that this one was made from, and commits into.
    pub parent: Option<String>,
    /// The pack that holds its ancestor. It also dates the fork.
    pub pack: OperationId,
    pub origin: Origin,
    pub template: bool,
    /// For a tree: why it has its method.
    pub why: Option<String>,
    pub backing: Option<Box<Backing>>,
}

/// What a snapshot or a lazy fork rests on. Its manifest has only what differs from that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backing {
    pub frozen: Frozen,
    /// `None` for a snapshot.
    pub overlay: Option<Overlay>,
}

/// A tree as it once was: layers, or one snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frozen {
    /// The top one first.
    pub layers: Vec<OperationId>,
    /// A layer above them all, with the git directories.
    pub git: Option<OperationId>,
    /// The boot in which some of it was written and not flushed.
    pub unflushed_in: Option<String>,
}

impl Frozen {
    /// The top one first.
    pub fn all(&self) -> impl Iterator<Item = OperationId> {
        self.git.into_iter().chain(self.layers.iter().copied())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overlay {
    pub dir: Key,
    /// The kernel's marks in it are `trusted.` attributes, and not `user.` ones.
    pub trusted: bool,
}

/// What later forks of one source start from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InternalTemplate {
    pub frozen: Frozen,
    /// Of the source's listing, and of that of its git directories. `None` matches nothing.
    pub signatures: [Option<Digest>; 2],
    /// The pack of the template that was the source. While it has that, it is not looked at again.
    pub promoted: Option<OperationId>,
    pub repositories: Vec<Key>,
    /// What every fork of it is told.
    pub remarks: Vec<Remark>,
}

/// A notice that outlasts a move of the project.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    pub kind: NoticeKind,
    /// From the root of the tree.
    pub path: Key,
    /// What follows the path in the message.
    pub rest: String,
}

impl ForkRecord {
    pub fn overlay(&self) -> Option<&Overlay> {
        self.backing.as_ref()?.overlay.as_ref()
    }

    pub fn is_tree(&self) -> bool {
        self.origin.ancestor.state.kind == Kind::Directory
    }
}

/// Both sides at fork time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub method: Method,
    pub ancestor: ObservedFile,
    /// Where the ancestor's content starts in the pack, if it is there.
    pub offset: Option<u64>,
    /// The fork's file as it was made. Its content was the ancestor's; its metadata may have fallen
    /// short of the ancestor's.
    pub stamp: StatSignature,
    pub meta: Meta,
    pub identity: Identity,
    /// It was kept after a merge, so the base differs from the ancestor by nobody's mistake.
    pub merged: bool,
}

impl Origin {
    /// For `file`, which has just been made from `ancestor` and given `meta`.
    pub fn made(
        method: Method,
        ancestor: ObservedFile,
        meta: Meta,
        file: &Fd,
    ) -> std::io::Result<Self> {
        let stat = file.stat()?;
        Ok(Self {
            method,
            ancestor,
            offset: None,
            stamp: StatSignature::of(&stat),
            meta,
            identity: Identity::of(file, &stat)?,
            merged: false,
        })
    }

    /// Whether a file of the source still has the ancestor. In a lazy parent that is the same file
    /// of the same layer as the fork's.
    pub fn proves_source_unchanged(&self, stat: &Stat) -> bool {
        let same_file = self.method != Method::Snapshot && self.stamp.matches(stat);
        same_file || self.ancestor.stamp.proves_unchanged(stat)
    }

    pub fn pristine(&self) -> ObservedFile {
        ObservedFile {
            stamp: self.stamp,
            state: State { meta: self.meta.clone(), ..self.ancestor.state },
        }
    }
}

/// One path of a commit. Its staging file is named by the commit's operation id and the entry's
/// index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub target: Key,
    pub action: Action,
    pub fork: Option<Consumed>,
    /// The directory of its staging file, if that is not in the store.
    pub staging_dir: Option<Key>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// The target is already as it should be.
    Nothing,
    /// The staging file holds the new file, and after the exchange the old one.
    Replace { before: ObservedFile, after: Staged },
    /// The staging file holds the new file, and afterwards is gone.
    Add { after: Staged },
    /// The staging file is free, and afterwards holds the old file.
    Remove { before: ObservedFile },
    /// The staging file holds a copy of the old content throughout, and `<name>.new` the new
    /// content.
    Rewrite { before: ObservedFile, after: State, mtime: Nanos },
    /// A directory stays, and gets other metadata or is opened up for a moment.
    SetMetadata { before: ObservedFile, after: State },
    /// The target is a `.git`, whose refs and index are updated once the commit has ended. With
    /// the fork's work tree, unless it is an undo.
    Git(Box<Update>, Option<Key>),
    /// The target is the root of the tree that is being committed.
    Tree(Box<TreeEnd>),
}

/// What becomes of a tree when its commit ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TreeEnd {
    /// It stays, with this record.
    Stays(Box<ForkRecord>),
    Goes(Retired),
}

/// A committed tree that may still hold late writes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retired {
    pub dir: Key,
    /// The root that it was committed into.
    pub target: Key,
    /// The commit saw every change that has an earlier ctime.
    pub scanned: Nanos,
    /// Files that were not committed, and are to become versions. Sorted.
    pub set_aside: Vec<Key>,
    /// It has been searched once, so files may have been taken out of it.
    pub searched: bool,
    /// With an overlay, `dir` is only its mount point.
    pub backing: Option<Box<Backing>>,
    /// The versions that were in its staging directory, sorted by their places in the tree.
    pub in_fork: Vec<VersionInFork>,
}

impl Retired {
    pub fn overlay(&self) -> Option<&Overlay> {
        self.backing.as_ref()?.overlay.as_ref()
    }

    /// The directory with the files that may have been written to.
    pub fn root(&self) -> Key {
        self.overlay().map_or_else(|| self.dir.clone(), Overlay::upper)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionInFork {
    /// This and `path` are from the root of the tree.
    pub file: Key,
    pub path: Key,
    pub late: bool,
    pub digest: Digest,
}

impl Action {
    pub fn before(&self) -> Option<&ObservedFile> {
        match self {
            Self::Replace { before, .. }
            | Self::Remove { before }
            | Self::Rewrite { before, .. }
            | Self::SetMetadata { before, .. } => Some(before),
            Self::Nothing | Self::Add { .. } | Self::Git(..) | Self::Tree(_) => None,
        }
    }

    pub fn after(&self) -> Option<&State> {
        match self {
            Self::Replace { after, .. } | Self::Add { after } => Some(&after.state),
            Self::Rewrite { after, .. } | Self::SetMetadata { after, .. } => Some(after),
            Self::Nothing | Self::Remove { .. } | Self::Git(..) | Self::Tree(_) => None,
        }
    }

    pub fn changes_anything(&self) -> bool {
        !matches!(self, Self::Nothing | Self::Tree(_))
    }

    pub fn is_on_directory(&self) -> bool {
        self.before()
            .map(|seen| &seen.state)
            .or(self.after())
            .is_some_and(|state| state.kind == Kind::Directory)
    }

    /// What it leaves in its staging file as a version.
    pub fn displaced(&self) -> Option<&ObservedFile> {
        self.before().filter(|_| !self.is_on_directory())
    }

    /// Whether it renames a file, a symlink or a FIFO between its staging file and its target.
    pub fn moves_a_file(&self) -> bool {
        matches!(self, Self::Replace { .. } | Self::Add { .. } | Self::Remove { .. })
            && !self.is_on_directory()
    }

    /// Whether the store can't show that it was done. A commit with such an action counts as applied
    /// only once its end is durably journalled.
    pub fn leaves_no_evidence(&self) -> bool {
        matches!(self, Self::Rewrite { .. }) || self.is_on_directory()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged {
    pub identity: Identity,
    pub state: State,
}

/// The fork that an entry came from, as the commit saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consumed {
    pub base: Key,
    pub file: Key,
    pub pack: OperationId,
    pub seen: ObservedFile,
}

/// Enough of a kept file to tell whether anyone has written to it since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub size: u64,
    pub mtime: Nanos,
    pub digest: Digest,
}

impl Fingerprint {
    pub fn of(seen: &ObservedFile) -> Self {
        Self { size: seen.state.size, mtime: seen.stamp.mtime, digest: seen.state.digest }
    }
}

/// What made a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CommitKind {
    /// Forks were committed.
    Commit,
    /// Another commit was reversed.
    Undo,
    /// A version was made the live file.
    Restore,
}

impl CommitKind {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Undo => "undo",
            Self::Restore => "restore",
        }
    }
}

/// What a commit is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purpose {
    pub kind: CommitKind,
    /// The name of its forks.
    pub name: Option<String>,
    pub keeps_forks: bool,
    pub undoes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitState {
    /// The disk says how far it got.
    Pending = 0,
    /// It has failed, however far it got.
    Aborting = 1,
    Done = 2,
    RolledBack = 3,
}

#[derive(Clone, Debug)]
pub struct CommitRecord {
    pub id: u64,
    pub operation_id: OperationId,
    pub purpose: Purpose,
    pub state: CommitState,
    /// When it ended; until then, when it began.
    pub time: Nanos,
    /// How many paths it changes.
    pub changes: usize,
    pub undone_by: Option<u64>,
    /// The store's `locks` file. If that is another inode now, the store has been copied, and no
    /// identity in the entries means anything.
    pub home: Identity,
}

/// What is left to do about one batch of a commit that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Watch {
    /// It has spent files: committed forks, or staged files that were rolled back.
    AwaitsCleanup = 0,
    /// A cleanup found a spent or displaced file that someone may still write to.
    Reachable = 1,
    Settled = 2,
}

#[derive(Clone, Debug)]
pub struct Batch {
    pub commit: u64,
    /// The index of its first entry in the commit.
    pub first: usize,
    pub entries: Vec<Entry>,
}

impl Batch {
    /// Narrowed to the entry that has `index` in the commit.
    pub fn only(self, index: usize) -> Option<Self> {
        let entry = self.entries.into_iter().nth(index.checked_sub(self.first)?)?;
        Some(Self { commit: self.commit, first: index, entries: vec![entry] })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// It goes when the undo window ends.
    Window = 0,
    /// The window has ended, and the directory's limit keeps it.
    Limit = 1,
    /// It holds a write that no live file has, and only `purge` removes it.
    Late = 2,
    /// A rebuild found it, and nobody knows whether it was late. Only `purge` removes it.
    Found = 3,
}

#[derive(Clone, Debug)]
pub struct VersionRecord {
    pub path: Key,
    /// Given by the registry when the version is added.
    pub number: u64,
    pub file: Key,
    /// The commit that left it, and the index of its entry there.
    pub source: Option<(u64, usize)>,
    pub kept: Nanos,
    pub retention: Retention,
    pub fingerprint: Fingerprint,
}

impl VersionRecord {
    /// One that is kept now, and by no commit.
    pub fn new(path: Key, file: Key, retention: Retention, seen: &ObservedFile) -> Self {
        let (kept, fingerprint) = (crate::sys::stat::now(), Fingerprint::of(seen));
        Self { path, number: 0, file, source: None, kept, retention, fingerprint }
    }
}
