//! Reading a repository's objects, and fetching those that a partial clone lacks.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use gix_hash::{ObjectId, oid};
use gix_object::tree::EntryKind;
use gix_object::{Exists, FindExt, FindHeader};
use gix_odb::store::Handle;
use gix_odb::{Cache, Store};
use parking_lot::Mutex;

use super::GIT_DIR;
use super::repository::Repository;

/// Servers bound what one request may want.
const BATCH: usize = 20_000;

type Reader = Cache<Handle<Arc<Store>>>;

pub struct Objects {
    pub repository: Repository,
    store: Arc<Store>,
    /// A reader serves one thread at a time, and remembers the packs.
    idle: Mutex<Vec<Reader>>,
    fetching: Mutex<()>,
}

pub struct TreeEntry {
    pub name: OsString,
    pub kind: EntryKind,
    pub id: ObjectId,
}

impl TreeEntry {
    pub fn is_blob(&self) -> bool {
        !matches!(self.kind, EntryKind::Tree | EntryKind::Commit)
    }
}

fn failed(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(cause.to_string())
}

impl Objects {
    pub fn open(repository: Repository) -> io::Result<Self> {
        // Each fetch adds a pack, and the table of packs can't grow.
        let slots =
            gix_odb::store::init::Slots::AsNeededByDiskState { multiplier: 2.0, minimum: 8192 };
        let options = gix_odb::store::init::Options { slots, ..Default::default() };
        let dir = repository.common.join("objects");
        let store = Store::at_opts(dir, repository.hash, &mut std::iter::empty(), options)?.into();
        Ok(Self { repository, store, idle: Mutex::default(), fetching: Mutex::default() })
    }

    fn with<T>(&self, job: impl FnOnce(&Reader) -> T) -> T {
        let reader = self.idle.lock().pop().unwrap_or_else(|| self.store.to_cache_arc());
        let outcome = job(&reader);
        self.idle.lock().push(reader);
        outcome
    }

    pub fn read(&self, blob: &oid) -> io::Result<Vec<u8>> {
        self.fetch_missing([blob.to_owned()])?;
        let mut buffer = Vec::new();
        let length = self.with(|it| it.find_blob(blob, &mut buffer).map(|blob| blob.data.len()));
        buffer.truncate(length.map_err(failed)?);
        Ok(buffer)
    }

    pub fn size(&self, blob: &oid) -> io::Result<u64> {
        let header = self.with(|it| it.try_header(blob)).map_err(failed)?;
        Ok(header.ok_or_else(|| failed(format!("the repository lacks {blob}")))?.size)
    }

    pub fn tree_of(&self, commit: &oid) -> io::Result<ObjectId> {
        self.with(|it| {
            it.find_commit_iter(commit, &mut Vec::new()).map_err(failed)?.tree_id().map_err(failed)
        })
    }

    /// Without names that git itself would not check out.
    pub fn tree(&self, tree: &oid) -> io::Result<Vec<TreeEntry>> {
        self.fetch_missing([tree.to_owned()])?;
        let mut buffer = Vec::new();
        self.with(|it| {
            let entries = it.find_tree(tree, &mut buffer).map_err(failed)?.entries.into_iter();
            let is_safe = |name: &[u8]| {
                !matches!(name, b"" | b"." | b"..")
                    && !name.contains(&b'/')
                    && !name.eq_ignore_ascii_case(GIT_DIR.as_bytes())
            };
            let entries = entries.filter(|entry| is_safe(entry.filename)).map(|entry| TreeEntry {
                name: OsString::from_vec(entry.filename.to_vec()),
                kind: entry.mode.kind(),
                id: entry.oid.to_owned(),
            });
            Ok(entries.collect())
        })
    }

    pub fn fetch_missing(&self, objects: impl IntoIterator<Item = ObjectId>) -> io::Result<()> {
        let Some(remote) = &self.repository.promisor else { return Ok(()) };
        let mut missing: Vec<_> = objects.into_iter().collect();
        self.drop_present(&mut missing);
        if missing.is_empty() {
            return Ok(());
        }
        let _fetching = self.fetching.lock();
        missing.sort();
        missing.dedup();
        self.drop_present(&mut missing);
        missing.chunks(BATCH).try_for_each(|batch| self.repository.fetch(remote, batch))
    }

    /// A miss makes a reader look for new packs, so only the first may.
    fn drop_present(&self, objects: &mut Vec<ObjectId>) {
        if self.with(|it| objects.iter().all(|id| it.exists(id))) {
            return objects.clear();
        }
        let mut reader = self.store.to_handle_arc();
        reader.refresh_never();
        let reader = Cache::from(reader);
        objects.retain(|id| !reader.exists(id));
    }
}
