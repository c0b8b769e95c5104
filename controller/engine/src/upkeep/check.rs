//! Verifying a store, and reporting late writes.

mod backing;

use std::path::PathBuf;

use super::orphans::unrecorded_forks;
use crate::commit::late::{self, Care, Watched};
use crate::error::{Error, Result};
use crate::fork::tree::manifest::{Line, Manifest};
use crate::fork::{ancestor, lazy};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::layout::{OperationId, REGISTRY};
use crate::store::record::{Overlay, Retention, Watch};
use crate::store::trust;
use crate::sys::stat::Nanos;

/// How many files are in memory at once.
const BATCH: usize = 4096;

/// Something that needs a person's attention.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What sort of thing it is.
    pub kind: FindingKind,
    /// The base that it concerns, or the registry.
    pub path: PathBuf,
    /// The file in the store: where a late version can be read.
    pub file: PathBuf,
    /// A sentence that names the path and the way out.
    pub message: String,
}

/// The sorts of [`Finding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FindingKind {
    /// A version holds a write that the live file lacks.
    LateVersion,
    /// A version's file is gone.
    MissingVersion,
    /// A fork's file is gone.
    MissingFork,
    /// A fork's ancestor is gone or damaged.
    DamagedAncestor,
    /// A fork is on disk, and not in the registry.
    UnrecordedFork,
    /// A file that a fork shares with its template was written to.
    SharedFileWritten,
    /// The registry is damaged.
    DamagedRegistry,
    /// Other users can get into the store.
    ExposedStore,
    /// A frozen tree that snapshots or lazy forks rest on has been changed.
    DamagedLayer,
    /// A lazy fork was copied without its whiteouts or overlay attributes.
    DamagedOverlay,
}

impl FindingKind {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::LateVersion => "late_version",
            Self::MissingVersion => "missing_version",
            Self::MissingFork => "missing_fork",
            Self::DamagedAncestor => "damaged_ancestor",
            Self::UnrecordedFork => "unrecorded_fork",
            Self::SharedFileWritten => "shared_file_written",
            Self::DamagedRegistry => "damaged_registry",
            Self::ExposedStore => "exposed_store",
            Self::DamagedLayer => "damaged_layer",
            Self::DamagedOverlay => "damaged_overlay",
        }
    }
}

fn finding(store: &Store, kind: FindingKind, path: &Key, file: &Key, predicate: String) -> Finding {
    let (path, file) = (store.layout.path(path), store.layout.path(file));
    Finding { kind, message: format!("{} {predicate}", path.display()), path, file }
}

pub fn check(store: &Store) -> Result<Vec<Finding>> {
    if let Some(damage) = store.db.damage()?.first() {
        let (registry, predicate) =
            (Key::new(REGISTRY), format!("is damaged ({damage}); run `forkfs recover`"));
        return Ok(vec![finding(
            store,
            FindingKind::DamagedRegistry,
            &registry,
            &registry,
            predicate,
        )]);
    }
    lazy::mount_staging_dirs(store)?;
    inspect_spent_files(store)?;
    super::trash::search_all(store)?;
    let mut findings = check_versions(store)?;
    for late in store.db.read(|tables| tables.late_versions())? {
        let (number, file) = (late.number, store.layout.path(&late.file));
        let doubt = match store.on_worker(|worker| late::keeps_its_content(worker, &late)) {
            Ok(true) => "",
            _ => {
                ", unless that is damaged: it no longer has what was kept, so it can't be restored"
            }
        };
        let predicate = format!(
            "lacks a write that is kept in its version {number}, at {}{doubt}; take what you need, then `forkfs purge -d {number}` the file",
            file.display()
        );
        findings.push(finding(store, FindingKind::LateVersion, &late.path, &late.file, predicate));
    }
    if let Some(predicate) = trust::exposure(&store.layout)? {
        let top = Key::new(".");
        findings.push(finding(store, FindingKind::ExposedStore, &top, &top, predicate));
    }
    findings.extend(check_forks(store)?);
    let missing = findings.iter().filter(|it| it.kind == FindingKind::MissingFork);
    findings.extend(backing::check(store, &Vec::from_iter(missing))?);
    findings.extend(check_shared_files(store)?);
    for fork in unrecorded_forks(store)? {
        let predicate =
            format!("has a fork {} that the registry lacks; run `forkfs recover`", fork.name);
        findings.push(finding(
            store,
            FindingKind::UnrecordedFork,
            &fork.base,
            &fork.file,
            predicate,
        ));
    }
    Ok(findings)
}

fn inspect_spent_files(store: &Store) -> Result<()> {
    for watch in [Watch::AwaitsCleanup, Watch::Reachable] {
        let mut after = (0, 0);
        loop {
            let batches =
                store.db.read(|tables| tables.batches_due(watch, after, Nanos::MAX, BATCH))?;
            let Some(last) = batches.last() else { break };
            after = (last.commit, last.first);
            let mut files = late::watched_in(store, &batches)?;
            files.retain(|file| file.spent);
            late::inspect(store, &files, Care::Thorough)?;
        }
    }
    Ok(())
}

/// Marks the late ones, and reports the missing.
fn check_versions(store: &Store) -> Result<Vec<Finding>> {
    let (mut findings, mut after) = (Vec::new(), None);
    loop {
        let page = store.db.read(|tables| tables.versions_after(after.as_ref(), BATCH))?;
        let written = store.each(Phase::Upkeep, &page, |worker, _, it| {
            late::is_written(worker, it, Care::Thorough)
        })?;
        for (version, written) in page.iter().zip(written) {
            if written == Some(true) && version.retention != Retention::Late {
                let file = Watched { version: version.clone(), spent: false };
                store
                    .db
                    .write_urgently(Durability::Eventually, |tables| late::record(tables, &file))?;
            // Another process may have purged it since the page was read.
            } else if written.is_none()
                && store
                    .db
                    .read(|tables| tables.version_in(&version.path, &version.file))?
                    .is_some()
            {
                let predicate = format!(
                    "has lost its version {0}; `forkfs purge -d {0}` forgets it",
                    version.number
                );
                findings.push(finding(
                    store,
                    FindingKind::MissingVersion,
                    &version.path,
                    &version.file,
                    predicate,
                ));
            }
        }
        after = page.last().cloned();
        if after.is_none() {
            return Ok(findings);
        }
    }
}

fn check_forks(store: &Store) -> Result<Vec<Finding>> {
    let forks = store.db.read(|tables| tables.forks())?;
    let flaws = store.each(Phase::Upkeep, &forks, |worker, _, fork| {
        let frozen =
            fork.backing.iter().flat_map(|it| it.frozen.all()).map(OperationId::layer_tree);
        let parts =
            frozen.chain([fork.overlay().map_or_else(|| fork.file.clone(), Overlay::upper)]);
        let found = parts.map(|part| worker.exists(&part)).collect::<Result<Vec<_>>>()?;
        Ok(if found.contains(&false) {
            Some((FindingKind::MissingFork, "is gone; reset or discard it"))
        } else if !ancestor::is_intact(worker, fork)? {
            Some((
                FindingKind::DamagedAncestor,
                match fork.is_tree() {
                    true => {
                        "has lost its record of what it held; copy out your work, and discard it"
                    }
                    false => "has lost its ancestor; it can be committed, but not merged",
                },
            ))
        } else {
            None
        })
    })?;
    let mut findings = Vec::new();
    for (fork, (kind, flaw)) in
        forks.iter().zip(flaws).filter_map(|(fork, flaw)| Some((fork, flaw?)))
    {
        // Another process may have committed or reset it since the list was read.
        if store.db.read(|tables| tables.pack_of(&fork.name, &fork.base))? == Some(fork.pack) {
            findings.push(finding(
                store,
                kind,
                &fork.base,
                &fork.file,
                format!("has a fork {} that {flaw}", fork.name),
            ));
        }
    }
    Ok(findings)
}

/// Root can write through a link that is read-only, and so into the template and all its forks.
fn check_shared_files(store: &Store) -> Result<Vec<Finding>> {
    let (resolver, mut findings) = (store.resolver(), Vec::new());
    for fork in store
        .db
        .read(|tables| tables.forks())?
        .iter()
        .filter(|it| it.is_tree() && it.parent.is_some())
    {
        let manifest = match Manifest::of(store, fork) {
            Err(Error::Store(_)) => continue,
            manifest => manifest?,
        };
        for Line { path, origin, .. } in manifest.lines().filter(|line| line.shared) {
            let file = fork.file.down(&path);
            if resolver.stat(&file)?.is_some_and(|stat| {
                stat.ino == origin.stamp.ino && stat.links > 1 && !origin.stamp.matches_link(&stat)
            }) {
                let predicate = format!(
                    "was written to in the fork {}, its template or a sibling, which all share it",
                    fork.name
                );
                findings.push(finding(
                    store,
                    FindingKind::SharedFileWritten,
                    &fork.base.down(&path),
                    &file,
                    predicate,
                ));
            }
        }
    }
    Ok(findings)
}
