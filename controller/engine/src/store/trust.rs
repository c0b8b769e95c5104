//! Whether a directory is a store, and whether it can be trusted.
//!
//! Whoever can write to a store can have its journal change any file of its owner. So a store is
//! known by who owns and can write each part of it, and never by names alone.

use std::fmt;
use std::path::{Path, PathBuf};

use super::layout::Layout;
use crate::error::{Context, Error, Problem, Result};
use crate::sys::dir::Dir;
use crate::sys::rights::{self, Right, others_have};
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, beneath, process, unless};

pub const OVERRIDE_HINT: &str = "name a store of your own with --store DIR or FORKFS_STORE";

/// What people put in a directory that has yet to become a store.
const SETTINGS: [&str; 2] = ["config.toml", ".gitignore"];
const REGISTRY: [&str; 5] =
    ["registry.db", "registry.db-wal", "registry.db-shm", "registry.db-journal", "registry.count"];
const FILES: [&str; 4] = ["locks", "format", "format.new", "reserve"];
const DIRS: [&str; 10] = [
    "forks",
    "ancestors",
    "layers",
    "overlays",
    "versions",
    "work",
    "trash",
    "lost",
    "mounts",
    "git",
];

/// An entry at the top of a store.
struct Part {
    name: &'static str,
    stat: Stat,
}

fn part_names() -> impl Iterator<Item = &'static str> {
    SETTINGS.into_iter().chain(REGISTRY).chain(FILES).chain(DIRS)
}

/// Whether the owner of `dir` has made it a store. One of its three files may have been lost.
pub fn is_store(dir: &Path) -> bool {
    let Some(owner) = Stat::of_path(dir).ok().filter(Stat::is_dir).map(|it| it.uid) else {
        return false;
    };
    let is_owners = |name: &&str| {
        Stat::of_path(&dir.join(name)).is_ok_and(|it| it.is_file() && it.uid == owner)
    };
    ["locks", "format", "registry.db"].into_iter().filter(is_owners).take(2).count() == 2
}

/// Whether `dir` holds only what a store does while it is being made, and all of it is the caller's.
pub fn holds_only_parts(dir: &Path) -> bool {
    let is_part = |dir: &Dir, name: &[u8]| {
        // One that is gone was a draft of a process that is making the store.
        let is_own = |stat: Option<Stat>| stat.is_none_or(|it| rights::is_trusted(it.uid));
        part_names().any(|part| part.as_bytes() == name)
            && unless(ABSENT, dir.stat(name)).is_ok_and(is_own)
    };
    let all = |dir: Dir| Ok(dir.names()?.iter().all(|name| is_part(&dir, name)));
    Dir::open(dir).and_then(all).unwrap_or(false)
}

/// Whether `dir` may be some other directory of the caller's, to which another user has given a
/// store's name.
pub fn may_be_renamed(dir: &Path) -> bool {
    let parent = dir.parent().unwrap_or(dir);
    Stat::of_path(parent).is_ok_and(|stat| rights::others_can_rename_in(parent, &stat))
        // In this order, since a store that is being made gains other entries once it is one.
        && !holds_only_parts(dir)
        && !is_store(dir)
}

pub fn refuse_stranger(dir: &Path, stat: &Stat) -> Result<()> {
    let predicate = if !stat.is_dir() {
        format!("is {}, where a store should be", stat.kind_name())
    } else if stat.uid != process::user_id() {
        format!("belongs to {}, and a store is private to its owner", owner_of(stat))
    } else {
        return Ok(());
    };
    Err(refusal(dir, predicate, OVERRIDE_HINT))
}

/// Refuses a store that another user may have tampered with, or still could. `dir` is the store's.
pub fn verify(layout: &Layout, dir: &Dir) -> Result<()> {
    let mut parts = Vec::new();
    for name in part_names() {
        let stat = unless(ABSENT, dir.stat(name.as_bytes()));
        parts.extend(
            stat.cannot("look at", &layout.dir.join(name))?.map(|stat| Part { name, stat }),
        );
    }
    // After the parts: whoever makes a store closes it first.
    let stat = dir.stat(b"").cannot("look at", &layout.dir)?;
    let registry_links =
        parts.iter().find(|it| it.name == REGISTRY[0]).map_or(1, |it| it.stat.links);
    let by_descriptor = beneath::path_to(dir);
    let is_writable =
        |part: &Part| others_have(Right::Write, &by_descriptor.join(part.name), &part.stat);
    for part in &parts {
        let path = layout.dir.join(part.name);
        // Settings are only read, and without waiting, so the owner's FIFO is an empty file.
        if !(SETTINGS.contains(&part.name) && part.stat.is_fifo() && part.stat.uid == stat.uid) {
            verify_entry(&path, &part.stat, DIRS.contains(&part.name))?;
        }
        // `cp -al` links a store's files alike. Any other link makes SQLite write to a file that is
        // not the store's, or lets others write to one that is.
        if REGISTRY.contains(&part.name)
            && part.stat.links > 1
            && (part.stat.links > registry_links || is_writable(part))
        {
            let hint = "delete its other links, which `find -samefile` lists";
            return Err(refusal(&path, "has a hard link outside its store", hint));
        }
    }
    // With nothing to tamper with, it is closed when it is made.
    if parts.iter().all(|part| SETTINGS.contains(&part.name)) {
        return Ok(());
    }
    let is_open = others_have(Right::Search, &by_descriptor, &stat)
        && (others_have(Right::Write, &by_descriptor, &stat) || parts.iter().any(is_writable));
    if is_open && rights::others_can_reach(&layout.dir) {
        let predicate = "is a store that other users can write to, so it can't be trusted";
        let hint = "if you trust them not to have changed it, close it with `chmod go=`, and it \
            works as before; otherwise move it away";
        return Err(refusal(&layout.dir, predicate, hint));
    }
    Ok(())
}

/// Refuses an entry of a store that forkfs can't have made.
pub fn verify_entry(path: &Path, stat: &Stat, is_dir: bool) -> Result<()> {
    let predicate = if !rights::is_trusted(stat.uid) {
        format!("belongs to {}, and a store holds only its owner's files", owner_of(stat))
    } else if is_dir && !stat.is_dir() {
        format!("is {}, where a store has a directory", stat.kind_name())
    } else if !is_dir && !stat.is_file() {
        format!("is {}, where a store has a plain file", stat.kind_name())
    } else {
        return Ok(());
    };
    let hint = "move it out of the store; if its content is yours, put a copy of that in its place";
    Err(refusal(path, predicate, hint))
}

/// Refuses a store's name that is another user's symlink, which could lead to any empty directory.
pub fn refuse_strangers_link(path: &Path) -> Result<()> {
    // With `/` or `/.` at its end, the path would be followed.
    match Stat::of_path(&path.components().collect::<PathBuf>()) {
        Ok(stat) if stat.is_symlink() && !rights::is_trusted(stat.uid) => {
            let predicate = format!("is a symlink of {}, where a store should be", owner_of(&stat));
            Err(refusal(path, predicate, OVERRIDE_HINT))
        }
        _ => Ok(()),
    }
}

/// For `check`: the rest of a sentence that starts with the store's path, if others can get into it.
pub fn exposure(layout: &Layout) -> Result<Option<String>> {
    let stat = layout.open_store().and_then(|dir| dir.stat(b"")).cannot("look at", &layout.dir)?;
    // An ACL that lets anyone in shows in the group's bits.
    Ok((stat.mode & 0o077 != 0).then(|| {
        let verb = if stat.mode & 0o022 != 0 { "read or change" } else { "read" };
        format!(
            "has mode {:04o}, so other users may {verb} its forks, versions and tokens; close it with `chmod go=`",
            stat.mode
        )
    }))
}

fn owner_of(stat: &Stat) -> String {
    process::user_name(stat.uid).unwrap_or_else(|| format!("user {}", stat.uid))
}

pub fn refusal(path: &Path, predicate: impl fmt::Display, hint: &str) -> Error {
    Error::Store(Problem::about(path, predicate).with_hint(hint))
}
