//! A fork's ancestor: its content at fork time.

use std::collections::BTreeSet;

use super::create::publish_pack;
use super::select::Selected;
use crate::database::{self, Logs};
use crate::error::Result;
use crate::fault::Step;
use crate::file::content::{self, Digest};
use crate::file::state::{Kind, State};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::layout::{OperationId, WORK};
use crate::store::pack::PackWriter;
use crate::store::record::ForkRecord;
use crate::store::workers::{Open, Worker};
use crate::sys::dir::Access;

/// The file that has the ancestor, and where in it. Nothing is trusted without its digest.
fn find_in(
    worker: &Worker,
    fork: &ForkRecord,
    places: &[(&Key, u64)],
) -> Result<Option<(Open, u64)>> {
    let ancestor = &fork.origin.ancestor.state;
    for &(key, start) in places {
        if let Some(open) = worker.open(key)?
            && let Some(end) = start.checked_add(ancestor.size).filter(|&end| end <= open.stat.size)
            && Digest::of_range(&open.file, start..end).map_err(worker.cannot("read", key))?
                == ancestor.digest
        {
            return Ok(Some((open, start)));
        }
    }
    Ok(None)
}

fn find_in_pack(worker: &Worker, fork: &ForkRecord) -> Result<Option<(Open, u64)>> {
    let Some(offset) = fork.origin.offset else { return Ok(None) };
    // A pack moves from the first place to the second just after its forks are recorded.
    find_in(worker, fork, &[(&fork.pack.draft_pack(), offset), (&fork.pack.pack(), offset)])
}

/// False if the pack should have the ancestor, and does not.
pub fn is_intact(worker: &Worker, fork: &ForkRecord) -> Result<bool> {
    Ok(fork.origin.offset.is_none() || find_in_pack(worker, fork)?.is_some())
}

/// The caller has checked that it fits in memory.
pub fn read(worker: &Worker, Selected { fork, target, .. }: &Selected) -> Result<Option<Vec<u8>>> {
    let found = match find_in_pack(worker, fork)? {
        None => find_in(worker, fork, &[(target, 0)])?,
        found => found,
    };
    let size = fork.origin.ancestor.state.size;
    let bytes = found.map(|(open, start)| content::read(&open.file, start..start + size));
    bytes.transpose().map_err(worker.cannot("read the ancestor of", &fork.file))
}

/// Saves the new ancestors of forks that outlived their commit, from whichever side still has them.
pub fn save(store: &Store, operation_id: OperationId, forks: &[Selected]) -> Result<()> {
    let (resolver, key, writer) =
        (store.resolver(), operation_id.draft_pack(), PackWriter::default());
    resolver.remove(&key)?;
    let pack = resolver.create(&key)?;
    let saved = store.each(Phase::Upkeep, forks, |worker, _, Selected { fork, target, .. }| {
        let mut fork = fork.clone();
        if let Some((mut open, _)) = find_in(worker, &fork, &[(target, 0), (&fork.file, 0)])? {
            open.stat.size = fork.origin.ancestor.state.size;
            let pack = worker.at(&key, |dir, name| dir.open_file(name, Access::ReadWrite));
            let offset = pack.and_then(|pack| writer.add(&pack, &open.file, &open.stat));
            let offset = offset.map_err(worker.cannot("write", &key))?;
            fork.origin.offset = Some(offset);
        }
        Ok(fork)
    })?;
    writer.finish(&pack, &saved).map_err(resolver.cannot("write", &key))?;
    // Either side may have been written to while it was copied.
    let intact = store.each(Phase::Upkeep, &saved, |worker, _, fork| is_intact(worker, fork))?;
    store.flush(Step::ForkFlush, std::slice::from_ref(&key), &BTreeSet::from([Key::new(WORK)]))?;
    store.db.write(Durability::Eventually, |tables| {
        for (fork, intact) in saved.iter().zip(intact) {
            if intact && tables.pack_of(&fork.name, &fork.base)? == Some(operation_id) {
                tables.update_fork(fork)?;
            }
        }
        Ok(())
    })?;
    publish_pack(store, operation_id)
}

/// What the pack has for a fork. For a tree, that is its manifest.
pub fn read_packed(worker: &Worker, fork: &ForkRecord) -> Result<Option<Vec<u8>>> {
    let (state, Some(start)) = (&fork.origin.ancestor.state, fork.origin.offset) else {
        return Ok(None);
    };
    for key in [fork.pack.draft_pack(), fork.pack.pack()] {
        if let Some(open) =
            worker.open(&key)?.filter(|open| start.saturating_add(state.size) <= open.stat.size)
        {
            let bytes = content::read(&open.file, start..start + state.size)
                .map_err(worker.cannot("read", &key))?;
            return Ok(Some(bytes).filter(|bytes| Digest::of_bytes(bytes) == state.digest));
        }
    }
    Ok(None)
}

/// The content of the file or symlink at `key`, if it is `state`'s.
pub fn read_if_equal(worker: &Worker, key: &Key, state: &State) -> Result<Option<Vec<u8>>> {
    let Some(stat) = worker.stat(key)?.filter(|stat| Kind::of(stat) == state.kind) else {
        return Ok(None);
    };
    if stat.is_symlink() {
        return Ok(Some(worker.read_link(key)?)
            .filter(|it| Digest::of_node(state.kind as u8, it) == state.digest));
    }
    if database::may_have_state(state)
        && let Some(open) = worker.open(key)?
        && let Some(logs) = Logs::beside(worker, key, &open)?.filter(|it| it.size() == state.size)
    {
        let mut bytes = vec![0; state.size as usize];
        logs.read(&open, 0, &mut bytes).map_err(worker.cannot("read", key))?;
        if Digest::of_bytes(&bytes) == state.digest {
            return Ok(Some(bytes));
        }
    }
    let open = if stat.size == state.size { worker.open(key)? } else { None };
    let bytes = open
        .map(|open| content::read(&open.file, 0..state.size))
        .transpose()
        .map_err(worker.cannot("read", key))?;
    Ok(bytes.filter(|bytes| Digest::of_bytes(bytes) == state.digest))
}
