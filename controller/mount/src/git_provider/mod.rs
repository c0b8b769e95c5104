//! A commit of a git repository, as a working checkout.
//!
//! An id is a letter and an object's id: `b` for a blob, `t` for a tree, `g` and the commit for `.git`.
//! The root's has the commit too, and then the branch. A submodule's is `s` alone, and it is empty.

mod checkout;
mod objects;
mod repository;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use gix_hash::{ObjectId, oid};
use gix_object::tree::EntryKind;

use self::objects::{Objects, TreeEntry};
use self::repository::Repository;
use crate::error::{Error, ErrorKind};
use crate::projection::Projection;
use crate::provider::{Entry, Item, Provider};

const GIT_DIR: &str = ".git";

pub struct GitProvider {
    objects: Objects,
    commit: ObjectId,
    /// Its full name. Without one, the checkout is detached.
    branch: Option<Vec<u8>>,
    projection: Weak<Projection>,
}

fn id(letter: u8, object: &oid) -> Vec<u8> {
    [&[letter], object.as_bytes()].concat()
}

impl GitProvider {
    /// `earlier` is the root's id, if the lower directory has been projected before.
    pub fn open(
        path: &Path,
        revision: Option<&OsStr>,
        earlier: Option<&[u8]>,
        projection: &Arc<Projection>,
    ) -> Result<Self, Error> {
        let repository = Repository::open(path)?;
        let length = repository.hash.len_in_bytes();
        let earlier = earlier.and_then(|id| id.strip_prefix(b"r")?.split_at_checked(length));
        let asked = revision.map(|revision| repository.resolve(revision)).transpose()?;
        let (commit, branch) = match (earlier, asked) {
            // The branch may have moved on since, by a push from this very checkout.
            (Some((commit, branch)), asked)
                if asked.as_ref().is_none_or(|it| it.1.as_deref() == Some(branch)) =>
            {
                let commit = ObjectId::from_bytes_or_panic(commit).to_string();
                (
                    repository.resolve(commit.as_ref())?.0,
                    (!branch.is_empty()).then(|| branch.to_vec()),
                )
            }
            (_, Some(asked)) => asked,
            (_, None) => repository.resolve("HEAD".as_ref())?,
        };
        let objects = Objects::open(repository).map_err(|cause| {
            Error::about(
                ErrorKind::Failed,
                path,
                format!("has objects that can't be read: {cause}"),
            )
        })?;
        Ok(Self { objects, commit, branch, projection: Arc::downgrade(projection) })
    }

    pub fn root_id(&self) -> Vec<u8> {
        [&id(b'r', &self.commit), self.branch.as_deref().unwrap_or_default()].concat()
    }

    fn list_tree(&self, tree: &oid) -> io::Result<Vec<Entry>> {
        let entries = self.objects.tree(tree)?;
        self.objects.fetch_missing(entries.iter().filter(|it| it.is_blob()).map(|it| it.id))?;
        let describe = |TreeEntry { name, kind, id: object }: TreeEntry| {
            let file = |name| {
                io::Result::Ok(Entry::file(name, id(b'b', &object), self.objects.size(&object)?))
            };
            Ok(match kind {
                EntryKind::Blob => file(name)?,
                EntryKind::BlobExecutable => file(name)?.mode(0o755),
                EntryKind::Tree => Entry::directory(name, id(b't', &object)),
                EntryKind::Commit => Entry::directory(name, *b"s"),
                EntryKind::Link => {
                    Entry::symlink(name, OsStr::from_bytes(&self.objects.read(&object)?))
                }
            })
        };
        entries.into_iter().map(describe).collect()
    }
}

fn object_of(id: &[u8]) -> io::Result<&oid> {
    oid::try_from_bytes(id).map_err(|_| io::Error::other("its id is not one of git's"))
}

impl Provider for GitProvider {
    fn listens(&self) -> bool {
        false
    }

    fn list(&self, dir: Item) -> io::Result<Vec<Entry>> {
        match dir.id.split_first() {
            Some((b'r', _)) => {
                let mut entries = self.list_tree(&self.objects.tree_of(&self.commit)?)?;
                entries.push(Entry::directory(GIT_DIR, id(b'g', &self.commit)));
                Ok(entries)
            }
            Some((b't', tree)) => self.list_tree(object_of(tree)?),
            Some((b'g', _)) => self.make_repository(dir.path).map(|()| Vec::new()),
            Some((b's', _)) => Ok(Vec::new()),
            _ => Err(io::Error::other("its id is not one of git's")),
        }
    }

    fn read(&self, file: Item, content: &mut dyn Write) -> io::Result<()> {
        content.write_all(&self.objects.read(object_of(file.id.get(1..).unwrap_or_default())?)?)
    }
}
