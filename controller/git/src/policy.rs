//! Which paths stay out of git, in both directions.

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use forkfs::GitConfig;
use forkfs::adapter::{self, Globs};
use forkfs::mount::STORE_NAME;
use gix_validate::path::component::{Mode, Options};

use crate::error::{Error, Result};
use crate::listing::{above, as_path, join, split};

pub const DUMP: &[u8] = b".sql";
const COMPANIONS: [&[u8]; 4] = [b"", b"-wal", b"-shm", b"-journal"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// Git would not check it out, or it is forkfs's own.
    Reserved,
    Private,
    Database,
    /// It is exported, but not from a file of that name.
    Dump,
}

/// Reads as the rest of a sentence that starts with the path.
impl fmt::Display for Withheld {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reserved => "is not a path that a push may write to",
            Self::Private => "is private",
            Self::Database => "is a database, which a push can't change",
            Self::Dump => "is the dump of a database, and read-only",
        })
    }
}

pub struct Policy {
    private: Globs,
    /// The project's path from the store's parent. The config may start its paths at either.
    prefix: Vec<u8>,
    pub databases: Vec<Vec<u8>>,
    pub redact: Vec<String>,
    /// A store or a `.git` by another name, the config files, and the forks that `--at` put in the project.
    foreign: Vec<Vec<u8>>,
}

impl Policy {
    pub fn new(config: &GitConfig, project: &Path, store: &Path) -> Result<Self> {
        let top = store.parent().unwrap_or(store);
        refuse_absolute(&config.private, project)?;
        refuse_absolute(&config.private, top)?;
        let mut stores = project.ancestors().map(|dir| dir.join(STORE_NAME));
        if let Some(nearest) = stores.find(|it| it.is_dir())
            && nearest.canonicalize().is_ok_and(|real| real != store)
        {
            refuse_rules_of(&nearest, "use that store: leave out --store and FORKFS_STORE")?;
        }
        let prefix = project.strip_prefix(top).unwrap_or("".as_ref());
        let paths = config.databases.iter().map(Path::new);
        let spellings = paths.flat_map(|path| [Some(path), path.strip_prefix(prefix).ok()]);
        let mut databases: Vec<_> = spellings.flatten().map(bytes).collect();
        databases.retain(|path| !path.is_empty());
        databases.sort();
        databases.dedup();
        let (private, prefix) = (Globs::new(&config.private)?, bytes(prefix));
        if !prefix.is_empty() && above(&prefix).chain([&prefix[..]]).any(|dir| private.matches(dir))
        {
            let message = format!("{} is private", project.display());
            return Err(Error::new(message, "see `private` in the [git] table of config.toml"));
        }
        Ok(Self { private, prefix, databases, redact: config.redact.clone(), foreign: Vec::new() })
    }

    pub fn leave_out<'p>(&mut self, project: &Path, places: impl Iterator<Item = &'p Path>) {
        let inside = places.filter_map(|place| place.strip_prefix(project).ok());
        self.foreign = inside.filter(|path| !path.starts_with(STORE_NAME)).map(bytes).collect();
    }

    /// For the store of a project that lies in this one, at `path` from `root`.
    pub fn check_nested(&self, root: &Path, path: &[u8]) -> Result<()> {
        if self.foreign.iter().any(|it| it == path) {
            return Ok(());
        }
        let hint = "make its directory private here, and use that as a remote of its own";
        refuse_rules_of(&root.join(as_path(path)), hint)
    }

    /// For a path whose directory is known to be exported.
    pub fn of_entry(&self, path: &[u8], is_symlink: bool) -> Option<Withheld> {
        let is_beside = |suffix: &[u8]| {
            path.strip_suffix(suffix).is_some_and(|stem| self.databases.iter().any(|it| it == stem))
        };
        // The log of a private database has its rows too.
        let is_private = |stem| self.is_private(stem);
        if is_reserved(split(path).1, is_symlink) || self.foreign.iter().any(|it| it == path) {
            Some(Withheld::Reserved)
        } else if COMPANIONS.iter().filter_map(|it| path.strip_suffix(*it)).any(is_private) {
            Some(Withheld::Private)
        } else if COMPANIONS.into_iter().any(is_beside) {
            Some(Withheld::Database)
        } else {
            is_beside(DUMP).then_some(Withheld::Dump)
        }
    }

    pub fn of_path(&self, path: &[u8], is_symlink: bool) -> Option<Withheld> {
        // Nothing can be under a dump.
        let of_dir = |dir| {
            self.of_entry(dir, false)
                .map(|it| if it == Withheld::Dump { Withheld::Database } else { it })
        };
        above(path).find_map(of_dir).or_else(|| self.of_entry(path, is_symlink))
    }

    /// `paths` are separated by NUL.
    pub fn first_withheld<'p>(&self, paths: &'p [u8]) -> Option<(&'p Path, Withheld)> {
        let mut paths = paths.split(|&byte| byte == 0).filter(|path| !path.is_empty());
        paths.find_map(|path| Some((as_path(path), self.of_path(path, false)?)))
    }

    /// Whether a symlink here would lead the path of a database elsewhere.
    pub fn leads_to_database(&self, path: &[u8]) -> bool {
        self.databases.iter().any(|database| as_path(database).starts_with(as_path(path)))
    }

    fn is_private(&self, path: &[u8]) -> bool {
        !split(path).1.is_empty()
            && (self.private.matches(path)
                || !self.prefix.is_empty() && self.private.matches(&join(&self.prefix, path)))
    }
}

/// Where `path` leads, and each symlink on the way. Whoever can change one of them decides its content.
pub fn way_to(path: &Path) -> Vec<PathBuf> {
    const MOST_LINKS: usize = 40;
    let (mut places, mut path) = (Vec::new(), path.to_owned());
    while places.len() < MOST_LINKS {
        let links = path.ancestors().filter_map(|it| Some((it, it.read_link().ok()?)));
        let Some((link, target)) = links.last() else { break };
        let rest = path.strip_prefix(link).unwrap_or(&path);
        places.push(without_dots(link));
        path = link.with_file_name(target).join(rest).components().collect();
    }
    places.push(without_dots(&path));
    places
}

/// For a path with no symlink before a `..`.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    plain
}

/// Git refuses every spelling of `.git` that some filesystem would take for it.
fn is_reserved(name: &[u8], is_symlink: bool) -> bool {
    let options = Options { protect_windows: false, protect_hfs: true, protect_ntfs: true };
    let mode = is_symlink.then_some(Mode::Symlink);
    let is_bad = |name: &[u8]| gix_validate::path::component(name.into(), mode, options).is_err();
    // To git, a backslash may start a name too.
    let mut hidden = name.split(|&byte| byte == b'\\').skip(1);
    name.eq_ignore_ascii_case(STORE_NAME.as_bytes())
        || is_bad(name)
        || hidden.any(|part| !matches!(part, b"" | b"." | b"..") && is_bad(part))
}

/// Only one store's config applies, and what another calls private must not get out for that.
fn refuse_rules_of(other: &Path, hint: &str) -> Result<()> {
    if !adapter::keeps_back(other)? {
        return Ok(());
    }
    let message =
        format!("{} keeps paths out of git, but another store is in use", other.display());
    Err(Error::new(message, hint))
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

fn bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}
