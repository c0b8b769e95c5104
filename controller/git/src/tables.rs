//! The `[git]` tables that apply to a project: the user's, its store's, and those of the stores above it.
//!
//! Each hides paths by itself, so a negation in one reveals nothing that another hides. A table that
//! can't be read, or that would be passed over, fails the request.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use forkfs::GitConfig;
use forkfs::adapter::{self, Globs};
use forkfs::mount::{STORE_NAME, STORE_XATTR};

use crate::error::{Context, Error, Result, if_present};
use crate::listing::{above, as_path, bytes, join};

const STICKY_AND_OPEN: u32 = 0o1002;

pub struct Table {
    pub config: GitConfig,
    pub file: PathBuf,
    /// The project's path from the parent of the table's store, where its paths start.
    pub prefix: Vec<u8>,
    /// It is of a store above the project's own. The paths of any other may start at the project too.
    pub is_outer: bool,
    private: Globs,
    /// For each private glob, whether it has matched a path.
    used: Vec<AtomicBool>,
}

pub fn load(project: &Path, store: &Path) -> Result<Vec<Table>> {
    let top = store.parent().unwrap_or(store);
    let mut tables = Vec::new();
    for file in adapter::config_files(store) {
        tables.push(Table::new(adapter::git_table(&file)?, file, project, top, false)?);
    }
    let mut is_above_own = false;
    for dir in project.ancestors() {
        refuse_rules_of_maker(dir, store)?;
        let other = dir.join(STORE_NAME);
        let real = if_present(other.canonicalize()).cannot("resolve", &other)?;
        is_above_own |= real.as_deref() == Some(store);
        if real.is_none_or(|real| real == store) || dir != project && is_planted(&other) {
            continue;
        } else if !is_above_own {
            refuse_rules_of(&other, "use that store: leave out --store and FORKFS_STORE")?;
        }
        let hint = "serve the project as that store's owner, or move it out from under that store";
        let config = table_of(&other, hint)?;
        tables.push(Table::new(config, other.join("config.toml"), project, dir, true)?);
    }
    Ok(tables)
}

impl Table {
    fn new(
        config: GitConfig,
        file: PathBuf,
        project: &Path,
        top: &Path,
        is_outer: bool,
    ) -> Result<Self> {
        refuse_absolute(&config.private, project)?;
        refuse_absolute(&config.private, top)?;
        let private = Globs::new(&config.private)?;
        let prefix = bytes(project.strip_prefix(top).unwrap_or("".as_ref()));
        let used = config.private.iter().map(|_| AtomicBool::default()).collect();
        let table = Self { config, file, prefix, is_outer, private, used };
        let is_private = |dir: &[u8]| !dir.is_empty() && table.matches(dir, true);
        if above(&table.prefix).any(is_private) || is_private(&table.prefix) {
            let hint = format!("see `private` in the [git] table of {}", table.file.display());
            return Err(Error::new(format!("{} is private", project.display()), hint));
        }
        Ok(table)
    }

    /// Whether it calls this path of the project private, whatever the directories above it.
    pub fn hides(&self, path: &[u8], is_dir: bool) -> bool {
        let from_project = !self.is_outer && self.matches(path, is_dir);
        let from_top = (self.is_outer || !self.prefix.is_empty())
            && !self.used.is_empty()
            && self.matches(&join(&self.prefix, path), is_dir);
        from_project || from_top
    }

    fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let verdict = self.private.verdict(path, is_dir);
        if verdict.is_some() {
            for index in self.private.matching(path, is_dir) {
                self.used[index].store(true, Ordering::Relaxed);
            }
        }
        verdict == Some(true)
    }

    /// The paths of its databases, from the project.
    pub fn databases(&self) -> impl Iterator<Item = Vec<u8>> {
        let spellings = self.config.databases.iter().map(Path::new).flat_map(|path| {
            [Some(path).filter(|_| !self.is_outer), path.strip_prefix(as_path(&self.prefix)).ok()]
        });
        spellings.flatten().map(bytes).filter(|path| !path.is_empty())
    }

    /// The private globs that have matched no path so far. Those of an outer store are for other
    /// directories too.
    pub fn unused(&self) -> impl Iterator<Item = &str> {
        let globs = self.config.private.iter().zip(&self.used).filter(|_| !self.is_outer);
        let unused = globs.filter(|(_, used)| !used.load(Ordering::Relaxed));
        unused.map(|(glob, _)| glob.as_str()).filter(|glob| !glob.starts_with('!'))
    }
}

/// Whether a store that is not in use has paths to keep back, which fails the request.
pub fn refuse_rules_of(other: &Path, hint: &str) -> Result<()> {
    let GitConfig { private, databases, .. } = table_of(other, hint)?;
    if private.is_empty() && databases.is_empty() {
        return Ok(());
    }
    let message =
        format!("{} keeps paths out of git, but another store is in use", other.display());
    Err(Error::new(message, hint))
}

fn table_of(other: &Path, hint: &str) -> Result<GitConfig> {
    adapter::git_table_of(other).map_err(|cause| {
        Error::new(format!("{} may keep paths out of git: {cause}", other.display()), hint)
    })
}

/// A fork that `--at` placed has copies of the private files of the store that it names.
fn refuse_rules_of_maker(dir: &Path, store: &Path) -> Result<()> {
    let mut value = [0; 4096];
    match rustix::fs::getxattr(dir, STORE_XATTR, &mut value[..]).map(|end| as_path(&value[..end])) {
        Ok(maker) if maker != store => {
            refuse_rules_of(maker, "use the base as the remote; each fork is a branch of it")
        }
        _ => Ok(()),
    }
}

/// Anyone can put a store in a directory such as `/tmp`, and that gives no say over the rest of it.
fn is_planted(store: &Path) -> bool {
    let (Ok(own), Some(Ok(dir))) = (store.symlink_metadata(), store.parent().map(Path::metadata))
    else {
        return false;
    };
    let is_strangers = ![dir.uid(), rustix::process::geteuid().as_raw()].contains(&own.uid());
    dir.mode() & STICKY_AND_OPEN == STICKY_AND_OPEN
        && is_strangers
        && adapter::git_table_of(store).is_err()
}

/// A leading slash means the project's root, so the absolute path of a secret would match nothing.
fn refuse_absolute(globs: &[String], root: &Path) -> Result<()> {
    let repeats = root.strip_prefix("/").is_ok_and(|again| root.join(again).exists());
    match globs.iter().find_map(|glob| Some((glob, Path::new(glob).strip_prefix(root).ok()?))) {
        Some((glob, rest)) if !repeats => Err(Error::new(
            format!("the private glob {glob} is an absolute path"),
            format!("in config.toml, start it at the root of the project: /{}", rest.display()),
        )),
        _ => Ok(()),
    }
}
