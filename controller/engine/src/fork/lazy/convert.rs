//! Making an ordinary copy of a lazy fork or a snapshot, in its place.
//!
//! It is a reset whose draft is the fork itself, and whose manifest keeps every ancestor. The former
//! fork is then retired as a committed tree is, so a write that came too late for the copy is
//! kept.

use std::collections::HashMap;

use super::listing::View;
use super::mount;
use crate::error::{Busy, BusyReason, Result};
use crate::fault::Step;
use crate::file::state::StatSignature;
use crate::fork::method::{self, Unavailable};
use crate::fork::replace::{self, Former};
use crate::fork::tree::TreePath;
use crate::fork::tree::copy::Copied;
use crate::fork::tree::entry::{Job, Product};
use crate::fork::tree::manifest::{self, Header, Line, Scope};
use crate::fork::tree::scan::Scan;
use crate::fork::tree::walk::walk_all;
use crate::key::Key;
use crate::notice::NoticeKind;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::layout::OperationId;
use crate::store::operation::Operation;
use crate::store::pack::PackWriter;
use crate::store::record::{ForkRecord, Method, Origin};
use crate::sys::identity::Identity;
use crate::sys::{Errno, stat};

pub fn instead_of_mounting(
    store: &Store,
    fork: &ForkRecord,
    unavailable: &Unavailable,
) -> Result<ForkRecord> {
    let filled = convert_to_copy(store, fork, method::why_not_lazy(unavailable))?;
    let predicate = format!("could not be mounted, so it is a copy now: {}", unavailable.cause);
    store.notify(NoticeKind::Unmounted, &fork.file, predicate);
    Ok(filled)
}

pub fn convert_to_copy(store: &Store, fork: &ForkRecord, why: String) -> Result<ForkRecord> {
    let turn = fork.overlay().map(|overlay| overlay.turn(store)).transpose()?;
    match store.db.read(|tables| tables.fork_at(&fork.file))? {
        Some(now) if now.pack == fork.pack => {}
        Some(now) if now.backing.is_none() => return Ok(now),
        _ => return Err(mount::changed_meanwhile(store, fork)),
    }
    if fork.overlay().map(|overlay| overlay.is_kept(&store.resolver())).transpose()? == Some(true) {
        return Err(store.refuse(vec![Busy::new(store.layout.path(&fork.file), BusyReason::Held)]));
    }
    let operation = begin_after(store, fork.pack)?;
    let operation_id = operation.id;
    store.db.write(Durability::Eventually, |tables| {
        replace::hold(store, tables, operation_id, [fork])
    })??;
    let filled = copy_and_swap(store, operation_id, fork, why, turn.as_ref());
    store.warn_on_error(
        replace::resume(store, operation_id).and_then(|()| store.empty_garbage().map(drop)),
    );
    filled
}

/// A fork's pack dates it, so the new one is named for the same instant.
fn begin_after(store: &Store, pack: OperationId) -> Result<Operation<'_>> {
    for operation_id in (1..1000).map(|step| OperationId(pack.0 + step)) {
        if let Some(operation) = store.adopt(operation_id)?
            && !store.resolver().exists(&operation_id.pack())?
            && !store.marked()?.contains(&operation_id)
            && !store.db.read(|tables| tables.garbage())?.contains(&operation_id.pack())
        {
            return Ok(operation);
        }
    }
    store.begin()
}

fn copy_and_swap(
    store: &Store,
    operation_id: OperationId,
    fork: &ForkRecord,
    why: String,
    turn: Option<&mount::Turn>,
) -> Result<ForkRecord> {
    let (resolver, key, draft) =
        (store.resolver(), operation_id.draft_pack(), replace::draft(operation_id, 0));
    Step::ForkFill.pass().map_err(resolver.cannot("fill in", &fork.file))?;
    let (pack, writer) = (resolver.create(&key)?, PackWriter::default());
    let scanned = stat::next_tick();
    let scan = Scan::through(store, fork, View::of(store, fork)?)?;
    // In the copy, damage would pass for the fork's own change.
    fork.backing.iter().try_for_each(|it| it.refuse_damage(store, &Scope::whole()))?;
    let (root, copied) = store.writing_behind(|| copy(store, fork, &scan, &draft))?;

    let bytes = manifest(store, fork, &scan, &copied)?;
    let mut origin =
        Origin { method: copied.method(), identity: root.identity, ..fork.origin.clone() };
    origin.record_manifest(
        &bytes,
        writer.add_bytes(&pack, &bytes).map_err(resolver.cannot("write", &key))?,
    );
    let filled =
        [ForkRecord { pack: operation_id, origin, why: Some(why), backing: None, ..fork.clone() }];
    writer.finish(&pack, &filled).map_err(resolver.cannot("write", &key))?;
    stat::next_tick();
    store.flush_trees(Step::ForkFlush, &[draft, key])?;

    scan.confirm(store, fork)?;
    if let Some((overlay, turn)) = fork.overlay().zip(turn) {
        overlay.park_in(turn, store, &fork.file)?;
    }
    replace::swap_in(store, operation_id, &filled, Former::Retired { scanned })?;

    let [filled] = filled;
    Ok(filled)
}

/// Returns the origin of the copy's root too. The staging directory is copied along.
fn copy(store: &Store, fork: &ForkRecord, scan: &Scan, draft: &Key) -> Result<(Origin, Copied)> {
    let (resolver, top) = (store.resolver(), TreePath::new(""));
    let unmounted = scan.view.as_ref().filter(|view| !view.is_mounted());
    let root = match &scan.view {
        Some(view) if view.is_mounted() => view.root.clone(),
        Some(view) => view.overlay.upper(),
        None => fork.file.clone(),
    };
    let mut places = HashMap::new();
    let entries = match unmounted {
        Some(view) => {
            let note_place = |(path, node): (TreePath, super::union::Node)| {
                places.insert(path.clone(), node.key);
                (path, node.stat)
            };
            view.union.walk(&resolver, &top, |_| true)?.into_iter().map(note_place).collect()
        }
        None => walk_all(store, &root, |_, _| true, |_| true)?,
    };
    let source = |path: &TreePath| places.get(path).cloned().unwrap_or_else(|| root.down(path));
    let (mut job, mut copied) = (Job::new(&source, draft, Product::Filling)?, Copied::default());
    let dirs = job.copy_entries(store, entries, &mut copied)?;
    job.apply_dirs_metadata(store, &dirs, &mut copied)?;
    let stat = resolver
        .stat_dir(&root)?
        .ok_or_else(|| resolver.cannot("fill in", &root)(Errno::NOENT.into()))?;
    Ok((job.finish_root(&resolver, &stat, &fork.file)?, copied))
}

/// The fork's manifest, whole, with the copy's stamps for what is as it was made.
fn manifest(store: &Store, fork: &ForkRecord, scan: &Scan, copied: &Copied) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    manifest::encode(&mut bytes, &Header { deleted: Vec::new(), ..scan.manifest.header.clone() })?;
    let mut copies: HashMap<_, _> =
        manifest::decode(&copied.manifest).map(|it| (it.path, it.origin)).collect();
    let candidates: HashMap<_, _> = scan.candidates.iter().map(|it| (&it.path, it)).collect();
    let mut lines = scan.manifest.sift(store, &Scope::whole(), |_| true)?;
    scan.note_databases(store, fork, &mut lines)?;
    for Line { path, mut origin, .. } in lines {
        let (copy, made) = (copies.remove(&path), origin.pristine().state);
        (origin.method, origin.stamp) = (Method::Copy, StatSignature::default());
        match copy {
            Some(copy) if copy.ancestor.state == made => {
                (origin.stamp, origin.meta, origin.identity) =
                    (copy.stamp, copy.meta, copy.identity);
            }
            Some(copy) if candidates.get(&path).is_some_and(|it| it.keeps_its_inode()) => {
                origin.identity = copy.identity
            }
            _ => origin.identity = Identity::of_number(0),
        }
        manifest::encode(&mut bytes, &Line { path, origin, shared: false })?;
    }
    Ok(bytes)
}
