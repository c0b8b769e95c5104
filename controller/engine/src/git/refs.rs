//! A repository's HEAD, refs and stashes, as git reports them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::command::{fields, word};
use super::repository::Repository;
use crate::error::Result;

pub const HEAD: &[u8] = b"HEAD";
pub const STASH: &[u8] = b"refs/stash";
/// Its reflog keeps the commits that only a fork's reflogs named. As no name under `refs/`, it is
/// never listed, fetched or pushed.
pub const LOGGED: &str = "FORKFS_HEAD";
/// Each work tree has its own refs in these, and its own [root refs](is_root_name).
pub const OF_ONE_WORK_TREE: [&str; 3] = ["refs/bisect", "refs/rewritten", "refs/worktree"];

/// Git gives names in capitals to the state of one work tree: `HEAD`, `MERGE_MSG` and so on.
pub fn is_root_name(name: &[u8]) -> bool {
    name.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'_')
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The ref that a new commit would move: a branch, or `HEAD` itself when detached.
    pub name: Vec<u8>,
    /// `None` on a branch without commits.
    pub commit: Option<String>,
}

impl Head {
    pub fn read(repository: &Repository) -> Result<Self> {
        let branch = repository.git("symbolic-ref --quiet HEAD").ask()?;
        let commit = repository.git("rev-parse --quiet --verify HEAD").ask()?;
        let name = branch.as_deref().map_or(HEAD, <[u8]>::trim_ascii).to_vec();
        Ok(Self { name, commit: commit.as_deref().map(word) })
    }

    pub fn write(&self, repository: &Repository, durable: bool) -> Result<()> {
        let git = match &self.commit {
            Some(id) if self.is_detached() => {
                repository.git_writing("update-ref --no-deref HEAD")?.arg(id)
            }
            _ => repository.git_writing("symbolic-ref -- HEAD")?.arg(OsStr::from_bytes(&self.name)),
        };
        git.durable(durable).run().map(drop)
    }

    pub fn is_detached(&self) -> bool {
        self.name == HEAD
    }
}

#[derive(Debug, Default)]
pub struct Refs {
    pub head: Head,
    /// Object ids by full name, without symbolic refs.
    pub named: BTreeMap<Vec<u8>, String>,
    /// Newest first.
    pub stashes: Vec<String>,
}

impl Refs {
    pub fn read(repository: &Repository) -> Result<Self> {
        let listing = repository.git("for-each-ref --format=%(objectname):%(refname):%(symref)");
        let named: BTreeMap<_, _> = fields(&listing.run()?, b'\n').filter_map(direct).collect();
        let mut stashes = Vec::new();
        if let Some(newest) = named.get(STASH) {
            let log = repository.git("rev-list --walk-reflogs refs/stash --").run()?;
            stashes.push(newest.clone());
            stashes.extend(fields(&log, b'\n').map(word).filter(|id| id != newest));
        }
        Ok(Self { head: Head::read(repository)?, named, stashes })
    }

    /// Those that a mirror takes: all but the stash and what is parked.
    pub fn mirrored(&self) -> impl Iterator<Item = (&Vec<u8>, &String)> {
        self.named.iter().filter(|(name, _)| *name != STASH && !name.starts_with(b"refs/forkfs/"))
    }

    /// All that they name.
    pub fn commits(&self) -> impl Iterator<Item = &String> {
        self.named.values().chain(&self.head.commit).chain(&self.stashes)
    }

    /// The value of a ref. `HEAD` has one only when detached.
    pub fn get(&self, name: &[u8]) -> Option<&String> {
        if name == self.head.name { self.head.commit.as_ref() } else { self.named.get(name) }
    }
}

fn direct(line: &[u8]) -> Option<(Vec<u8>, String)> {
    let mut parts = line.split(|&byte| byte == b':');
    let (id, name, target) = (parts.next()?, parts.next()?, parts.next()?);
    target.is_empty().then(|| (name.to_vec(), word(id)))
}

/// A ref's name as people say it.
pub fn short(name: &[u8]) -> String {
    String::from_utf8_lossy(name.strip_prefix(b"refs/heads/").unwrap_or(name)).into_owned()
}
