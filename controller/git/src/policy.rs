//! Which paths stay out of git, in both directions.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use forkfs::mount::STORE_NAME;
use gix_validate::path::component::{Mode, Options};

use crate::error::Result;
use crate::listing::{above, as_path, bytes, split};
use crate::repository::Rules;
use crate::tables::{self, Table};

pub const DUMP: &[u8] = b".sql";
const COMPANIONS: [&[u8]; 4] = [b"", b"-wal", b"-shm", b"-journal"];

/// Part of the rules that a history obeys. It changes whenever the same tables come to hide more.
const EDITION: &str = "\0edition 2";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File,
    Symlink,
    Directory,
}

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
    pub tables: Vec<Table>,
    pub databases: Vec<Vec<u8>>,
    pub redact: Vec<String>,
    /// The stores by another name that a snapshot has come upon.
    nested: Vec<Vec<u8>>,
    /// The store and a `.git` by another name, the config files, and the forks that `--at` put in the project.
    foreign: Vec<Vec<u8>>,
}

impl Policy {
    /// By the config files as they are now.
    pub fn load(project: &Path, store: &Path) -> Result<Self> {
        let tables = tables::load(project, store)?;
        let mut databases: Vec<_> = tables.iter().flat_map(Table::databases).collect();
        databases.sort();
        databases.dedup();
        let redact = tables.iter().flat_map(|it| it.config.redact.clone()).collect();
        Ok(Self { tables, databases, redact, nested: Vec::new(), foreign: Vec::new() })
    }

    /// They differ for any two policies that hide different things.
    pub fn rules(&self) -> Rules {
        let mut rules = Rules { redact: self.redact.clone(), ..Rules::default() };
        for table in &self.tables {
            let config = &table.config;
            if !config.private.is_empty() || table.databases().next().is_some() {
                let start = if table.is_outer { &table.prefix[..] } else { b"" };
                rules.private.push(format!("{EDITION} {}", start.escape_ascii()));
                rules.private.extend_from_slice(&config.private);
            }
        }
        rules.databases = self.databases.iter().map(|it| it.escape_ascii().to_string()).collect();
        rules
    }

    pub fn leave_out<'p>(&mut self, project: &Path, places: impl Iterator<Item = &'p Path>) {
        let inside = places.filter_map(|place| place.strip_prefix(project).ok());
        self.foreign = inside.filter(|path| !path.starts_with(STORE_NAME)).map(bytes).collect();
    }

    /// For a store that lies in the project, at `path` from `root`. It is left out from now on.
    pub fn admit_nested(&mut self, root: &Path, path: &[u8]) -> Result<()> {
        if self.foreign.iter().any(|it| it == path) {
            return Ok(());
        }
        let hint = "make its directory private here, and use that as a remote of its own";
        tables::refuse_rules_of(&root.join(as_path(path)), hint)?;
        if split(path).1 != STORE_NAME.as_bytes() && !self.nested.iter().any(|it| it == path) {
            self.nested.push(path.to_vec());
        }
        Ok(())
    }

    /// For a path whose directory is known to be exported.
    pub fn of_entry(&self, path: &[u8], kind: Kind) -> Option<Withheld> {
        let is_beside = |suffix: &[u8]| {
            path.strip_suffix(suffix).is_some_and(|stem| self.databases.iter().any(|it| it == stem))
        };
        // The log of a private database has its rows too.
        let is_private = |stem: &[u8]| {
            self.is_private(stem, kind == Kind::Directory && stem.len() == path.len())
        };
        let is_symlink = kind == Kind::Symlink;
        if is_reserved(split(path).1, is_symlink)
            || self.foreign.iter().chain(&self.nested).any(|it| it == path)
        {
            Some(Withheld::Reserved)
        } else if COMPANIONS.iter().filter_map(|it| path.strip_suffix(*it)).any(is_private) {
            Some(Withheld::Private)
        } else if COMPANIONS.into_iter().any(is_beside) {
            Some(Withheld::Database)
        } else {
            is_beside(DUMP).then_some(Withheld::Dump)
        }
    }

    pub fn of_path(&self, path: &[u8], kind: Kind) -> Option<Withheld> {
        // Nothing can be under a dump.
        let of_dir = |dir| {
            self.of_entry(dir, Kind::Directory)
                .map(|it| if it == Withheld::Dump { Withheld::Database } else { it })
        };
        above(path).find_map(of_dir).or_else(|| self.of_entry(path, kind))
    }

    /// `paths` are separated by NUL, and a directory is followed by its entries.
    pub fn first_withheld<'p>(&self, paths: &'p [u8]) -> Option<(&'p Path, Withheld)> {
        let mut paths = paths.split(|&byte| byte == 0).filter(|path| !path.is_empty()).peekable();
        while let Some(path) = paths.next() {
            let is_dir = paths.peek().is_some_and(|next| split(next).0 == path);
            if let Some(why) = self.of_path(path, if is_dir { Kind::Directory } else { Kind::File })
            {
                return Some((as_path(path), why));
            }
        }
        None
    }

    /// Whether a symlink here would lead the path of a database elsewhere.
    pub fn leads_to_database(&self, path: &[u8]) -> bool {
        self.databases.iter().any(|database| as_path(database).starts_with(as_path(path)))
    }

    /// Every table is asked, so that each learns which of its globs are used.
    fn is_private(&self, path: &[u8], is_dir: bool) -> bool {
        !split(path).1.is_empty()
            && self.tables.iter().filter(|table| table.hides(path, is_dir)).count() > 0
    }
}

/// Whether a directory is a store, whatever it is called. `has` says whether it has an entry.
pub fn is_store(has: impl Fn(&str) -> bool) -> bool {
    has("locks") && (has("registry.db") || has("format") && has("forks"))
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
