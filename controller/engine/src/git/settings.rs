//! The settings that give a work tree's files their meaning, and so go to the base with them: which
//! paths a sparse checkout has, and which submodules are initialised. None names a command.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::command::fields;
use super::draft::Draft;
use super::files;
use super::repository::Repository;
use super::update::Setting;
use crate::error::Result;

pub const CONFIG: &str = "config";
/// The settings of one work tree, which count if [`PER_WORK_TREE`] is set.
pub const OWN_CONFIG: &str = "config.worktree";
/// A file, which is treated as one setting.
pub const PATTERNS: &str = "info/sparse-checkout";
pub const WORK_TREE: &[u8] = b"core.worktree";

const PER_WORK_TREE: &[u8] = b"extensions.worktreeconfig";
const SPARSE: [&[u8]; 4] =
    [PATTERNS.as_bytes(), b"core.sparsecheckout", b"core.sparsecheckoutcone", b"index.sparse"];
const OF_SUBMODULES: [&[u8]; 3] = [b".url", b".active", b".gitdir"];
/// These say how the repository is laid out, which differs between a fork and its base.
pub const LAYOUT: [&[u8]; 4] =
    [PER_WORK_TREE, WORK_TREE, b"core.bare", b"core.repositoryformatversion"];

/// The files that hold them, by their names in a git directory of its own.
pub fn files_of(repository: &Repository) -> [(&'static str, PathBuf); 3] {
    let Repository { common, dir, .. } = repository;
    [(CONFIG, common), (OWN_CONFIG, dir), (PATTERNS, dir)].map(|(name, dir)| (name, dir.join(name)))
}

/// All that a repository's own files set, with each key's values in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings(BTreeMap<Vec<u8>, Vec<Vec<u8>>>);

impl Settings {
    pub fn of(repository: &Repository) -> Result<Self> {
        Self::read(repository, files_of(repository).map(|(_, file)| file))
    }

    /// From copies of the [files](files_of) in `dir`.
    pub fn copied_to(repository: &Repository, dir: &Path) -> Result<Self> {
        Self::read(repository, files_of(repository).map(|(name, _)| dir.join(name)))
    }

    fn read(repository: &Repository, [shared, own, patterns]: [PathBuf; 3]) -> Result<Self> {
        let mut settings = Self::default();
        settings.add(repository, &shared)?;
        if settings.is_on(PER_WORK_TREE) {
            settings.add(repository, &own)?;
        }
        settings.0.extend(files::read(&patterns)?.map(|text| (PATTERNS.into(), vec![text])));
        Ok(settings)
    }

    fn add(&mut self, repository: &Repository, file: &Path) -> Result<()> {
        if files::stat(file)?.is_some() {
            let listing = repository.git("config --list -z --file").arg(file).run()?;
            for (key, value) in fields(&listing, 0).map(key_and_value) {
                self.0.entry(key.to_vec()).or_default().push(value.to_vec());
            }
        }
        Ok(())
    }

    pub fn get(&self, name: &[u8]) -> Option<&Vec<u8>> {
        self.0.get(name)?.last()
    }

    fn is_on(&self, name: &[u8]) -> bool {
        let is =
            |word: &&str| self.get(name).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
        ["true", "yes", "on", "1"].iter().any(is)
    }

    pub fn is_sparse_as(&self, other: &Self) -> bool {
        SPARSE.iter().all(|name| self.get(name) == other.get(name))
    }

    /// Whether they differ in something that a commit does not carry.
    pub fn has_more_than(&self, other: &Self) -> bool {
        let stays = |name: &&Vec<u8>| !is_carried(name) && !LAYOUT.contains(&&name[..]);
        self.0
            .keys()
            .chain(other.0.keys())
            .filter(stays)
            .any(|it| self.0.get(it) != other.0.get(it))
    }

    /// The changes that the fork has made, where the base has made none.
    pub fn merge(noted: &Self, ours: &Self, theirs: &Self) -> Vec<Setting> {
        let names: BTreeSet<_> = noted.0.keys().chain(theirs.0.keys()).collect();
        let change = |name: &Vec<u8>| {
            let (from, to) = (ours.get(name), theirs.get(name));
            let is_due = from == noted.get(name) && from != to;
            is_due.then(|| Setting { name: name.clone(), from: from.cloned(), to: to.cloned() })
        };
        names.into_iter().filter(|name| is_carried(name)).filter_map(change).collect()
    }
}

/// A record of `git config --list -z`. A key without a value is true.
pub fn key_and_value(record: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'\n', record) {
        Some(end) => (&record[..end], &record[end + 1..]),
        None => (record, b"true"),
    }
}

fn is_carried(name: &[u8]) -> bool {
    let of_one = |rest: &[u8]| OF_SUBMODULES.iter().any(|end| rest.ends_with(end));
    SPARSE.contains(&name) || name.strip_prefix(b"submodule.").is_some_and(of_one)
}

/// Makes each change whose setting still has the value that it starts from.
pub fn apply(base: &Repository, changes: &[Setting], durable: bool) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let present = Settings::of(base)?;
    let (mut shared, mut own) = (Vec::new(), Vec::new());
    for change in changes.iter().filter(|it| present.get(&it.name) == it.from.as_ref()) {
        let value = Value { name: &change.name, value: change.to.as_deref() };
        match &change.name[..] {
            name if name == PATTERNS.as_bytes() => set_patterns(base, value.value, durable)?,
            name if SPARSE.contains(&name) => own.push(value),
            _ => shared.push(value),
        }
    }
    if !own.is_empty() && !present.is_on(PER_WORK_TREE) {
        separate_work_trees(base, &present, durable)?;
    }
    write(base, &base.dir.join(OWN_CONFIG), &own, durable)?;
    write(base, &base.common.join(CONFIG), &shared, durable)
}

/// Tells a submodule's repository where its files are, or that it has none.
pub fn set_work_tree(module: &Repository, value: Option<&[u8]>, durable: bool) -> Result<()> {
    let settings = Settings::of(module)?;
    if settings.get(WORK_TREE).map(Vec::as_slice) == value {
        return Ok(());
    }
    let set = |file, value| {
        write(module, &module.dir.join(file), &[Value { name: WORK_TREE, value }], durable)
    };
    if settings.is_on(PER_WORK_TREE) {
        set(OWN_CONFIG, value).and_then(|()| set(CONFIG, None))
    } else {
        set(CONFIG, value)
    }
}

struct Value<'a> {
    name: &'a [u8],
    value: Option<&'a [u8]>,
}

fn set_patterns(base: &Repository, patterns: Option<&[u8]>, durable: bool) -> Result<()> {
    let file = base.dir.join(PATTERNS);
    let Some(patterns) = patterns else { return files::remove(&file) };
    Draft::of(&file).replace(durable, |draft| files::write(draft, patterns).map(drop))
}

/// Gives each work tree settings of its own, as `git sparse-checkout` does. What describes the main
/// one moves to its own file first, or it would come to hold for all.
fn separate_work_trees(base: &Repository, present: &Settings, durable: bool) -> Result<()> {
    let bare = present.is_on(b"core.bare").then_some(&b"core.bare"[..]);
    let moved = bare.into_iter().chain([WORK_TREE]);
    let mut values: Vec<_> =
        moved.filter_map(|name| Some(Value { name, value: Some(present.get(name)?) })).collect();
    write(base, &base.common.join(OWN_CONFIG), &values, durable)?;
    values.iter_mut().for_each(|it| it.value = None);
    values.push(Value { name: PER_WORK_TREE, value: Some(b"true") });
    write(base, &base.common.join(CONFIG), &values, durable)
}

fn write(base: &Repository, file: &Path, values: &[Value], durable: bool) -> Result<()> {
    if values.is_empty() {
        return Ok(());
    }
    // Some people keep the file elsewhere, behind a symlink.
    let file = files::resolved(Some(file.to_owned()))?.unwrap_or_else(|| file.to_owned());
    Draft::of(&file).replace(durable, |draft| {
        let mut present = Settings::default();
        present.add(base, draft)?;
        for Value { name, value } in values {
            let git = match value {
                Some(_) => base.git("config --replace-all --file"),
                None if present.get(name).is_some() => base.git("config --unset-all --file"),
                None => continue,
            };
            let words = [*name].into_iter().chain(*value).map(OsStr::from_bytes);
            words.fold(git.arg(draft).arg("--"), |git, word| git.arg(word)).run()?;
        }
        Ok(())
    })
}
