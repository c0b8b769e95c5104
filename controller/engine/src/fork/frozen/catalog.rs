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

use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Problem, Result};
use crate::file::content::Digest;
use crate::file::state::StatSignature;
use crate::fork::tree::TreePath;
use crate::fork::tree::manifest::{self, Line, Scope};
use crate::store::layout::{Layout, OperationId};
use crate::store::record::{Method, Origin};
use crate::store::resolver::PathResolver;
use crate::sys::identity::Identity;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, beneath, unless};

const BLOCK_SIZE: usize = 16 << 10;
const TRAILER: u64 = 40;

/// `origin` is encoded, so that a row is cheap to pass over. It is empty for a path that the layer
/// deletes.
#[derive(Serialize)]
pub struct Row<'a> {
    pub path: &'a [u8],
    #[serde(with = "serde_bytes")]
    origin: &'a [u8],
}

impl Row<'_> {
    /// Its block's digest has been checked.
    fn decoded(&self) -> Result<Origin> {
        Ok(postcard::from_bytes(self.origin).map_err(std::io::Error::other)?)
    }

    /// [`Origin::proves_source_unchanged`]. For most rows, the first two fields tell.
    pub fn proves_source_unchanged(&self, stat: &Stat) -> Result<bool> {
        let start = postcard::take_from_bytes::<(Method, StatSignature)>(self.origin);
        Ok(start.is_ok_and(|((_, stamp), _)| stamp.proves_unchanged(stat))
            || self.decoded()?.proves_source_unchanged(stat))
    }
}

#[derive(Serialize, Deserialize)]
struct Block {
    first: TreePath,
    end: u64,
    digest: Digest,
}

pub fn write(
    resolver: &PathResolver,
    layer: OperationId,
    lines: impl Iterator<Item = Line>,
    deleted: &[TreePath],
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
    let (file, failed) = (resolver.create(&key)?, resolver.cannot("write", &key));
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
    pub fn open(layout: &Layout, layers: impl Iterator<Item = OperationId>) -> Result<Self> {
        layers
            .map(|layer| Cursor::open(&PathResolver::new(layout), layer))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn get(&mut self, path: &TreePath) -> Result<Option<Origin>> {
        for cursor in &mut self.0 {
            cursor.seek(path.as_bytes())?;
            if let Some(row) = cursor.row().filter(|row| row.path == path.as_bytes()) {
                return (!row.origin.is_empty()).then(|| row.decoded()).transpose();
            }
        }
        Ok(None)
    }

    /// Whether a layer has `path`, or deletes it.
    pub fn mentions(&mut self, path: &TreePath) -> Result<bool> {
        self.0.iter_mut().try_for_each(|cursor| cursor.seek(path.as_bytes()))?;
        Ok(self.0.iter().any(|cursor| cursor.path() == Some(path.as_bytes())))
    }

    /// Hands over each row in `scope` of each layer. One that deletes its path has no origin.
    pub fn visit_with_deletions(
        &mut self,
        scope: &Scope,
        mut take: impl FnMut(TreePath, Option<Origin>),
    ) -> Result<()> {
        let mut take = |row: Row| {
            let origin = (!row.origin.is_empty()).then(|| row.decoded()).transpose();
            origin.map(|origin| take(TreePath::new(row.path), origin))
        };
        for cursor in &mut self.0 {
            for path in scope.paths.iter().filter(|path| !scope.is_in_trees(path)) {
                cursor.seek(path.as_bytes())?;
                cursor
                    .row()
                    .filter(|row| row.path == path.as_bytes())
                    .map(&mut take)
                    .transpose()?;
            }
            for prefix in scope.trees.iter().map(|tree| tree.join("")) {
                cursor.seek(prefix.as_bytes())?;
                while let Some(row) =
                    cursor.row().filter(|it| it.path.starts_with(prefix.as_bytes()))
                {
                    take(row)?;
                    cursor.advance()?;
                }
            }
        }
        Ok(())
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
                self.visit_rows(tree.join("").as_bytes(), |row| {
                    let origin = row.decoded()?;
                    take(Line { path: TreePath::new(row.path), origin, shared: false });
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Hands over the rows whose paths start with `prefix`, sorted, but for deleted paths.
    pub fn visit_rows(
        &mut self,
        prefix: &[u8],
        mut take: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        self.0.iter_mut().try_for_each(|cursor| cursor.seek(prefix))?;
        let mut path = Vec::new();
        loop {
            // Of equals, this is the first.
            let next = self.0.iter().filter_map(Cursor::row).min_by_key(|row| row.path);
            let Some(row) = next.filter(|row| row.path.starts_with(prefix)) else { return Ok(()) };
            if !row.origin.is_empty() {
                take(&row)?;
            }
            row.path.clone_into(&mut path);
            self.0
                .iter_mut()
                .filter(|it| it.path() == Some(&path))
                .try_for_each(Cursor::advance)?;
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
    /// Where its present row has its path and its origin.
    row: Option<[Range<usize>; 2]>,
}

impl Cursor {
    fn open(resolver: &PathResolver, layer: OperationId) -> Result<Self> {
        let (key, name) = (layer.catalog(), resolver.path(&layer.catalog()));
        let opened = resolver.at(&key, |dir, name| beneath::open(dir, name, OFlags::RDONLY));
        let file = unless(ABSENT, opened).cannot("open", &name)?.ok_or_else(|| damaged(&name))?;
        let size = file.metadata().cannot("look at", &name)?.len();
        let mut cursor =
            Self { file, name, index: Vec::new(), block: None, bytes: Vec::new(), row: None };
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
        self.stand_at(0);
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

    fn stand_at(&mut self, offset: usize) {
        // Each field is its length, then its bytes.
        let field = |start: usize| {
            let (length, rest) =
                postcard::take_from_bytes::<usize>(self.bytes.get(start..)?).ok()?;
            let start = self.bytes.len() - rest.len();
            (length <= rest.len()).then(|| start..start + length)
        };
        self.row = field(offset).and_then(|path| Some([path.clone(), field(path.end)?]));
    }

    fn row(&self) -> Option<Row<'_>> {
        let [path, origin] = self.row.clone()?;
        Some(Row { path: &self.bytes[path], origin: &self.bytes[origin] })
    }

    fn path(&self) -> Option<&[u8]> {
        self.row().map(|row| row.path)
    }

    fn advance(&mut self) -> Result<()> {
        self.stand_at(self.row.as_ref().map_or(self.bytes.len(), |[_, origin]| origin.end));
        match self.block {
            Some(block) if self.row.is_none() => self.enter(block + 1),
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::file::meta::Meta;
    use crate::file::state::{Kind, ObservedFile, State};

    fn line(path: &TreePath, size: u64) -> Line {
        let meta = Meta { mode: 0, uid: 0, gid: 0, xattrs: BTreeMap::new() };
        let state = State { kind: Kind::File, size, digest: Digest::default(), meta: meta.clone() };
        let (stamp, identity) = (StatSignature::default(), Identity::of_number(0));
        let ancestor = ObservedFile { stamp, state };
        let origin = Origin {
            method: Method::Copy,
            ancestor,
            offset: None,
            stamp,
            meta,
            identity,
            merged: false,
        };
        Line { path: path.clone(), origin, shared: false }
    }

    #[test]
    fn stack_of_catalogs_reads_as_one_map() {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let layout = Layout::new(dir.path().to_owned(), false);
        let (resolver, mut model) = (PathResolver::new(&layout), BTreeMap::new());
        // `-` and `0` sort on either side of `/`.
        let mut path = || {
            TreePath::new(format!(
                "{}/{}",
                ["a", "a-", "a0", "a/b"][random.usize(..4)],
                random.u16(..500)
            ))
        };
        for (number, count) in [(1, 3000), (2, 0), (3, 700), (4, 5)] {
            let mut paths = Vec::from_iter(
                (0..count).map(|_| path()).collect::<std::collections::HashSet<_>>(),
            );
            let deleted = paths.split_off(paths.len() * 2 / 3);
            resolver.make_dirs(&OperationId(number).layer()).unwrap();
            write(
                &resolver,
                OperationId(number),
                paths.iter().map(|it| line(it, number as u64)),
                &deleted,
            )
            .unwrap();
            model.extend(paths.into_iter().map(|it| (it, number as u64)));
            model.retain(|it, _| !deleted.contains(it));
        }

        let mut catalog = Catalog::open(&layout, (1..=4).rev().map(OperationId)).unwrap();
        for path in (0..500).map(|_| path()) {
            let found = catalog.get(&path).unwrap().map(|it| it.ancestor.state.size);
            assert_eq!(found, model.get(&path).copied());
        }
        for trees in [&[""][..], &["a", "a/b"], &["a-", "a0"], &["none"]] {
            let (scope, mut found) =
                (Scope::beneath(trees.iter().map(|it| TreePath::new(*it))), Vec::new());
            catalog
                .visit(&scope, |it| found.push((it.path, it.origin.ancestor.state.size)))
                .unwrap();
            assert_eq!(
                found,
                Vec::from_iter(model.clone().into_iter().filter(|it| scope.has(&it.0)))
            );
        }
    }
}
