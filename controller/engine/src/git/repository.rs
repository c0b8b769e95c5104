//! Where a work tree keeps its repository.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::command::{Git, fields};
use super::config;
use super::files::{self, resolved};
use crate::error::{Error, Problem, Result};
use crate::sys::process;

/// Refs that exist while an operation waits to be continued from the present HEAD.
pub const OPERATION_REFS: [&str; 3] = ["MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD"];
/// Directories that do, however refs are stored.
pub const OPERATION_DIRS: [&str; 3] = ["rebase-merge", "rebase-apply", "sequencer"];

/// The hash that names a repository's objects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ObjectFormat {
    #[default]
    Sha1,
    Sha256,
}

impl ObjectFormat {
    /// The length of an id, in bytes.
    pub fn length(self) -> usize {
        if self == Self::Sha256 { 32 } else { 20 }
    }

    /// The id that stands for no object.
    pub fn null_id(self) -> String {
        "00".repeat(self.length())
    }

    /// The hash of `parts`, one after the other.
    pub fn hash(self, parts: &[&[u8]]) -> Vec<u8> {
        match self {
            Self::Sha1 => {
                let mut hash = sha1_smol::Sha1::new();
                parts.iter().for_each(|part| hash.update(part));
                hash.digest().bytes().to_vec()
            }
            Self::Sha256 => {
                use sha2::{Digest, Sha256};
                parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().to_vec()
            }
        }
    }

    /// The id of a `blob` or a `tree` with this content.
    pub fn id_of(self, kind: &str, content: &[u8]) -> String {
        let header = format!("{kind} {}\0", content.len());
        self.hash(&[header.as_bytes(), content]).iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Repository {
    pub work_tree: PathBuf,
    /// Holds HEAD and the index.
    pub dir: PathBuf,
    /// Holds refs, objects and config. It differs from `dir` in a linked work tree.
    pub common: PathBuf,
    /// Where a note, which has none of its own, finds objects.
    pub borrowed_objects: Option<PathBuf>,
    /// Git is told where the repository is, and so does not check who owns it.
    pub trusted: bool,
    /// The names of the hooks that its config sets.
    hooks: OnceCell<Vec<Vec<u8>>>,
}

impl Repository {
    /// One with a git directory of its own. Nothing is checked.
    pub fn at(work_tree: &Path, dir: &Path, trusted: bool) -> Self {
        let (work_tree, dir, common) = (work_tree.to_owned(), dir.to_owned(), dir.to_owned());
        Self { work_tree, dir, common, borrowed_objects: None, trusted, hooks: OnceCell::new() }
    }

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
        let found = Self { common, ..Self::at(work_tree, &dir, false) };
        Ok(found.is_sound()?.then_some(found))
    }

    pub fn open_base(work_tree: &Path) -> Result<Option<Self>> {
        Self::open(work_tree)?.map(Self::with_callers_trust).transpose()
    }

    /// `safe.directory` names bases, not forks. So a fork's owner goes unchecked, and only commands
    /// that start no other program may be run in it.
    pub fn open_fork(work_tree: &Path) -> Result<Option<Self>> {
        Ok(Self::open(work_tree)?.map(|fork| Self { trusted: true, ..fork }))
    }

    /// Trusts another user's repository if the caller's git does, whose variables may say so.
    pub fn with_callers_trust(mut self) -> Result<Self> {
        if self.is_anothers()? {
            self.trusted = self.is_accepted()?;
        }
        Ok(self)
    }

    pub fn is_anothers(&self) -> Result<bool> {
        for path in [&self.work_tree, &self.work_tree.join(".git"), &self.dir] {
            if files::lstat(path)?.is_some_and(|stat| stat.uid() != process::user_id()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the caller's git works in it.
    pub fn is_accepted(&self) -> Result<bool> {
        let git = Git::new(&self.work_tree, "rev-parse --git-dir").with_callers_config();
        Ok(git.attempt()?.is_some())
    }

    /// The repository of a submodule, by its path from this one's git directory. It is its own work
    /// tree, since the one that it names may be gone.
    pub fn module(&self, path: &Path) -> Result<Option<Self>> {
        let dir = self.dir.join(path);
        let module = Self::at(&dir, &dir, true);
        Ok(module.is_sound()?.then_some(module))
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
        for name in OPERATION_DIRS {
            if files::is_dir(&self.dir.join(name))? {
                return Ok(true);
            }
        }
        let git = self.git("cat-file --batch-check").input(OPERATION_REFS.join("\n").into_bytes());
        Ok(fields(&git.run()?, b'\n').any(|answer| !answer.ends_with(b" missing")))
    }

    pub fn extension(&self, key: &str) -> Result<Option<String>> {
        let text = files::read(&self.common.join("config"))?.unwrap_or_default();
        Ok(config::value(&text, "extensions", key))
    }

    pub fn format(&self) -> Result<ObjectFormat> {
        let is_sha256 = self.extension("objectformat")?.as_deref() == Some("sha256");
        Ok(if is_sha256 { ObjectFormat::Sha256 } else { ObjectFormat::Sha1 })
    }

    /// `git` with these space-separated arguments. They must start no hook.
    pub fn git(&self, arguments: &'static str) -> Git {
        let git = Git::new(&self.work_tree, arguments);
        match &self.borrowed_objects {
            Some(objects) => git.env("GIT_DIR", &self.dir).env("GIT_OBJECT_DIRECTORY", objects),
            None if self.trusted => {
                git.env("GIT_DIR", &self.dir).env("GIT_WORK_TREE", &self.work_tree)
            }
            None => git,
        }
    }

    /// The same for a command that writes refs or an index. `core.hooksPath` does not stop the hooks
    /// that the config sets, so each is turned off by name.
    pub fn git_writing(&self, arguments: &'static str) -> Result<Git> {
        if self.hooks.get().is_none() {
            let git = self.git("config -z --name-only --get-regexp").arg(r"^hook\..+\.event$");
            let keys = git.attempt()?.unwrap_or_default();
            let names = fields(&keys, 0).filter_map(|key| key.strip_suffix(b"event"));
            self.hooks.get_or_init(|| names.map(Vec::from).collect());
        }
        let keys = self.hooks.get().into_iter().flatten().map(|it| [it, &b"enabled"[..]].concat());
        Ok(keys.fold(self.git(arguments), |git, key| git.set(OsStr::from_bytes(&key), "false")))
    }
}

pub fn no_repository(base: &Path) -> Error {
    let problem = Problem::about(base, "has no working repository to take the fork's git work");
    let hint = "mend its .git, or delete the fork's .git to commit only the files";
    Error::Unsupported(problem.with_hint(hint))
}

/// Where a line of a file in `dir` points.
pub fn pointee(dir: &Path, line: &[u8]) -> PathBuf {
    let ending = line.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
    dir.join(OsStr::from_bytes(&line[..line.len() - ending]))
}
