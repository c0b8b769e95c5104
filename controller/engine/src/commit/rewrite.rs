//! `--in-place`: writing new content into the target's own inode, and taking it out again.

use std::collections::BTreeSet;
use std::io;

use crate::error::Result;
use crate::fault::Step;
use crate::file::content::{self, BLOCK, Digest};
use crate::file::meta::{Meta, SET_ID};
use crate::file::state::{Seen, State};
use crate::notice::{Notice, NoticeKind};
use crate::store::crew::{Open, Worker};
use crate::store::key::Key;
use crate::store::slot::new_content;
use crate::sys::dir::Access;
use crate::sys::fd::Fd;
use crate::sys::stat::Nanos;
use crate::sys::{Errno, extent, unless};

/// `file` is the target, claimed. It is truncated last, so that it is never empty and keeps the
/// blocks that a rollback needs.
pub fn apply(
    worker: &Worker,
    target: &Key,
    file: &Fd,
    slot: &Key,
    (before, after): (&Seen, &State),
    mtime: Nanos,
) -> Result<Option<Notice>> {
    let (old, new) = (worker.open_present(slot)?, worker.open_present(&new_content(slot))?);
    let written = content::overwrite(&new.file, file, 0..after.size / 2)
        .and_then(|()| Step::Rewrite.pass())
        .and_then(|()| content::overwrite(&new.file, file, after.size / 2..after.size))
        .and_then(|()| complete(worker, file, after, mtime));
    if written.is_err() {
        // While it is still claimed: a later rollback has to save the torn file first, for which a
        // full disk has no room.
        restore(worker, &old.file, file, before).map_err(worker.cannot("put back", target))?;
    }
    let meta = written.map_err(worker.cannot("rewrite", target))?;
    let notice = |lost| {
        Notice::about(
            NoticeKind::Metadata,
            worker.path(target),
            format!("could not be given {lost}"),
        )
    };
    Ok(after.meta.losses(&meta).map(notice))
}

fn restore(worker: &Worker, backup: &Fd, to: &Fd, before: &Seen) -> io::Result<()> {
    let size = before.state.size;
    to.set_len(size)?;
    // Where blocks are shared, a write needs new ones and a reflink needs none.
    if size <= BLOCK || !extent::reflink(backup, size, to, 0)? {
        content::overwrite(backup, to, 0..size / 2)?;
        Step::Rewrite.pass()?;
        content::overwrite(backup, to, size / 2..size)?;
    }
    complete(worker, to, &before.state, before.stamp.mtime).map(drop)
}

fn complete(worker: &Worker, to: &Fd, state: &State, mtime: Nanos) -> io::Result<Meta> {
    to.set_len(state.size)?;
    let meta = state.meta.apply(to)?;
    // Only its owner may choose a file's time. For others, the write has stamped it.
    unless(&[Errno::PERM, Errno::ACCESS], to.set_mtime(mtime, None))?;
    if worker.layout.durable {
        to.sync_all()?;
    }
    Ok(meta)
}

/// How a rollback finds the target of a rewrite.
pub enum Condition {
    Old,
    /// It has this content, which is the old or the new, and other things to put back.
    Whole(Digest),
    /// Every byte is the old or the new one, as a rewrite that was cut short leaves them. It has
    /// been copied, because it may be someone's edit that only looks so.
    Torn(Seen),
    /// Someone else has changed it.
    Foreign,
}

pub fn examine(
    worker: &Worker,
    target: &Key,
    slot: &Key,
    before: &Seen,
    after: &State,
    copy: &Key,
) -> Result<Condition> {
    let Some(open) = worker.open(target)? else { return Ok(Condition::Foreign) };
    let now = State::of(&open.file, &open.stat).map_err(worker.cannot("read", target))?;
    if now.digest == before.state.digest {
        // Writing clears set-id bits, so a rollback that was cut short may have left them off.
        let ours = |meta: &Meta| now.meta.mode | SET_ID == meta.mode | SET_ID;
        let rewritten =
            now.meta != before.state.meta && (ours(&after.meta) || ours(&before.state.meta));
        return Ok(if rewritten { Condition::Whole(now.digest) } else { Condition::Old });
    } else if now.digest == after.digest {
        return Ok(Condition::Whole(now.digest));
    }
    let (old, new) = (worker.open_present(slot)?, worker.open_present(&new_content(slot))?);
    match is_torn(&open, &old, &new).map_err(worker.cannot("read", target))? {
        true => save(worker, target, &open, copy).map(Condition::Torn),
        false => Ok(Condition::Foreign),
    }
}

fn is_torn(found: &Open, old: &Open, new: &Open) -> io::Result<bool> {
    let sizes = old.stat.size.min(new.stat.size)..=old.stat.size.max(new.stat.size);
    let mut torn = sizes.contains(&found.stat.size);
    content::for_each_block(
        &found.file,
        0..if torn { found.stat.size } else { 0 },
        |offset, bytes| {
            let range = offset..offset + bytes.len() as u64;
            // Past its end a file reads as zeros, as do blocks that were added and not yet written.
            let (old, new) =
                (content::read(&old.file, range.clone())?, content::read(&new.file, range)?);
            let mut triples = bytes.iter().zip(old.iter().zip(&new)).zip(offset..);
            torn &= triples.all(|((byte, (old, new)), at)| {
                byte == old || byte == new || *byte == 0 && at >= *sizes.start()
            });
            Ok(())
        },
    )?;
    Ok(torn)
}

fn save(worker: &Worker, target: &Key, open: &Open, copy: &Key) -> Result<Seen> {
    let file = worker.create(copy)?;
    let saved = content::duplicate(&open.file, &open.stat, &file, true)
        .and_then(|_| Meta::of(&open.file, &open.stat)?.apply(&file))
        .and_then(|_| Seen::of(&file, &file.stat()?, None));
    let saved = saved.map_err(worker.cannot("save", target))?;
    worker.flush(
        Step::RollbackFlush,
        std::slice::from_ref(copy),
        &BTreeSet::from([copy.parent()]),
    )?;
    Ok(saved)
}

/// Puts the old content back, if the target's is still `expected`.
pub fn revert(
    worker: &Worker,
    target: &Key,
    slot: &Key,
    before: &Seen,
    expected: Digest,
) -> Result<bool> {
    let _turn = worker.turn(worker.stat(target)?.as_ref());
    let Some(Open { file, .. }) = worker.open_for(target, Access::ReadWrite)? else {
        return Ok(false);
    };
    worker.lease(target, &file)?;
    let old = worker.open_present(slot)?;
    let reverted = (|| {
        let unchanged = Digest::of_range(&file, 0..file.stat()?.size)? == expected;
        if unchanged {
            restore(worker, &old.file, &file, before)?;
        }
        Ok(unchanged)
    })();
    reverted.map_err(worker.cannot("put back", target))
}
