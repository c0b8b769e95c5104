//! What a fork changed, as a patch in git's format.

mod binary;
mod text;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::error::{Error, Problem, Result};
use crate::file::content::{self, LARGEST_TEXT, is_text};
use crate::file::state::State;
use crate::fork::ancestor;
use crate::fork::edit::Edit;
use crate::fork::select::Selected;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::anchor_of;

/// The change to one file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileDiff {
    /// The base.
    pub path: PathBuf,
    /// The base as the patch names it: from the store's parent directory.
    pub name: PathBuf,
    /// What was done to it.
    pub status: DiffStatus,
    /// Lines added.
    pub insertions: usize,
    /// Lines removed.
    pub deletions: usize,
    /// Whether it is not text, or too large to be read as text.
    pub binary: bool,
    /// What `git apply` takes. It is empty for a change that git can't express, such as an owner.
    pub patch: Vec<u8>,
}

/// What was done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiffStatus {
    /// Its content or metadata changed.
    Modified,
    /// It is gone.
    Deleted,
}

impl DiffStatus {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Modified => "modified",
            Self::Deleted => "deleted",
        }
    }
}

pub fn diff(store: &Store, forks: &[Selected]) -> Result<Vec<FileDiff>> {
    let diffs = store.each(Phase::Compare, forks, |worker, _, fork| diff_one(worker, fork))?;
    Ok(diffs.into_iter().flatten().collect())
}

fn diff_one(worker: &Worker, selected: &Selected) -> Result<Option<FileDiff>> {
    let (fork, old) = (&selected.fork, &selected.fork.origin.ancestor.state);
    let open = worker.open(&fork.file)?;
    let new =
        open.as_ref().map(|open| Edit::of(worker, fork, open)).transpose()?.map(|edit| edit.state);
    if new.as_ref() == Some(old) {
        return Ok(None);
    }
    let name = anchor_of(fork.base.as_bytes()).1;
    let mut diff = FileDiff {
        path: worker.path(&fork.base),
        name: std::ffi::OsStr::from_bytes(name).into(),
        status: if new.is_some() { DiffStatus::Modified } else { DiffStatus::Deleted },
        insertions: 0,
        deletions: 0,
        binary: false,
        patch: Vec::new(),
    };
    let mut header = Header::new(name, old, new.as_ref());
    if new.as_ref().is_some_and(|new| new.digest == old.digest) {
        diff.patch = if header.modes.is_empty() { Vec::new() } else { header.start() };
    } else if old.size.max(new.as_ref().map_or(0, |new| new.size)) > LARGEST_TEXT {
        diff.binary = true;
        diff.patch =
            [header.start(), header.line(b"Binary files ", b" and ", b" differ\n")].concat();
    } else {
        let before = ancestor::read(worker, selected)?.ok_or_else(|| {
            let problem = Problem::about(
                &diff.path,
                format!("has lost the ancestor of its fork {}", fork.name),
            );
            Error::Store(problem.with_hint("compare the fork with the base by another tool"))
        })?;
        let after = open.map(|open| content::read(&open.file, 0..open.stat.size)).transpose();
        let after = after.map_err(worker.cannot("read", &fork.file))?;
        header.add_index(&before, after.as_deref());
        write_body(&mut diff, &header, &before, &after.unwrap_or_default());
    }
    Ok(Some(diff))
}

fn write_body(diff: &mut FileDiff, header: &Header, before: &[u8], after: &[u8]) {
    diff.patch = header.start();
    diff.binary = !is_text(before) || !is_text(after);
    if diff.binary {
        binary::write(&mut diff.patch, before, after);
    } else if before != after {
        // The tab tells other tools where a name with a space in it ends.
        let end: &[u8] = if header.old.contains(&b' ') { b"\t\n" } else { b"\n" };
        diff.patch.extend(header.line(b"--- ", &[end, b"+++ "].concat(), end));
        (diff.insertions, diff.deletions) = text::write_hunks(&mut diff.patch, before, after);
    }
}

struct Header {
    old: Vec<u8>,
    new: Vec<u8>,
    deleted: bool,
    /// The mode, if it is the same on both sides.
    same_mode: Option<&'static str>,
    /// The lines between the first and the body.
    modes: String,
}

impl Header {
    fn new(name: &[u8], old: &State, new: Option<&State>) -> Self {
        let mode = |state: &State| if state.meta.mode & 0o100 == 0 { "100644" } else { "100755" };
        let same_mode = new.map(mode).filter(|&new| new == mode(old));
        let modes = match new {
            None => format!("deleted file mode {}\n", mode(old)),
            Some(new) if same_mode.is_none() => {
                format!("old mode {}\nnew mode {}\n", mode(old), mode(new))
            }
            Some(_) => String::new(),
        };
        Self {
            old: quoted(b"a/", name),
            new: quoted(b"b/", name),
            deleted: new.is_none(),
            same_mode,
            modes,
        }
    }

    /// Git applies a binary patch only with both blobs' full names.
    fn add_index(&mut self, before: &[u8], after: Option<&[u8]>) {
        let (before, after) =
            (binary::blob_name(before), after.map_or("0".repeat(40), binary::blob_name));
        let mode = self.same_mode.map_or(String::new(), |mode| format!(" {mode}"));
        self.modes += &format!("index {before}..{after}{mode}\n");
    }

    fn start(&self) -> Vec<u8> {
        [b"diff --git ", &self.old[..], b" ", &self.new, b"\n", self.modes.as_bytes()].concat()
    }

    fn line(&self, start: &[u8], between: &[u8], end: &[u8]) -> Vec<u8> {
        [start, &self.old, between, if self.deleted { b"/dev/null" } else { &self.new }, end]
            .concat()
    }
}

/// In quotes with octal escapes, if the name has anything but plain ASCII in it.
fn quoted(prefix: &[u8], name: &[u8]) -> Vec<u8> {
    let plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\"\\".contains(byte);
    if name.iter().all(plain) {
        return [prefix, name].concat();
    }
    let escape =
        |byte: &u8| if plain(byte) { vec![*byte] } else { format!("\\{byte:03o}").into_bytes() };
    [b"\"", prefix, &name.iter().flat_map(escape).collect::<Vec<_>>(), b"\""].concat()
}
