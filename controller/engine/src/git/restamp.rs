//! Telling a copied index about the copied files, so that git need not read them all again.
//!
//! `core.checkStat=minimal` would be cheaper, but then git misses one file renamed over another of
//! the same size and age.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;

use super::index::{Form, STAT_LENGTH, scan};
use super::repository::Repository;
use super::{files, note};
use crate::error::{Context, Result};
use crate::sys::stat::{NANOS, Nanos};

/// ctime and mtime (seconds, nanoseconds), device, inode, mode, user, group and size.
type StatSignature = [u32; 10];
const DEVICE: usize = 4;
const MODE: usize = 6;
const MTIME_AND_SIZE: [usize; 3] = [2, 3, 9];

/// Fewer files than this are not worth a thread.
const BATCH: usize = 2048;

/// An entry's offset in the index, and its path.
type Place = (usize, Box<[u8]>);

pub fn restamp(source: &Repository, copy: &Repository, copies: &[PathBuf]) -> Result<()> {
    let (file, format) = (copy.index(), copy.format()?);
    let has_shared =
        files::names(&copy.dir)?.iter().any(|it| it.as_bytes().starts_with(b"sharedindex."));
    // Writing an index can start filters. The copy is the caller's so far, whoever's its config is.
    if has_shared && (source.trusted || !source.is_anothers()?) {
        copy.git_writing("update-index --no-split-index")?.on_index(&file).attempt()?;
    }
    let Some((mut bytes, time)) = files::read_dated(&file)? else { return Ok(()) };
    let mut places = Vec::new();
    let form = scan(&bytes, format.length(), |offset, path, _| places.push((offset, path.into())));
    if !matches!(form, Some(Form::Whole | Form::Sparse)) {
        return Ok(());
    }
    let trees = Trees { base: &source.work_tree, copies, index: &bytes };
    for (offset, stamp) in trees.all_stamps(&places).cannot("refresh", &file)? {
        let fields = bytes[offset..offset + STAT_LENGTH].chunks_exact_mut(4);
        fields.zip(stamp).for_each(|(field, value)| field.copy_from_slice(&value.to_be_bytes()));
    }
    bytes.truncate(bytes.len() - format.length());
    bytes.extend(format.hash(&[&bytes]));
    files::write_dated(&file, &bytes, time)
}

/// A file that a commit takes from the fork.
pub struct Written<'a> {
    /// From the top of its work tree.
    pub path: &'a [u8],
    pub size: u64,
    pub mtime: Nanos,
}

/// Whether git in the fork has found one of the files to be what is staged, as after `git restore`.
/// The base's index is then to learn the same. They are sorted by path.
pub fn proves_any_unchanged(fork: &Repository, written: &[Written]) -> Result<bool> {
    if written.is_empty() || note::has_index_of(fork)? {
        return Ok(false);
    }
    let (bytes, mut found) = (files::read(&fork.index())?.unwrap_or_default(), false);
    let form = scan(&bytes, fork.format()?.length(), |offset, path, _| {
        let Ok(place) = written.binary_search_by_key(&path, |file| file.path) else { return };
        let Written { size, mtime, .. } = written[place];
        let present = [(mtime / NANOS) as u32, (mtime % NANOS) as u32, size as u32];
        found |= noted(&bytes, offset).is_some_and(|it| MTIME_AND_SIZE.map(|at| it[at]) == present);
    });
    Ok(found || form == Some(Form::Split))
}

fn noted(index: &[u8], offset: usize) -> Option<StatSignature> {
    let (fields, _) = index.get(offset..)?.as_chunks::<4>();
    Some(fields.first_chunk()?.map(u32::from_be_bytes))
}

struct Trees<'a> {
    base: &'a Path,
    copies: &'a [PathBuf],
    index: &'a [u8],
}

impl Trees<'_> {
    fn all_stamps(&self, places: &[Place]) -> std::io::Result<Vec<(usize, StatSignature)>> {
        let threads = thread::available_parallelism().map_or(1, usize::from);
        let mut batches = places.chunks(places.len().div_ceil(threads).max(BATCH));
        let own = batches.next().unwrap_or_default();
        thread::scope(|scope| {
            let start =
                |batch| thread::Builder::new().spawn_scoped(scope, move || self.stamps(batch));
            let workers = batches.map(start).collect::<std::io::Result<Vec<_>>>()?;
            let mut stamps = self.stamps(own);
            for worker in workers {
                stamps.extend(worker.join().unwrap_or_else(|why| std::panic::resume_unwind(why)));
            }
            Ok(stamps)
        })
    }

    fn stamps(&self, places: &[Place]) -> Vec<(usize, StatSignature)> {
        places.iter().filter_map(|(at, path)| Some((*at, self.stamp(*at, path)?))).collect()
    }

    /// The copy's stamp, if the entry vouches for the base's file and the copy is of that file.
    /// An entry whose file can't be examined stays stale, and git looks for itself.
    fn stamp(&self, offset: usize, path: &[u8]) -> Option<StatSignature> {
        let noted = noted(self.index, offset)?;
        let look = |tree: &Path| fs::symlink_metadata(tree.join(OsStr::from_bytes(path))).ok();
        let mut original = stamp_of(&look(self.base)?, noted[MODE]);
        // Git ignores the device, whose number can change at boot.
        original[DEVICE] = noted[DEVICE];
        let copied = stamp_of(&self.copies.iter().find_map(|copy| look(copy))?, noted[MODE]);
        let faithful = MTIME_AND_SIZE.iter().all(|&field| copied[field] == noted[field]);
        (original == noted && faithful).then_some(copied)
    }
}

/// Git keeps the low 32 bits of each field, and a mode of its own.
fn stamp_of(stat: &Metadata, mode: u32) -> StatSignature {
    [
        stat.ctime() as u32,
        stat.ctime_nsec() as u32,
        stat.mtime() as u32,
        stat.mtime_nsec() as u32,
        stat.dev() as u32,
        stat.ino() as u32,
        mode,
        stat.uid(),
        stat.gid(),
        stat.size() as u32,
    ]
}
