//! `--in-place`: writing new content into the target's own inode, and taking it out again.
//!
//! The name of the file that holds the new content says how far the target's rewrite has got, so
//! that a rollback never takes someone's edit to an untouched or finished file for its own work.

use std::io;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::fault::Step;
use crate::file::content::{self, BLOCK, Digest};
use crate::file::meta::{Meta, SET_ID};
use crate::file::state::{ObservedFile, State};
use crate::key::Key;
use crate::notice::{Notice, NoticeKind};
use crate::store::staging::{Rewritten, new_content};
use crate::store::workers::{Open, Worker};
use crate::sys::dir::Access;
use crate::sys::fd::Fd;
use crate::sys::stat::Nanos;
use crate::sys::{Errno, extent, unless};

/// How long a rollback waits for a writer to close the target.
const WRITER_TIMEOUT: Duration = Duration::from_millis(500);

/// Only "partly" must be durable: a rollback that wrongly believes it merely looks harder.
fn advance(worker: &Worker, staging_file: &Key, from: Rewritten, to: Rewritten) -> Result<()> {
    worker.rename(&new_content(staging_file, from), &new_content(staging_file, to))?;
    if to == Rewritten::Partly { worker.flush_dir(&staging_file.parent()) } else { Ok(()) }
}

/// `file` is the target, claimed. It is truncated last, so that it is never empty and keeps the
/// blocks that a rollback needs.
pub fn apply(
    worker: &Worker,
    target: &Key,
    file: &Fd,
    staging_file: &Key,
    (before, after): (&ObservedFile, &State),
    mtime: Nanos,
) -> Result<Option<Notice>> {
    let (old, new) = (
        worker.open_present(staging_file)?,
        worker.open_present(&new_content(staging_file, Rewritten::Not))?,
    );
    advance(worker, staging_file, Rewritten::Not, Rewritten::Partly)?;
    let written =
        overwrite(&new.file, file, after.size).and_then(|()| complete(worker, file, after, mtime));
    if written.is_err() {
        // While it is still claimed: a later rollback has to save the torn file first, for which a
        // full disk has no room.
        restore(worker, &old.file, file, before).map_err(worker.cannot("put back", target))?;
    }
    advance(
        worker,
        staging_file,
        Rewritten::Partly,
        if written.is_ok() { Rewritten::Wholly } else { Rewritten::Not },
    )?;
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

fn overwrite(from: &Fd, to: &Fd, size: u64) -> io::Result<()> {
    content::overwrite(from, to, 0..size / 2)?;
    Step::Rewrite.pass()?;
    content::overwrite(from, to, size / 2..size)
}

fn restore(worker: &Worker, backup: &Fd, to: &Fd, before: &ObservedFile) -> io::Result<()> {
    let size = before.state.size;
    to.set_len(size)?;
    // Where blocks are shared, a write needs new ones and a reflink needs none.
    if size <= BLOCK || !extent::reflink(backup, size, to, 0)? {
        overwrite(backup, to, size)?;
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
    /// The commit has not touched it, or has been taken out of it.
    Untouched,
    /// The commit has left this content in it.
    Ours { progress: Rewritten, digest: Digest },
    /// Every byte is the old or the new one, as a rewrite that was cut short leaves them. It has
    /// been copied, because it may be someone's edit that only looks so.
    ///
    /// After a failed write the cache differs from the disk. `found` is of the one, and a reflink has
    /// the other.
    Torn { found: Digest, saved: ObservedFile },
    /// Someone else has changed it.
    Foreign,
}

pub fn examine(
    worker: &Worker,
    target: &Key,
    staging_file: &Key,
    before: &ObservedFile,
    after: &State,
    copy: &Key,
) -> Result<Condition> {
    let progress = match (
        worker.exists(&new_content(staging_file, Rewritten::Partly))?,
        worker.exists(&new_content(staging_file, Rewritten::Wholly))?,
    ) {
        (true, _) => Rewritten::Partly,
        (_, true) => Rewritten::Wholly,
        _ => return Ok(Condition::Untouched),
    };
    let Some(open) = worker.open(target)? else { return Ok(Condition::Foreign) };
    let now = State::of(&open.file, &open.stat).map_err(worker.cannot("read", target))?;
    // A write clears set-id bits, and a rollback may have had to make the file writable.
    let blur = SET_ID | 0o200;
    let our_mode =
        [&before.state, after].iter().any(|it| it.meta.mode | blur == now.meta.mode | blur);
    let partly = progress == Rewritten::Partly;
    if our_mode && (now.digest == after.digest || partly && now.digest == before.state.digest) {
        return Ok(Condition::Ours { progress, digest: now.digest });
    }
    let (old, new) = (
        worker.open_present(staging_file)?,
        worker.open_present(&new_content(staging_file, progress))?,
    );
    match our_mode && partly && is_torn(&open, &old, &new).map_err(worker.cannot("read", target))? {
        true => save(worker, target, &open, copy)
            .map(|saved| Condition::Torn { found: now.digest, saved }),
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

fn save(worker: &Worker, target: &Key, open: &Open, copy: &Key) -> Result<ObservedFile> {
    let file = worker.create(copy)?;
    let saved = content::duplicate(&open.file, &open.stat, &file, true)
        .and_then(|_| Meta::of(&open.file, &open.stat)?.apply(&file))
        .and_then(|_| ObservedFile::of(&file, &file.stat()?, None));
    saved.map_err(worker.cannot("save", target))
}

/// Puts the old content back. False if the target's is no longer among `expected`, or someone keeps it
/// open for writing: there is no displaced file here to catch their write.
pub fn revert(
    worker: &Worker,
    target: &Key,
    staging_file: &Key,
    before: &ObservedFile,
    (progress, expected): (Rewritten, [Digest; 2]),
) -> Result<bool> {
    let _turn = worker.turn(worker.stat(target)?.as_ref());
    let failed = worker.cannot("put back", target);
    if !prepare(worker, target)? {
        return Ok(false);
    }
    let Some(Open { file, .. }) = worker.open_for(target, Access::ReadWrite)? else {
        return Ok(false);
    };
    worker.lease(target, &file)?;
    let now = file.stat().and_then(|stat| Digest::of_range(&file, 0..stat.size));
    if !expected.contains(&now.map_err(&failed)?) {
        return Ok(false);
    }
    let old = worker.open_present(staging_file)?;
    advance(worker, staging_file, progress, Rewritten::Partly)?;
    restore(worker, &old.file, &file, before).map_err(&failed)?;
    advance(worker, staging_file, Rewritten::Partly, Rewritten::Not).map(|()| true)
}

/// Waits for writers to leave, and takes back a mode of the commit's that forbids writing.
fn prepare(worker: &Worker, target: &Key) -> Result<bool> {
    let Some(Open { file, stat }) = worker.open(target)? else { return Ok(false) };
    let start = Instant::now();
    while worker.has_writer(target, &file)? {
        if start.elapsed() > WRITER_TIMEOUT {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    if stat.mode & 0o200 == 0 {
        unless(&[Errno::PERM], file.set_mode(stat.mode | 0o200))
            .map_err(worker.cannot("put back", target))?;
    }
    Ok(true)
}
