//! What is on a mounted disk, read by plain system calls, SQLite, git and the forkfs command.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags};
use serde::Deserialize;

use super::model::Project;
use super::scenario::{self, Scenario};
use super::tree::{self, Content, Node};
use crate::crash::inside::WORK;
use crate::tool::Run;

#[derive(PartialEq)]
pub struct Observation {
    pub base: Project,
    pub forks: BTreeMap<String, Project>,
    pub versions: Vec<(PathBuf, Content)>,
}

#[derive(Deserialize)]
struct Listing {
    forks: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    base: PathBuf,
    path: PathBuf,
}

/// All but the forks, which takes no forkfs command.
pub fn on_disk() -> Result<Observation> {
    let mut base = Project::default();
    read(&mut base, Path::new(""), Path::new(WORK))?;
    Ok(Observation { base, forks: BTreeMap::new(), versions: versions().context("the registry")? })
}

pub fn observe(scenario: &Scenario) -> Result<Observation> {
    let seen = on_disk()?;
    let listing: Listing =
        serde_json::from_str(&scenario.forkfs().args(["list", "--json"]).run()?)?;
    let mut forks = BTreeMap::new();
    for Listed { name, base, path } in listing.forks {
        read(forks.entry(name).or_default(), base.strip_prefix(WORK)?, &path)?;
    }
    Ok(Observation { forks, ..seen })
}

fn read(project: &mut Project, name: &Path, path: &Path) -> Result<()> {
    if path.join(".git").exists() {
        project.head = Some(git(path, &["log", "-1", "--format=%s"])?.trim().to_owned());
    }
    tree::read_into(&mut project.tree, name, path)
}

pub fn git(directory: &Path, arguments: &[&str]) -> Result<String> {
    scenario::command("git", directory).arg("--no-optional-locks").args(arguments).run()
}

/// A store has its `format` only once it is whole.
fn versions() -> Result<Vec<(PathBuf, Content)>> {
    let store = Path::new(WORK).join(".forkfs");
    if !store.join("format").exists() {
        return Ok(Vec::new());
    }
    let registry =
        Connection::open_with_flags(store.join("registry.db"), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let integrity: String = registry.query_row("PRAGMA integrity_check", [], |row| row.get(0))?;
    ensure!(integrity == "ok", "{integrity}");
    let mut query = registry.prepare("SELECT path, file FROM versions ORDER BY path, file")?;
    let path = |bytes| PathBuf::from(OsString::from_vec(bytes));
    let rows = query.query_map([], |row| Ok((path(row.get(0)?), path(row.get(1)?))))?;
    rows.map(|row| {
        let (path, file) = row?;
        Ok((path, Node::read(&store.join(file))?.content))
    })
    .collect()
}
