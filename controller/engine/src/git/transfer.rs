//! Giving the base the objects that an update will name. Until it does, nothing refers to them.

use std::fs;
use std::path::{Path, PathBuf};

use super::files;
use super::plan::no_repository;
use super::refs::Refs;
use super::repository::Repository;
use super::restage::await_index;
use super::update::Update;
use crate::error::{Context, Result};

/// Where Git LFS keeps the content that commits only point to.
const LARGE_FILES: &str = "lfs/objects";

/// Runs before the intent, so it also refuses what would keep the update from being applied.
pub fn transfer(base: &Path, fork: &Path, update: &Update, durable: bool) -> Result<()> {
    let open = |path| Repository::open(path)?.ok_or_else(|| no_repository(path));
    let (base, fork) = (open(base)?, open(fork)?);
    if !update.staged.is_empty() {
        await_index(&base)?;
    }
    pack(&base, &fork, update, durable)?;
    link_large_files(&fork, &base)?;
    for (from, to) in new_submodules(&fork, &base)? {
        copy_submodule(&from, &to, durable)?;
    }
    if durable {
        files::flush(&base.objects().join("pack"))?;
        files::flush(&base.objects())?;
        files::flush_tree(&base.common.join(LARGE_FILES))?;
        files::flush(&base.dir)?;
    }
    Ok(())
}

/// The base does the packing, so the walk proves that it will hold all that it needs.
fn pack(base: &Repository, fork: &Repository, update: &Update, durable: bool) -> Result<()> {
    let refs = Refs::read(base)?;
    let known = refs.named.values().chain(&refs.head.commit).map(|id| format!("^{id}\n"));
    let revisions: String =
        update.objects().iter().map(|id| format!("{id}\n")).chain(known).collect();
    let git = base.git("pack-objects --revs --quiet --non-empty --missing=allow-promisor --");
    let git = git.arg(base.objects().join("pack/pack")).seeing(&fork.objects()).durable(durable);
    let hint = "the fork lacks objects or history: try `git fsck` or `git fetch --unshallow` in it";
    git.input(revisions.into_bytes()).run().map(drop).map_err(|error| match error.problem() {
        Some(problem) if problem.to_string().contains("Could not read") => error.hinting(hint),
        _ => error,
    })
}

pub fn link_large_files(from: &Repository, to: &Repository) -> Result<()> {
    let (from, to) = (from.common.join(LARGE_FILES), to.common.join(LARGE_FILES));
    for first in files::names(&from)? {
        for second in files::names(&from.join(&first))? {
            let dir = Path::new(&first).join(second);
            files::link_missing(&from.join(&dir), &to.join(&dir))?;
        }
    }
    Ok(())
}

/// The git directories of the submodules that only the fork has cloned, and their places in the base.
pub fn new_submodules(fork: &Repository, base: &Repository) -> Result<Vec<(PathBuf, PathBuf)>> {
    let (mut pending, mut found) = (vec![PathBuf::from("modules")], Vec::new());
    while let Some(path) = pending.pop() {
        let (from, to) = (fork.dir.join(&path), base.dir.join(&path));
        if files::read(&from.join("HEAD"))?.is_none() {
            // A submodule's name can have slashes.
            pending.extend(files::names(&from)?.into_iter().map(|name| path.join(name)));
        } else if files::lstat(&to)?.is_none() {
            found.push((from, to));
        }
    }
    Ok(found)
}

/// The files of such a submodule point into its parent's git directory.
fn copy_submodule(from: &Path, to: &Path, durable: bool) -> Result<()> {
    let aside = to.with_added_extension("forkfs-new");
    files::remove(&aside)?;
    files::copy_tree(from, &aside)?;
    if durable {
        files::flush_tree(&aside)?;
    }
    fs::rename(&aside, to).cannot("create", to)?;
    let above = to.ancestors().skip(1).take_while(|dir| dir.iter().any(|name| name == "modules"));
    above.filter(|_| durable).try_for_each(files::flush)
}
