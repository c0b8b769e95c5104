//! The ancestors of the forks that one call made, in a single file, since an inode for each would
//! double the cost of forking.
//!
//! ```text
//! content … content | index | offset of the index (8 bytes) | BLAKE3 of the index (32 bytes)
//! ```
//!
//! The index is the forks' records. Only recovery reads it.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use super::record::ForkRecord;
use super::workers::Worker;
use crate::error::Result;
use crate::file::content::{self, BLOCK};
use crate::key::Key;
use crate::sys::extent;
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;

const TRAILER: u64 = 40;

/// Hands out room in a pack to workers, each of which has the file open by itself.
#[derive(Default)]
pub struct PackWriter {
    end: AtomicU64,
}

impl PackWriter {
    /// Adds the content of `from`, and returns where it starts.
    pub fn add(&self, pack: &Fd, from: &Fd, stat: &Stat) -> io::Result<u64> {
        if stat.size <= BLOCK {
            let offset = self.end.fetch_add(stat.size, Ordering::Relaxed);
            return content::copy_at(from, stat, pack, offset).map(|()| offset);
        }
        let room = stat.size.next_multiple_of(BLOCK) + BLOCK;
        let offset = self.end.fetch_add(room, Ordering::Relaxed).next_multiple_of(BLOCK);
        // A reflink takes whole blocks, unless it ends the file; another worker may be further on.
        let whole = stat.size - stat.size % BLOCK;
        if extent::reflink(from, whole, pack, offset)? {
            pack.write_all_at(&content::read(from, whole..stat.size)?, offset + whole)?;
        } else {
            content::copy_at(from, stat, pack, offset)?;
        }
        Ok(offset)
    }

    pub fn add_bytes(&self, pack: &Fd, bytes: &[u8]) -> io::Result<u64> {
        let offset = self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        pack.write_all_at(bytes, offset).map(|()| offset)
    }

    pub fn finish(self, pack: &Fd, forks: &[ForkRecord]) -> io::Result<()> {
        let offset = self.end.into_inner();
        let mut index = postcard::to_stdvec(forks).map_err(io::Error::other)?;
        let hash = blake3::hash(&index);
        index.extend(offset.to_le_bytes());
        index.extend(hash.as_bytes());
        pack.write_all_at(&index, offset)
    }
}

/// Empty if the pack is missing, unfinished or damaged.
pub fn read_index(worker: &Worker, pack: &Key) -> Result<Vec<ForkRecord>> {
    let Some(open) = worker.open(pack)? else { return Ok(Vec::new()) };
    Ok(decode_index(&open.file, open.stat.size)
        .map_err(worker.cannot("read", pack))?
        .unwrap_or_default())
}

fn decode_index(pack: &Fd, size: u64) -> io::Result<Option<Vec<ForkRecord>>> {
    const LARGEST_INDEX: u64 = 1 << 30;
    let Some(end) = size.checked_sub(TRAILER) else { return Ok(None) };
    let trailer = content::read(pack, end..size)?;
    let Some((offset, hash)) = trailer.split_first_chunk() else { return Ok(None) };
    let offset = u64::from_le_bytes(*offset);
    if offset > end || end - offset > LARGEST_INDEX {
        return Ok(None);
    }
    let index = content::read(pack, offset..end)?;
    Ok((blake3::hash(&index) == *hash).then(|| postcard::from_bytes(&index).ok()).flatten())
}
