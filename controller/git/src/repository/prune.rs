//! Deleting what no branch needs.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Repository, Turn, entries};
use crate::error::{Context, Result, if_present};

/// Each snapshot and push adds one, and each slows git down a little.
const MOST_PACKS: usize = 50;

impl Repository {
    /// Does what is due, unless another fetch or push is under way. Then a later one does it.
    pub fn tidy(&self, turn: &Turn) -> Result<()> {
        let readers = self.lock_file("readers")?;
        if !self.try_lock(&readers)? {
            return Ok(());
        }
        let packs = entries(&self.dir.join("objects/pack"))?;
        let is_debris = |path: &&Path| {
            let name = path.file_name().unwrap_or_default().as_bytes();
            [&b"tmp_"[..], b".tmp-", b"fast_import_crash"].iter().any(|it| name.starts_with(it))
        };
        let (top, incoming) = (entries(&self.dir)?, entries(&self.dir.join("incoming"))?);
        let debris = packs.iter().chain(&top).map(AsRef::as_ref).filter(is_debris);
        debris.chain(incoming.iter().map(AsRef::as_ref)).try_for_each(remove)?;
        self.trim_delivered(turn)?;
        if self.dir.join("prune").exists() {
            self.prune(turn)
        } else if packs.len() > 2 * MOST_PACKS {
            self.repack(turn, "--geometric=2")
        } else {
            Ok(())
        }
    }

    pub fn prune(&self, turn: &Turn) -> Result<()> {
        // A fast-import that was killed leaves its pack marked as one to keep.
        let packs = entries(&self.dir.join("objects/pack"))?;
        let marks = packs.iter().filter(|path| path.extension().is_some_and(|it| it == "keep"));
        marks.map(AsRef::as_ref).try_for_each(remove)?;
        self.repack(turn, "-a")?;
        remove(&self.dir.join("prune"))
    }

    /// Git keeps the turn if this process is killed, so it never deletes what a later one has added.
    fn repack(&self, Turn(lock): &Turn, which: &str) -> Result<()> {
        let lock = lock.try_clone().cannot("lock", &self.dir)?;
        self.git("repack -d -n -q").arg(which).stdin(lock).run().map(drop)
    }

    /// Forgets all history.
    pub fn wipe(&self, _: &Turn) -> Result<()> {
        remove(&self.dir.join("packed-refs"))?;
        self.flush(&self.dir)?;
        ["objects", "stamps", "prune"].iter().try_for_each(|name| remove(&self.dir.join(name)))?;
        self.furnish()
    }
}

pub(super) fn remove(path: &Path) -> Result<()> {
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    if_present(removed).cannot("remove", path).map(drop)
}
