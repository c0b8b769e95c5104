//! Where a work tree keeps its repository.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::command::Git;
use super::{config, files};
use crate::error::{Context, Result};

#[derive(Clone, Debug)]
pub struct Repository {
    pub work_tree: PathBuf,
    /// Holds HEAD and the index.
    pub dir: PathBuf,
    /// Holds refs, objects and config. It differs from `dir` in a linked work tree.
    pub common: PathBuf,
    /// Where a note, which has none of its own, finds objects.
    pub borrowed_objects: Option<PathBuf>,
}

impl Repository {
    /// `None` unless `.git` leads to what git takes for a repository: given anything less, git
    /// would go on to the directories above, and a fork's base is among those.
    pub fn open(work_tree: &Path) -> Result<Option<Self>> {
        let entry = work_tree.join(".git");
        let dir = match files::read(&entry)? {
            Some(text) => text.strip_prefix(b"gitdir: ").map(|path| pointee(work_tree, path)),
            None => Some(entry),
        };
        let Some(dir) = resolved(dir)? else { return Ok(None) };
        let common = files::read(&dir.join("commondir"))?.unwrap_or_default();
        let Some(common) = resolved(Some(pointee(&dir, &common)))? else { return Ok(None) };
        let found = Self { work_tree: work_tree.to_owned(), dir, common, borrowed_objects: None };
        Ok(found.is_sound()?.then_some(found))
    }

    fn is_sound(&self) -> Result<bool> {
        let head = files::read(&self.dir.join("HEAD"))?.unwrap_or_default();
        let names_a_commit = match head.strip_prefix(b"ref:") {
            Some(target) => target.trim_ascii_start().starts_with(b"refs/"),
            None => head.get(..40).is_some_and(|id| id.iter().all(u8::is_ascii_hexdigit)),
        };
        Ok(names_a_commit
            && files::is_dir(&self.objects())?
            && files::is_dir(&self.common.join("refs"))?)
    }

    pub fn objects(&self) -> PathBuf {
        self.borrowed_objects.clone().unwrap_or_else(|| self.common.join("objects"))
    }

    pub fn index(&self) -> PathBuf {
        self.dir.join("index")
    }

    pub fn is_linked(&self) -> bool {
        self.dir != self.common
    }

    pub fn is_submodule(&self) -> Result<bool> {
        for above in self.dir.ancestors().skip(1).filter(|above| above.ends_with("modules")) {
            if files::stat(&above.with_file_name("HEAD"))?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a merge, rebase or the like is waiting to be continued from the present HEAD.
    pub fn is_mid_operation(&self) -> Result<bool> {
        let marks =
            ["MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "rebase-merge", "rebase-apply"];
        Ok(files::names(&self.dir)?.iter().any(|name| marks.iter().any(|mark| name == mark)))
    }

    pub fn extension(&self, key: &str) -> Result<Option<String>> {
        let text = files::read(&self.common.join("config"))?.unwrap_or_default();
        Ok(config::value(&text, "extensions", key))
    }

    /// The length of an object id, in bytes.
    pub fn id_length(&self) -> Result<usize> {
        Ok(if self.extension("objectformat")?.as_deref() == Some("sha256") { 32 } else { 20 })
    }

    /// `git` with these space-separated arguments.
    pub fn git(&self, arguments: &'static str) -> Git {
        let git = Git::new(&self.work_tree, arguments);
        match &self.borrowed_objects {
            Some(objects) => git.env("GIT_DIR", &self.dir).env("GIT_OBJECT_DIRECTORY", objects),
            None => git,
        }
    }
}

/// Where a line of a file in `dir` points.
pub fn pointee(dir: &Path, line: &[u8]) -> PathBuf {
    let ending = line.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
    dir.join(OsStr::from_bytes(&line[..line.len() - ending]))
}

pub fn resolved(path: Option<PathBuf>) -> Result<Option<PathBuf>> {
    let Some(path) = path else { return Ok(None) };
    match fs::canonicalize(&path) {
        Err(error) if error.raw_os_error().is_none_or(leads_nowhere) => Ok(None),
        other => other.map(Some).cannot("resolve", &path),
    }
}

fn leads_nowhere(errno: i32) -> bool {
    [libc::ENOENT, libc::ENOTDIR, libc::ELOOP, libc::ENAMETOOLONG].contains(&errno)
}
