//! Putting together a git directory for the fork of a work tree whose own is elsewhere.
//!
//! A linked work tree has a directory of its own, and shares the main work tree's. That one holds
//! both what is common and the main work tree's state, of which the fork must get nothing.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::command::{fields, path_of};
use super::files;
use super::refs::{Head, OF_ONE_WORK_TREE, is_root_name};
use super::repository::Repository;
use crate::error::Result;
use crate::key::STORE_NAME;

/// These are given to the fork in other ways, or belong to other work trees.
const NOT_COPIED: [&str; 9] = [
    "objects",
    "lfs",
    "refs",
    "packed-refs",
    "reftable",
    "modules",
    "worktrees",
    "forkfs",
    STORE_NAME,
];

/// Some tools share these between repositories by symlinks.
const LINKED_DIRS: [&str; 4] = ["hooks", "info", "logs", "rr-cache"];

/// What each work tree has for itself, besides names in capitals (gitrepository-layout(5)).
const PRIVATE: [&str; 7] = [
    "index",
    "config.worktree",
    "info/sparse-checkout",
    "logs/HEAD",
    "rebase-apply",
    "rebase-merge",
    "sequencer",
];

/// Puts a git directory in place of `dir`, still without refs and objects. All that git
/// does not know is a tool's, which may have put it in either directory.
pub fn assemble(source: &Repository, dir: &Path) -> Result<()> {
    files::remove(dir)?;
    files::make_dir(&dir.join("refs"))?;
    if source.is_linked() {
        copy_entries(&source.common, dir, |name| !is_private(name))?;
        let logs = files::names(&dir.join("logs"))?.into_iter().filter(|name| name != "refs");
        let logs =
            logs.chain(OF_ONE_WORK_TREE.map(Into::into)).map(|it| Path::new("logs").join(it));
        logs.chain(PRIVATE.map(PathBuf::from))
            .try_for_each(|path| files::remove(&dir.join(path)))?;
    }
    copy_entries(&source.dir, dir, |_| true)
}

fn is_private(name: &OsStr) -> bool {
    let bytes = name.as_encoded_bytes();
    PRIVATE.iter().any(|private| name == *private)
        || is_root_name(bytes)
        || bytes.starts_with(b"sharedindex.")
}

fn copy_entries(from: &Path, to: &Path, wanted: impl Fn(&OsStr) -> bool) -> Result<()> {
    for name in files::names(from)? {
        if LINKED_DIRS.iter().any(|known| name == *known) {
            files::copy_tree(&from.join(&name), &to.join(&name))?;
        } else if wanted(&name) && !NOT_COPIED.iter().any(|known| name == *known) {
            copy_without_work_trees(&from.join(&name), &to.join(&name))?;
        }
    }
    Ok(())
}

/// People keep the work trees of a bare repository inside it.
fn copy_without_work_trees(from: &Path, to: &Path) -> Result<()> {
    if !files::is_dir(from)? {
        return files::copy_tree(from, to);
    }
    let is_link = files::lstat(from)?.is_some_and(|stat| stat.is_symlink());
    if is_link || files::lstat(&from.join(".git"))?.is_some() {
        return Ok(());
    }
    files::make_dir_like(to, from)?;
    let mut names = files::names(from)?.into_iter();
    names.try_for_each(|name| copy_without_work_trees(&from.join(&name), &to.join(&name)))
}

/// In a reftable repository the tables just copied hold the main work tree's HEAD, and such refs
/// as `CHERRY_PICK_HEAD`. This puts those of the linked one in their place.
pub fn take_own_refs(source: &Repository, own: &Repository) -> Result<()> {
    let (main, wanted) = (own_refs(own)?, own_refs(source)?);
    let mut orders = Vec::new();
    for name in main.keys().filter(|name| !wanted.contains_key(*name)) {
        orders.extend([b"delete ", &name[..], b"\n"].concat());
    }
    for (name, id) in &wanted {
        orders.extend([b"update ", &name[..], b" ", id, b"\n"].concat());
    }
    own.git_writing("update-ref --no-deref --stdin")?.input(orders).run()?;
    Head::read(source)?.write(own, false)?;
    if own.git("reflog exists HEAD").ask()?.is_some() {
        own.git_writing("reflog expire --expire=all HEAD")?.run()?;
    }
    Ok(())
}

/// The ids of the refs that belong to one work tree, by name, HEAD aside.
fn own_refs(repository: &Repository) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let git = repository.git("for-each-ref --include-root-refs --format=%(refname):%(objectname)");
    let (listing, mut found) = (git.run()?, BTreeMap::new());
    for line in fields(&listing, b'\n') {
        let [name, id] = Vec::from_iter(fields(line, b':'))[..] else { continue };
        let is_within = |dir: &&str| path_of(name).starts_with(dir);
        if name != b"HEAD" && (is_root_name(name) || OF_ONE_WORK_TREE.iter().any(is_within)) {
            found.insert(name.to_vec(), id.to_vec());
        }
    }
    Ok(found)
}
