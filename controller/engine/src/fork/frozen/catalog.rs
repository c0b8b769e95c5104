//! What a layer holds, sorted by path, so that a few paths of a large tree cost a few reads.
//!
//! ```text
//! block … block | index | offset of the index (8 bytes) | BLAKE3 of the index (32 bytes)
//! ```
//!
//! A block is a run of rows. The index has the first path, the end and the digest of each.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Problem, Result};
use crate::file::content::Digest;
use crate::fork::tree::Relative;
use crate::fork::tree::manifest::{self, Line, Scope};
use crate::store::layout::{Layout, Token};
use crate::store::record::Origin;
use crate::store::site::Site;
use crate::sys::identity::Identity;
use crate::sys::{ABSENT, unless};

const BLOCK_SIZE: usize = 16 << 10;
const TRAILER: u64 = 40;

/// `origin` is encoded, so that a row is cheap to pass over. It is empty for a path that the layer
/// deletes.
#[derive(Serialize, Deserialize)]
struct Row<'a> {
    path: &'a [u8],
    #[serde(with = "serde_bytes")]
    origin: &'a [u8],
}

#[derive(Serialize, Deserialize)]
struct Block {
    first: Relative,
    end: u64,
    digest: Digest,
}

pub fn write(
    site: &Site,
    layer: Token,
    lines: impl Iterator<Item = Line>,
    deleted: &[Relative],
) -> Result<()> {
    let mut rows: Vec<_> = deleted.iter().map(|path| (path.clone(), Box::default())).collect();
    for Line { path, mut origin, .. } in lines {
        // An overlay shows a file's number, and a handle of its own.
        origin.identity = Identity::of_number(origin.stamp.ino);
        let mut bytes = Vec::new();
        manifest::encode(&mut bytes, &origin)?;
        rows.push((path, bytes.into_boxed_slice()));
    }
    rows.sort_unstable();

    let key = layer.catalog();
    let (file, failed) = (site.create(&key)?, site.cannot("write", &key));
    let (mut out, mut index, mut bytes, mut end) =
        (BufWriter::new(&*file), Vec::new(), Vec::new(), 0);
    let mut rows = rows.iter().peekable();
    while let Some(first) = rows.peek().map(|(path, _)| path.clone()) {
        while let Some((path, origin)) = rows.next_if(|_| bytes.len() < BLOCK_SIZE) {
            manifest::encode(&mut bytes, &Row { path: path.as_bytes(), origin })?;
        }
        end += bytes.len() as u64;
        index.push(Block { first, end, digest: Digest::of_bytes(&bytes) });
        out.write_all(&bytes).map_err(&failed)?;
        bytes.clear();
    }
    manifest::encode(&mut bytes, &index)?;
    let trailer = [&end.to_le_bytes()[..], blake3::hash(&bytes).as_bytes()].concat();
    out.write_all(&[bytes, trailer].concat()).and_then(|()| out.flush()).map_err(failed)
}

/// The catalogs of a stack of layers, the top one first.
pub struct Catalog(Vec<Cursor>);

impl Catalog {
    pub fn open(layout: &Layout, layers: impl Iterator<Item = Token>) -> Result<Self> {
        layers
            .map(|layer| Cursor::open(layout.path(&layer.catalog())))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn get(&mut self, path: &Relative) -> Result<Option<Origin>> {
        for cursor in &mut self.0 {
            cursor.seek(path.as_bytes())?;
            if cursor.path() == Some(path.as_bytes()) {
                return cursor.origin();
            }
        }
        Ok(None)
    }

    /// Hands over each line in `scope` once. Those of one tree come sorted.
    pub fn visit(&mut self, scope: &Scope, mut take: impl FnMut(Line)) -> Result<()> {
        for path in scope.paths.iter().filter(|path| !scope.is_in_trees(path)) {
            if let Some(origin) = self.get(path)? {
                take(Line { path: path.clone(), origin, shared: false });
            }
        }
        for tree in &scope.trees {
            if !tree.ancestors().skip(1).any(|above| scope.trees.contains(&above)) {
                self.visit_prefixed(tree.join("").as_bytes(), &mut take)?;
            }
        }
        Ok(())
    }

    fn visit_prefixed(&mut self, prefix: &[u8], take: &mut impl FnMut(Line)) -> Result<()> {
        self.0.iter_mut().try_for_each(|cursor| cursor.seek(prefix))?;
        loop {
            // Of equals, this is the first.
            let next = self.0.iter().filter_map(|it| Some((it.path()?, it))).min_by_key(|it| it.0);
            let Some((path, cursor)) = next.filter(|(path, _)| path.starts_with(prefix)) else {
                return Ok(());
            };
            let (path, origin) = (Relative::new(path), cursor.origin()?);
            self.0
                .iter_mut()
                .filter(|it| it.path() == Some(path.as_bytes()))
                .try_for_each(Cursor::advance)?;
            if let Some(origin) = origin {
                take(Line { path, origin, shared: false });
            }
        }
    }
}

/// A place in one catalog.
struct Cursor {
    file: File,
    name: PathBuf,
    index: Vec<Block>,
    /// Which block `bytes` is.
    block: Option<usize>,
    bytes: Vec<u8>,
    offset: usize,
}

impl Cursor {
    fn open(name: PathBuf) -> Result<Self> {
        let file = unless(ABSENT, File::open(&name))
            .cannot("open", &name)?
            .ok_or_else(|| damaged(&name))?;
        let size = file.metadata().cannot("look at", &name)?.len();
        let mut cursor =
            Self { file, name, index: Vec::new(), block: None, bytes: Vec::new(), offset: 0 };
        let end = size.checked_sub(TRAILER).ok_or_else(|| damaged(&cursor.name))?;
        let trailer = cursor.read(end..size)?;
        let (start, hash) = trailer.split_first_chunk().ok_or_else(|| damaged(&cursor.name))?;
        let index = cursor.read(u64::from_le_bytes(*start).min(end)..end)?;
        let index = (blake3::hash(&index) == *hash).then(|| postcard::from_bytes(&index).ok());
        cursor.index = index.flatten().ok_or_else(|| damaged(&cursor.name))?;
        Ok(cursor)
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.file.read_exact_at(&mut bytes, range.start).cannot("read", &self.name).map(|()| bytes)
    }

    /// Goes to the start of a block, if there is such a block.
    fn enter(&mut self, block: usize) -> Result<()> {
        let Some(Block { end, digest, .. }) = self.index.get(block) else { return Ok(()) };
        if self.block != Some(block) {
            let bytes =
                self.read(block.checked_sub(1).map_or(0, |before| self.index[before].end)..*end)?;
            if Digest::of_bytes(&bytes) != *digest {
                return Err(damaged(&self.name));
            }
            (self.block, self.bytes) = (Some(block), bytes);
        }
        self.offset = 0;
        Ok(())
    }

    /// Goes to the first row that is not before `path`.
    fn seek(&mut self, path: &[u8]) -> Result<()> {
        self.enter(
            self.index.partition_point(|block| block.first.as_bytes() <= path).saturating_sub(1),
        )?;
        while self.path().is_some_and(|here| here < path) {
            self.advance()?;
        }
        Ok(())
    }

    /// With the bytes after it.
    fn row(&self) -> Option<(Row<'_>, &[u8])> {
        postcard::take_from_bytes(&self.bytes[self.offset..]).ok()
    }

    fn path(&self) -> Option<&[u8]> {
        self.row().map(|(row, _)| row.path)
    }

    fn origin(&self) -> Result<Option<Origin>> {
        let bytes = self.row().map(|(row, _)| row.origin).filter(|bytes| !bytes.is_empty());
        bytes.map(|bytes| postcard::from_bytes(bytes).map_err(|_| damaged(&self.name))).transpose()
    }

    fn advance(&mut self) -> Result<()> {
        self.offset = self.bytes.len() - self.row().map_or(0, |(_, rest)| rest.len());
        match self.block {
            Some(block) if self.offset == self.bytes.len() => self.enter(block + 1),
            _ => Ok(()),
        }
    }
}

fn damaged(catalog: &Path) -> Error {
    let problem = Problem::about(catalog, "is damaged or missing, and says what lazy forks held");
    Error::Store(
        problem.with_hint("copy out what you need, discard those forks, and run `forkfs gc`"),
    )
}
