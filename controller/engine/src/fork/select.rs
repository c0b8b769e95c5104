//! From what a caller names to the forks that it means.

use std::collections::HashSet;
use std::path::Path;

use crate::database;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::layout::Layout;
use crate::store::normalize::{PathNormalizer, invisible_flaw};
use crate::store::record::ForkRecord;

/// The most paths that one call takes.
pub const MAX_PATHS: usize = 1_000_000;

const LONGEST_NAME: usize = 100;

/// Which forks of a name a call is about: [`Bases::ALL`], or those of a list of paths.
#[derive(Clone, Debug)]
pub struct Bases<'a>(Option<Vec<&'a Path>>);

impl Bases<'_> {
    /// Every fork of the name.
    pub const ALL: Self = Self(None);
}

impl<'a, I: IntoIterator<Item = &'a P>, P: AsRef<Path> + ?Sized + 'a> From<I> for Bases<'a> {
    fn from(paths: I) -> Self {
        Self(Some(paths.into_iter().map(AsRef::as_ref).collect()))
    }
}

/// Refuses what can't name a fork: a name becomes part of a path, an argument and a line of output.
pub fn check_name(name: &str) -> Result<()> {
    let flaw = match name {
        "" => "is empty",
        "." => "is a dot",
        _ if name.len() > LONGEST_NAME => "is longer than 100 bytes",
        _ if name.contains('/') => "has a `/` in it",
        _ if name.contains("..") => "has `..` in it",
        _ if name.starts_with('-') => "starts with `-`",
        _ if name.contains(char::is_control) => "has a control character in it",
        _ => return Ok(()),
    };
    let shown: String = name.chars().take(LONGEST_NAME).flat_map(char::escape_debug).collect();
    let problem = Problem::new(format!("the fork name \"{shown}\" {flaw}"));
    Err(Error::Usage(problem.with_hint("the name comes after the paths; use one like `draft`")))
}

pub fn check_count(paths: usize) -> Result<()> {
    if paths <= MAX_PATHS {
        return Ok(());
    }
    let problem = Problem::new(format!("one call takes at most {MAX_PATHS} paths, not {paths}"));
    Err(Error::Usage(problem.with_hint("split the work into several calls")))
}

/// A fork, and the file that it commits into: its base, or its parent.
#[derive(Clone, Debug)]
pub struct Selected {
    pub fork: ForkRecord,
    pub target: Key,
    /// The template that it was made from, and commits past.
    pub template: Option<Key>,
}

impl Selected {
    pub fn of(tables: &Tables, fork: ForkRecord) -> Sql<Self> {
        let (mut next, mut templates) = (fork.parent.clone(), Vec::new());
        while let Some(parent) =
            next.take().map(|name| tables.fork(&name, &fork.base)).transpose()?.flatten()
        {
            if !parent.template || templates.contains(&parent.file) {
                return Ok(Self {
                    fork,
                    target: parent.file,
                    template: templates.into_iter().next(),
                });
            }
            templates.push(parent.file);
            next = parent.parent;
        }
        Ok(Self { target: fork.base.clone(), fork, template: templates.into_iter().next() })
    }
}

/// The forks in the order of `bases`, each once.
pub fn select(store: &Store, bases: &Bases, name: &str) -> Result<Vec<Selected>> {
    check_name(name)?;
    check_count(bases.0.as_ref().map_or(0, Vec::len))?;
    store.db.read(|tables| {
        let forks = match &bases.0 {
            Some(paths) => find_each(tables, &store.layout, paths, name)?,
            None => Some(tables.forks_named(name)?)
                .filter(|all| !all.is_empty())
                .ok_or_else(|| none_named(name)),
        };
        match forks {
            Ok(forks) => {
                let mut selected = Vec::with_capacity(forks.len());
                for fork in forks {
                    selected.push(Selected::of(tables, fork)?);
                }
                Ok(Ok(selected))
            }
            Err(error) => Ok(Err(error)),
        }
    })?
}

fn find_each(
    tables: &Tables,
    layout: &Layout,
    paths: &[&Path],
    name: &str,
) -> Sql<Result<Vec<ForkRecord>>> {
    let mut normalizer = PathNormalizer::default();
    let (mut forks, mut seen) = (Vec::with_capacity(paths.len()), HashSet::new());
    for path in paths {
        let mut found = None;
        for spell in [PathNormalizer::literal, PathNormalizer::followed, PathNormalizer::lexical] {
            match spell(&mut normalizer, path) {
                Ok(place) => found = find(tables, &layout.key(&place), name)?,
                Err(error) => return Ok(Err(error)),
            }
            if found.is_some() {
                break;
            }
        }
        match found {
            Some(fork) if seen.insert(fork.base.clone()) => forks.push(fork),
            Some(_) => {}
            None => return missed(tables, layout, path, name).map(Err),
        }
    }
    Ok(Ok(forks))
}

/// The error for a path without a fork, which people also give for a part of a tree that has one.
fn missed(tables: &Tables, layout: &Layout, path: &Path, name: &str) -> Sql<Error> {
    let place = PathNormalizer::default().literal(path).unwrap_or_default();
    for above in place.ancestors().skip(1).filter(|above| above.is_absolute()) {
        if let Some(tree) = find(tables, &layout.key(above), name)? {
            let base = layout.path(&tree.base);
            let predicate = format!("is only a part of {name}, the fork of {}", base.display());
            let hint = "leave the path out; to commit a part of a tree, use --only GLOB";
            return Ok(Error::NotFound(Problem::about(path, predicate).with_hint(hint)));
        }
    }
    Ok(no_such_fork(path, name))
}

/// The companion of a database stands for the database, as it does when they are forked.
fn find(tables: &Tables, key: &Key, name: &str) -> Sql<Option<ForkRecord>> {
    let found = find_exactly(tables, key, name)?;
    let Some(owner) = database::database_of(key).filter(|_| found.is_none()) else {
        return Ok(found);
    };
    let is_database = |fork: &ForkRecord| database::may_have_state(&fork.origin.ancestor.state);
    Ok(find_exactly(tables, &owner, name)?.filter(is_database))
}

/// The path of any fork stands for its base.
fn find_exactly(tables: &Tables, key: &Key, name: &str) -> Sql<Option<ForkRecord>> {
    match tables.fork(name, key)? {
        None => tables.fork_at(key)?.map_or(Ok(None), |other| tables.fork(name, &other.base)),
        found => Ok(found),
    }
}

pub fn no_such_fork(base: &Path, name: &str) -> Error {
    let problem = Problem::about(base, format!("has no fork called {name}"));
    let flaw = invisible_flaw(base).filter(|_| !base.exists());
    Error::NotFound(problem.with_hint(flaw.unwrap_or("`forkfs list` shows the forks")))
}

fn none_named(name: &str) -> Error {
    let hint = "`forkfs list` shows the forks; for one of another directory, give its base's path";
    Error::NotFound(Problem::new(format!("there is no fork called {name}")).with_hint(hint))
}

/// Fails if one of `forks` is no longer in the registry.
pub fn refuse_ended(store: &Store, forks: &[Selected]) -> Result<()> {
    store.db.read(|tables| {
        for Selected { fork, .. } in forks {
            if tables.pack_of(&fork.name, &fork.base)?.is_none() {
                return Ok(Err(no_such_fork(&store.layout.path(&fork.base), &fork.name)));
            }
        }
        Ok(Ok(()))
    })?
}

pub fn refuse_mixture(forks: &[Selected]) -> Result<()> {
    if forks.windows(2).all(|pair| pair[0].fork.is_tree() == pair[1].fork.is_tree()) {
        return Ok(());
    }
    let problem = Problem::new("some of these forks are files and some are trees");
    Err(Error::Unsupported(
        problem.with_hint("name the files in one call, and the directories in another"),
    ))
}
