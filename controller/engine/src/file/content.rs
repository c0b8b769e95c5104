//! Copying and hashing content, at a cost that follows the data and not the holes.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use crate::sys::extent;
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;

/// The unit of hashing, and so part of the store's format. It is also a multiple of every
/// filesystem's block size, as the offset of a reflink must be.
pub const BLOCK: u64 = 64 << 10;

/// The most that is read into memory at once, for a patch or a merge.
pub const LARGEST_TEXT: u64 = 256 << 20;

/// A hash of a file's bytes, the same wherever its holes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest([u8; 32]);

/// BLAKE3 of the blocks that are not all zeros, followed by their offsets and the size.
#[derive(Default)]
struct Hasher {
    data: blake3::Hasher,
    shape: blake3::Hasher,
}

impl Hasher {
    fn block(&mut self, offset: u64, bytes: &[u8]) {
        if bytes.iter().any(|&byte| byte != 0) {
            self.data.update(bytes);
            self.shape.update(&offset.to_le_bytes());
        }
    }

    fn finish(mut self, size: u64) -> Digest {
        self.shape.update(&size.to_le_bytes()).update(self.data.finalize().as_bytes());
        Digest(self.shape.finalize().into())
    }
}

impl Digest {
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let mut hasher = Hasher::default();
        for (index, block) in bytes.chunks(BLOCK as usize).enumerate() {
            hasher.block(index as u64 * BLOCK, block);
        }
        hasher.finish(bytes.len() as u64)
    }

    /// For what is not a regular file: its kind, and a symlink's target.
    pub fn of_node(kind: u8, target: &[u8]) -> Self {
        Self(
            blake3::Hasher::new_derive_key("forkfs node")
                .update(&[kind])
                .update(target)
                .finalize()
                .into(),
        )
    }

    /// For content that is in no one file. `read` fills the block that starts at an offset.
    pub fn of_blocks(
        size: u64,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (mut hasher, mut buffer) = (Hasher::default(), vec![0; BLOCK as usize]);
        for offset in (0..size).step_by(BLOCK as usize) {
            let block = &mut buffer[..BLOCK.min(size - offset) as usize];
            read(offset, block)?;
            hasher.block(offset, block);
        }
        Ok(hasher.finish(size))
    }

    /// Hashes `range` of `file` as if it were a file of its own.
    pub fn of_range(file: &Fd, range: Range<u64>) -> io::Result<Self> {
        let mut hasher = Hasher::default();
        for_each_block(file, range.clone(), |offset, bytes| {
            hasher.block(offset - range.start, bytes);
            Ok(())
        })?;
        Ok(hasher.finish(range.end - range.start))
    }
}

/// Visits the blocks of `range`, counted from its start, except those that lie wholly in holes.
pub fn for_each_block(
    file: &Fd,
    range: Range<u64>,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    if range.end - range.start <= BLOCK {
        return read_in_pieces(file, range, visit);
    }
    let mut next = range.start;
    while let Some(data) = extent::next_data(file, next..range.end)? {
        let start = data.start - (data.start - range.start) % BLOCK;
        next = (start + (data.end - start).next_multiple_of(BLOCK)).min(range.end);
        read_in_pieces(file, start..next, &mut visit)?;
    }
    Ok(())
}

fn read_in_pieces(
    file: &Fd,
    range: Range<u64>,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; BLOCK.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(BLOCK as usize) {
        let piece = &mut buffer[..BLOCK.min(range.end - offset) as usize];
        file.read_padded(piece, offset)?;
        visit(offset, piece)?;
    }
    Ok(())
}

/// Git's test: no NUL byte.
pub fn is_text(bytes: &[u8]) -> bool {
    !bytes.contains(&0)
}

pub fn read(file: &Fd, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_padded(&mut bytes, range.start)?;
    Ok(bytes)
}

/// Copies `from` into a hole of `to` at `offset`, and leaves its holes out. It does not extend `to`
/// over a hole at the end.
pub fn copy_at(from: &Fd, stat: &Stat, to: &Fd, offset: u64) -> io::Result<()> {
    keep_encrypted(stat, to)?;
    let write = |at, bytes: &[u8]| to.write_all_at(bytes, offset + at);
    if is_small_and_dense(stat) {
        return read_in_pieces(from, 0..stat.size, write);
    }
    let mut next = 0;
    while let Some(data) = extent::next_data(from, next..stat.size)? {
        next = data.end;
        read_in_pieces(from, data, write)?;
    }
    Ok(())
}

/// Every copy passes here, whatever its caller has checked.
fn keep_encrypted(source: &Stat, copy: &Fd) -> io::Result<()> {
    if source.encrypted && !copy.stat()?.encrypted {
        return Err(io::Error::other("it is encrypted, and its copy would not be"));
    }
    Ok(())
}

fn is_small_and_dense(stat: &Stat) -> bool {
    stat.size <= BLOCK && stat.allocated >= stat.size
}

/// Fills the empty file `to`. True if it shares its blocks with `from`.
pub fn duplicate(from: &Fd, stat: &Stat, to: &Fd, try_reflink: bool) -> io::Result<bool> {
    if try_reflink && share(from, stat, to)? {
        super::mend::reflink(from, stat, to)?;
        return Ok(true);
    }
    copy_at(from, stat, to, 0)?;
    if !is_small_and_dense(stat) {
        to.set_len(stat.size)?;
    }
    Ok(false)
}

/// The same, with the digest of what `to` was given.
///
/// Shared blocks are read through `from`, whose pages are cached, so that digest is right only if
/// `from` has not changed since `stat`. A reflink cleans its pages: from then on even a write through
/// a mapping moves its times.
pub fn duplicate_hashed(
    from: &Fd,
    stat: &Stat,
    to: &Fd,
    try_reflink: bool,
) -> io::Result<(bool, Digest)> {
    keep_encrypted(stat, to)?;
    let whole = 0..stat.size;
    if try_reflink && share(from, stat, to)? {
        return Ok((true, Digest::of_range(from, whole)?));
    }
    if !is_small_and_dense(stat) && extent::next_data(from, whole.clone())? != Some(whole.clone()) {
        duplicate(from, stat, to, false)?;
        return Ok((false, Digest::of_range(to, whole)?));
    }
    let mut hasher = Hasher::default();
    read_in_pieces(from, whole, |offset, bytes| {
        hasher.block(offset, bytes);
        to.write_all_at(bytes, offset)
    })?;
    Ok((false, hasher.finish(stat.size)))
}

/// If the filesystem refuses, `to` is left empty.
fn share(from: &Fd, stat: &Stat, to: &Fd) -> io::Result<bool> {
    let shared = extent::reflink(from, stat.size, to, 0)?;
    // Truncating an empty file is not free: ext4 then writes it out when it is closed.
    if !shared && to.stat()?.size > 0 {
        to.set_len(0)?;
    }
    Ok(shared)
}

/// Makes `range` of `to` equal to the same range of `from`, without truncating it first.
pub fn overwrite(from: &Fd, to: &Fd, range: Range<u64>) -> io::Result<()> {
    let write = |at, bytes: &[u8]| to.write_all_at(bytes, at);
    let mut next = range.start;
    while next < range.end {
        let data = extent::next_data(from, next..range.end)?.unwrap_or(range.end..range.end);
        let punched = next == data.start || extent::punch(to, next..data.start)?;
        read_in_pieces(from, if punched { data.start } else { next }..data.end, write)?;
        next = data.end;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::dir::Dir;

    fn sparse(dir: &Dir, name: &[u8], random: &mut fastrand::Rng) -> (Fd, Vec<u8>) {
        let file = dir.create_file(name).unwrap();
        let mut bytes = vec![0; random.usize(..5 * BLOCK as usize)];
        file.set_len(bytes.len() as u64).unwrap();
        for _ in 0..random.usize(..4) {
            let start = random.usize(..=bytes.len());
            let end = bytes.len().min(start + random.usize(..9000));
            random.fill(&mut bytes[start..end]);
            file.write_all_at(&bytes[start..end], start as u64).unwrap();
        }
        (file, bytes)
    }

    #[test]
    fn copies_and_digests_agree_with_the_bytes_wherever_the_holes_are() {
        for seed in 0..100 {
            let folder = tempfile::tempdir().unwrap();
            let dir = Dir::open(folder.path()).unwrap();
            let mut random = fastrand::Rng::with_seed(seed);
            let (file, bytes) = sparse(&dir, b"a", &mut random);
            let (stat, size) = (file.stat().unwrap(), bytes.len() as u64);
            assert_eq!(Digest::of_range(&file, 0..size).unwrap(), Digest::of_bytes(&bytes));

            duplicate(&file, &stat, &dir.create_file(b"copy").unwrap(), true).unwrap();
            assert!(std::fs::read(folder.path().join("copy")).unwrap() == bytes, "seed {seed}");

            let hashed = dir.create_file(b"hashed").unwrap();
            let (_, digest) = duplicate_hashed(&file, &stat, &hashed, true).unwrap();
            assert_eq!(digest, Digest::of_bytes(&bytes));
            assert!(std::fs::read(folder.path().join("hashed")).unwrap() == bytes, "seed {seed}");

            let pack = dir.create_file(b"pack").unwrap();
            copy_at(&file, &stat, &pack, 777).unwrap();
            assert_eq!(Digest::of_range(&pack, 777..777 + size).unwrap(), Digest::of_bytes(&bytes));

            let (other, _) = sparse(&dir, b"b", &mut random);
            overwrite(&file, &other, 0..size).unwrap();
            assert!(read(&other, 0..size).unwrap() == bytes, "seed {seed}");
        }
    }

    #[test]
    fn moving_data_past_zeros_changes_the_digest() {
        let (data, zeros) = (vec![1; BLOCK as usize], vec![0; BLOCK as usize]);
        let digest = |parts: &[&[u8]]| Digest::of_bytes(&parts.concat());
        assert_ne!(digest(&[&data, &zeros]), digest(&[&zeros, &data]));
        assert_ne!(digest(&[&data, &zeros]), digest(&[&data]));
    }
}
