//! Giving the base the objects that an update will name. Until it does, nothing refers to them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::command::{fields, path_of};
use super::draft::Draft;
use super::reach::{self, cut_short, revisions};
use super::refs::Refs;
use super::repository::{Repository, no_repository};
use super::settings::{CONFIG, key_and_value};
use super::update::Update;
use super::{files, note};
use crate::error::{Context, Result};

/// Where Git LFS keeps the content that commits only point to.
const LARGE_FILES: &str = "lfs/objects";
/// Git sees a pack once it has an index. So that comes last, after the mark of a promisor pack.
const PARTS_OF_A_PACK: [&str; 4] = ["promisor", "pack", "rev", "idx"];

/// Runs before the intent, so it also refuses what would keep the update from being applied.
pub fn transfer(base: &Path, fork: &Path, update: &Update, durable: bool) -> Result<()> {
    if update.is_empty() {
        return Ok(());
    }
    let base = Repository::open_base(base)?.ok_or_else(|| no_repository(base))?;
    let fork = Repository::open_fork(fork)?.ok_or_else(|| no_repository(fork))?;
    supply(&base, &fork, update, durable)?;
    for module in &update.extension.modules {
        let dir = path_of(&module.dir);
        match (base.module(dir)?, fork.module(dir)?) {
            (Some(base), Some(fork)) => supply(&base, &fork, &module.update, durable)?,
            (None, Some(fork)) => copy_module(&fork.dir, &base.dir.join(dir), durable)?,
            (_, None) => {}
        }
    }
    Ok(())
}

/// Whether the base lacks anything that the update names. A partial clone may lack any blob.
pub fn is_due(base: &Repository, update: &Update) -> Result<bool> {
    let lacks = |ids| Ok::<_, crate::Error>(reach::present(base, &ids)? != ids);
    Ok(lacks(update.history())? || lacks(update.blobs())? && promisors(base)?.is_empty())
}

fn supply(base: &Repository, fork: &Repository, update: &Update, durable: bool) -> Result<()> {
    if !update.staged.is_empty() {
        Draft::of(&base.index()).await_lock()?;
    }
    if !update.extension.settings.is_empty() {
        Draft::of(&base.common.join(CONFIG)).await_lock()?;
    }
    pack(base, fork, update, durable)?;
    link_large_files(fork, base)?;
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
    let (mut blobs, remotes) = (update.blobs(), promisors(base)?);
    // A promise is good only if the base knows the remote that made it.
    let is_partial = !remotes.is_empty() && promisors(fork)?.is_subset(&remotes);
    if is_partial {
        link_promisor_packs(fork, base, durable)?;
        blobs = reach::present(fork, &blobs)?;
    }
    // A sparse checkout changes the flags of many entries, whose blobs the base has.
    let wanted = &(&blobs - &reach::present(base, &blobs)?) | &update.history();
    if wanted.is_empty() {
        return Ok(());
    }
    let refs = Refs::read(base)?;
    let input = revisions(&wanted, refs.named.values().chain(&refs.head.commit));
    let git = if is_partial {
        // The walk of `pack-objects` stops at a tree that is only promised.
        let walk = base.git("rev-list --objects --missing=allow-promisor --stdin").input(input);
        let objects = walk.seeing(&fork.objects()).run().map_err(cut_short)?;
        base.git("pack-objects --quiet --non-empty --").input(objects)
    } else {
        base.git("pack-objects --revs --quiet --non-empty --").input(input)
    };
    let git = git.arg(base.objects().join("pack/pack")).seeing(&fork.objects()).durable(durable);
    git.run().map(drop).map_err(cut_short)
}

/// The remotes from which a partial clone fetches what it lacks.
fn promisors(repository: &Repository) -> Result<BTreeSet<Vec<u8>>> {
    let keys = r"^(remote\..*\.promisor|extensions\.partialclone)$";
    let found = repository.git("config -z --get-regexp").arg(keys).ask()?.unwrap_or_default();
    let remote = |(key, value): (&[u8], &[u8])| match key.strip_prefix(b"remote.") {
        Some(rest) => rest.strip_suffix(b".promisor").filter(|_| value != b"false").map(Vec::from),
        None => Some(value.to_vec()),
    };
    Ok(fields(&found, 0).map(key_and_value).filter_map(remote).collect())
}

/// An object may be missing only if one in a promisor pack refers to it. So what the fork has
/// fetched must arrive in such packs.
fn link_promisor_packs(from: &Repository, to: &Repository, durable: bool) -> Result<()> {
    let (from, to) = (from.objects().join("pack"), to.objects().join("pack"));
    for name in files::names(&from)?.iter().map(Path::new) {
        let is_new = name.extension().is_some_and(|it| it == "promisor")
            && files::lstat(&from.join(name.with_extension("idx")))?.is_some()
            && files::lstat(&to.join(name.with_extension("idx")))?.is_none();
        for part in PARTS_OF_A_PACK.iter().filter(|_| is_new).map(|it| name.with_extension(it)) {
            if durable {
                files::flush(&from.join(&part))?;
            }
            files::link(&from.join(&part), &to.join(&part))?;
            if durable {
                files::flush(&to.join(&part))?;
            }
        }
    }
    Ok(())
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

/// For a submodule that only the fork has cloned. Those within it come along.
fn copy_module(from: &Path, to: &Path, durable: bool) -> Result<()> {
    let aside = to.with_added_extension("forkfs-new");
    files::remove(&aside)?;
    files::copy_tree(from, &aside)?;
    note::remove(&aside)?;
    if durable {
        files::flush_tree(&aside)?;
    }
    fs::rename(&aside, to).cannot("create", to)?;
    let above = to.ancestors().skip(1).take_while(|dir| dir.iter().any(|name| name == "modules"));
    above
        .flat_map(|dir| [dir].into_iter().chain(dir.parent()))
        .filter(|_| durable)
        .try_for_each(files::flush)
}
