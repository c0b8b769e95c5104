//! What a fork changed, as a patch in git's format.

mod binary;
mod text;

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::database::{self, Logs};
use crate::error::{Error, Problem, Result};
use crate::file::content::{self, Digest, LARGEST_TEXT, is_text};
use crate::file::state::{Kind, State};
use crate::fork::ancestor;
use crate::fork::edit::Edit;
use crate::fork::select::Selected;
use crate::fork::tree::scan::{ChangeCandidate, Scan};
use crate::git::{self, ObjectFormat};
use crate::key::{Key, anchor_of};
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::record::VersionRecord;
use crate::store::workers::Worker;

const BATCH_BYTES: u64 = 12 << 20;

/// The change to one file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileDiff {
    /// The base.
    pub path: PathBuf,
    /// The base as the patch names it: from the root of its tree, or the store's parent directory.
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
    /// It is new.
    Added,
    /// Its content or metadata changed.
    Modified,
    /// It is gone.
    Deleted,
}

impl DiffStatus {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Modified => "modified",
            Self::Deleted => "deleted",
        }
    }
}

/// Hands over the changes in order, and has only a few patches in memory at a time.
pub fn diff(
    store: &Store,
    forks: &[Selected],
    mut visit: impl FnMut(FileDiff) -> Result<()>,
) -> Result<()> {
    let files: Vec<_> = forks.iter().filter(|it| !it.fork.is_tree()).collect();
    for batch in batches(&files, |it| it.fork.origin.ancestor.state.size) {
        let found = store.each(Phase::Compare, batch, |worker, _, fork| diff_file(worker, fork))?;
        found.into_iter().flatten().try_for_each(&mut visit)?;
    }
    for tree in forks.iter().filter(|it| it.fork.is_tree()) {
        let scan = Scan::of(store, &tree.fork)?;
        let format = git::object_format(&store.layout.path(&tree.target));
        let both_sides = |it: &ChangeCandidate| {
            it.origin.as_ref().map_or(0, |origin| origin.ancestor.state.size)
                + it.stat.map_or(0, |stat| stat.size)
        };
        for batch in batches(&scan.candidates, both_sides) {
            let versions = store.db.read(|tables| {
                let of = |it: &ChangeCandidate| match it.origin {
                    Some(_) => tables.versions_of(&tree.target.down(&it.path)),
                    None => Ok(Vec::new()),
                };
                batch.iter().map(of).collect::<Result<Vec<_>, _>>()
            })?;
            let found = store.each(Phase::Compare, batch, |worker, index, candidate| {
                diff_in_tree(worker, tree, &scan, candidate, &versions[index], format)
            })?;
            scan.confirm(store, &tree.fork)?;
            for (diff, notice) in found {
                diff.map(&mut visit).transpose()?;
                notice.into_iter().for_each(|notice| store.post(notice));
            }
        }
    }
    Ok(())
}

/// Cuts `items` into runs of about [`BATCH_BYTES`].
fn batches<T>(items: &[T], size: impl Fn(&T) -> u64) -> impl Iterator<Item = &[T]> {
    let mut bytes = 0;
    items.split_inclusive(move |item| {
        bytes = size(item).saturating_add(bytes);
        bytes >= BATCH_BYTES && std::mem::take(&mut bytes) > 0
    })
}

/// One side of a change. Its content is read only if a patch needs it.
struct Side<'a> {
    state: &'a State,
    read: &'a dyn Fn() -> Result<Vec<u8>>,
}

/// The content that `key` has as `state`: that of a database may be in its logs too.
fn read_as(worker: &Worker, key: &Key, state: &State) -> Result<Vec<u8>> {
    let mut bytes = read(worker, key)?;
    if database::may_have_state(state)
        && let Some(open) = worker.open(key)?
        && let Some(logs) = Logs::beside(worker, key, &open)?
        && Digest::of_bytes(&bytes) != state.digest
    {
        bytes.resize(logs.size().min(LARGEST_TEXT) as usize, 0);
        logs.read(&open, 0, &mut bytes).map_err(worker.cannot("read", key))?;
    }
    Ok(bytes)
}

fn read(worker: &Worker, key: &Key) -> Result<Vec<u8>> {
    match worker.stat(key)? {
        Some(stat) if stat.is_symlink() => worker.read_link(key),
        _ => {
            let bytes = worker
                .open(key)?
                .map(|open| content::read(&open.file, 0..open.stat.size.min(LARGEST_TEXT)));
            Ok(bytes.transpose().map_err(worker.cannot("read", key))?.unwrap_or_default())
        }
    }
}

fn diff_file(worker: &Worker, selected: &Selected) -> Result<Option<FileDiff>> {
    let (fork, path) = (&selected.fork, worker.path(&selected.fork.base));
    let edit = worker.open(&fork.file)?.map(|open| Edit::of(worker, fork, &open)).transpose()?;
    let read_old = || {
        ancestor::read(worker, selected)?.ok_or_else(|| {
            let problem =
                Problem::about(&path, format!("has lost the ancestor of its fork {}", fork.name));
            Error::Store(problem.with_hint("compare the fork with the base by another tool"))
        })
    };
    let read_new =
        || edit.as_ref().map_or(Ok(Vec::new()), |it| read_as(worker, &fork.file, &it.state));
    let old = Side { state: &fork.origin.ancestor.state, read: &read_old };
    let new = edit.as_ref().map(|edit| Side { state: &edit.state, read: &read_new });
    let name = anchor_of(fork.base.as_bytes()).1;
    let root = path.ancestors().nth(git::path_of(name).iter().count());
    let format = root.map(git::object_format).unwrap_or_default();
    describe(path.clone(), name, Some(old), new, format)
}

/// Where the ancestor is nowhere to be found, the base as it is now stands in for it.
fn diff_in_tree(
    worker: &Worker,
    tree: &Selected,
    scan: &Scan,
    candidate: &ChangeCandidate,
    versions: &[VersionRecord],
    format: ObjectFormat,
) -> Result<(Option<FileDiff>, Option<Notice>)> {
    let (edit, target) = (scan.edit(worker, candidate)?, tree.target.down(&candidate.path));
    let stood_in = Cell::new(false);
    let read_old = || {
        let ancestor = scan.ancestor(worker, tree, candidate, versions)?;
        stood_in.set(ancestor.is_none());
        ancestor.map_or_else(|| read(worker, &target), Ok)
    };
    let source = scan.source(worker, &candidate.path)?;
    let read_new =
        || edit.as_ref().map_or(Ok(Vec::new()), |it| read_as(worker, &source, &it.state));
    let has_content = |side: &Side| matches!(side.state.kind, Kind::File | Kind::Symlink);
    let old = candidate
        .origin
        .as_ref()
        .map(|origin| Side { state: &origin.ancestor.state, read: &read_old });
    let new = edit.as_ref().map(|edit| Side { state: &edit.state, read: &read_new });
    let (old, new) = (old.filter(has_content), new.filter(has_content));
    let diff = describe(worker.path(&target), candidate.path.as_bytes(), old, new, format)?;
    let predicate = "is compared with the base as it is now: no copy of it from fork time is left";
    let notice = || Notice::about(NoticeKind::NoAncestor, worker.path(&target), predicate);
    Ok((diff, stood_in.get().then(notice)))
}

fn describe(
    path: PathBuf,
    name: &[u8],
    old: Option<Side>,
    new: Option<Side>,
    format: ObjectFormat,
) -> Result<Option<FileDiff>> {
    let status = match (&old, &new) {
        (None, None) => return Ok(None),
        (Some(old), Some(new)) if old.state == new.state => return Ok(None),
        (None, _) => DiffStatus::Added,
        (_, None) => DiffStatus::Deleted,
        _ => DiffStatus::Modified,
    };
    let mut diff = FileDiff {
        path,
        name: OsStr::from_bytes(name).into(),
        status,
        insertions: 0,
        deletions: 0,
        binary: false,
        patch: Vec::new(),
    };
    match (&old, &new) {
        // Git knows a change of type only as a deletion and an addition.
        (Some(old), Some(new)) if old.state.kind != new.state.kind => {
            write_patch(&mut diff, name, Some(old), None, format)?;
            write_patch(&mut diff, name, None, Some(new), format)?;
        }
        _ => write_patch(&mut diff, name, old.as_ref(), new.as_ref(), format)?,
    }
    Ok(Some(diff))
}

fn write_patch(
    diff: &mut FileDiff,
    name: &[u8],
    old: Option<&Side>,
    new: Option<&Side>,
    format: ObjectFormat,
) -> Result<()> {
    let states = [old, new].map(|side| side.map(|side| side.state));
    let mut header = Header::new(name, states[0], states[1]);
    if states[0].map(|it| it.digest) == states[1].map(|it| it.digest) {
        diff.patch = if header.modes.is_empty() { Vec::new() } else { header.start() };
    } else if states.iter().flatten().any(|state| state.size > LARGEST_TEXT) {
        diff.binary = true;
        diff.patch.extend(
            [header.start(), header.line(b"Binary files ", b" and ", b" differ\n")].concat(),
        );
    } else {
        let (before, after) =
            (old.map(|it| (it.read)()).transpose()?, new.map(|it| (it.read)()).transpose()?);
        header.add_index(before.as_deref(), after.as_deref(), format);
        write_body(diff, &header, &before.unwrap_or_default(), &after.unwrap_or_default());
    }
    Ok(())
}

fn write_body(diff: &mut FileDiff, header: &Header, before: &[u8], after: &[u8]) {
    diff.patch.extend(header.start());
    diff.binary = !is_text(before) || !is_text(after);
    if diff.binary {
        binary::write(&mut diff.patch, before, after);
    } else if before != after {
        // The tab tells other tools where a name with a space in it ends.
        let end: &[u8] = if header.old.contains(&b' ') { b"\t\n" } else { b"\n" };
        diff.patch.extend(header.line(b"--- ", &[end, b"+++ "].concat(), end));
        let (insertions, deletions) = text::write_hunks(&mut diff.patch, before, after);
        (diff.insertions, diff.deletions) =
            (diff.insertions + insertions, diff.deletions + deletions);
    }
}

struct Header {
    old: Vec<u8>,
    new: Vec<u8>,
    /// Whether each side exists.
    exists: [bool; 2],
    /// The mode, if it is the same on both sides.
    same_mode: Option<&'static str>,
    /// The lines between the first and the body.
    modes: String,
}

impl Header {
    fn new(name: &[u8], old: Option<&State>, new: Option<&State>) -> Self {
        let mode = |state: &State| match state.kind {
            Kind::Symlink => "120000",
            _ if state.meta.mode & 0o100 == 0 => "100644",
            _ => "100755",
        };
        let (old, new) = (old.map(mode), new.map(mode));
        let modes = match (old, new) {
            (Some(old), None) => format!("deleted file mode {old}\n"),
            (None, Some(new)) => format!("new file mode {new}\n"),
            (Some(old), Some(new)) if old != new => format!("old mode {old}\nnew mode {new}\n"),
            _ => String::new(),
        };
        let (exists, same_mode) = ([old.is_some(), new.is_some()], old.filter(|_| old == new));
        Self { old: quoted(b"a/", name), new: quoted(b"b/", name), exists, same_mode, modes }
    }

    /// Git applies a binary patch only with both blobs' full names.
    fn add_index(&mut self, before: Option<&[u8]>, after: Option<&[u8]>, format: ObjectFormat) {
        let [before, after] = [before, after]
            .map(|side| side.map_or(format.null_id(), |it| format.id_of("blob", it)));
        let mode = self.same_mode.map_or(String::new(), |mode| format!(" {mode}"));
        self.modes += &format!("index {before}..{after}{mode}\n");
    }

    fn start(&self) -> Vec<u8> {
        [b"diff --git ", &self.old[..], b" ", &self.new, b"\n", self.modes.as_bytes()].concat()
    }

    fn line(&self, start: &[u8], between: &[u8], end: &[u8]) -> Vec<u8> {
        let name = |name, exists| if exists { name } else { &b"/dev/null"[..] };
        [start, name(&self.old, self.exists[0]), between, name(&self.new, self.exists[1]), end]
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
