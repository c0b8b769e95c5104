//! What a user can see of a small project: each base, its fork and its versions.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::project::{Project, items, path_of};

/// The name of the forks.
pub const NAME: &str = "draft";
/// Two directories, so that a commit has two parents to flush.
pub const BASES: [&str; 2] = ["a", "sub/b"];

/// Content that differs, in length too, between bases and between words.
pub fn text(base: &str, word: &str) -> String {
    format!("{word} in {base}\n")
}

/// The expected state of every base, in words for [`text`].
#[derive(Clone, Copy)]
pub struct State {
    pub live: Option<&'static str>,
    pub fork: Option<&'static str>,
    /// Whether the base has changed since the fork was made.
    pub base_changed: bool,
    /// The versions, without the live one.
    pub kept: &'static [&'static str],
}

pub const UNFORKED: State = State { live: Some("old"), fork: None, base_changed: false, kept: &[] };
pub const EDITED: State = State { fork: Some("the edit"), ..UNFORKED };
pub const COMMITTED: State = State { live: Some("the edit"), kept: &["old"], ..UNFORKED };

impl State {
    pub fn of(&self, bases: &[&str]) -> Vec<Seen> {
        let seen = |base: &&str| Seen {
            live: self.live.map(|word| text(base, word)),
            fork: self.fork.map(|word| text(base, word)),
            base_changed: self.base_changed,
            kept: self.kept.iter().map(|word| text(base, word)).collect(),
        };
        bases.iter().map(seen).collect()
    }
}

/// The actual state of one base.
#[derive(Debug, PartialEq)]
pub struct Seen {
    pub live: Option<String>,
    pub fork: Option<String>,
    pub base_changed: bool,
    pub kept: Vec<String>,
}

impl Seen {
    /// Rollback saves a torn file as a version before it mends it, in case that was an edit.
    pub fn forget_torn_versions(&mut self, base: &str) {
        self.kept.retain(|content| !is_torn(content, &text(base, "old"), &text(base, "the edit")));
    }

    /// The content of the base, the fork and each version.
    pub fn contents(&self) -> impl Iterator<Item = &String> {
        self.live.iter().chain(&self.fork).chain(&self.kept)
    }

    pub fn has(&self, content: &str) -> bool {
        self.contents().any(|found| found == content)
    }
}

/// A project in the state [`UNFORKED`].
pub fn unforked(bases: &[&str]) -> Project {
    let project = Project::new();
    bases.iter().for_each(|base| project.write(base, text(base, "old")));
    project
}

/// Takes a project from [`UNFORKED`] to [`EDITED`], and returns the forks' paths.
pub fn fork_and_edit(project: &Project, bases: &[&str]) -> Vec<PathBuf> {
    let printed = project.forkfs("fork --no-sync").args(bases).arg(NAME).ok().text();
    let forks: Vec<_> = printed.lines().map(PathBuf::from).collect();
    for (base, fork) in bases.iter().zip(&forks) {
        project.write(fork, text(base, "the edit"));
    }
    forks
}

/// Looks at each base. The first command opens the store, and so recovers it.
pub fn observe(project: &Project, bases: &[&str]) -> Vec<Seen> {
    let list = project.forkfs("list").json(0);
    let seen = |base: &&str| {
        let of_base = |fork: &&Value| path_of(&fork["base"]) == project.path(base);
        let fork = items(&list["forks"]).iter().find(of_base);
        Seen {
            live: read_if_there(&project.path(base)),
            fork: fork.map(|fork| project.read(path_of(&fork["path"]))),
            base_changed: fork.is_some_and(|fork| fork["base_changed"] == true),
            kept: kept(project, base),
        }
    };
    bases.iter().map(seen).collect()
}

/// The content of each version but the live one, oldest first.
pub fn kept(project: &Project, base: &str) -> Vec<String> {
    let outcome = project.forkfs("versions --json").arg(base).run();
    if outcome.status.code() == Some(5) && !project.path(base).exists() {
        return Vec::new();
    }
    let document = outcome.exits(0).document();
    let former = items(&document["versions"]).iter().filter(|version| version["live"] != true);
    former.map(|version| project.read(path_of(&version["path"]))).collect()
}

/// Whether `content` is what a rewrite leaves when it is cut short: a mix of `old` and `new`.
pub fn is_torn(content: &str, old: &str, new: &str) -> bool {
    let is_either =
        |(at, byte)| [old, new].iter().any(|side| side.as_bytes().get(at) == Some(byte));
    content != old && content != new && content.as_bytes().iter().enumerate().all(is_either)
}

pub fn read_if_there(path: &Path) -> Option<String> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        content => Some(content.unwrap()),
    }
}

/// Asserts that recovery is over: nothing is left of it, and another changes nothing.
#[track_caller]
pub fn assert_settled(project: &Project) {
    let work = fs::read_dir(project.path(".forkfs/work")).into_iter().flatten();
    let leftovers: Vec<_> = work.map(|entry| entry.unwrap().path()).collect();
    assert!(leftovers.is_empty(), "left behind: {leftovers:?}");
    let before = snapshot(project);
    assert_nothing_to_recover(project);
    assert_eq!(snapshot(project), before, "a second recovery changed files");
}

#[track_caller]
pub fn assert_nothing_to_recover(project: &Project) {
    let report = project.forkfs("recover").json(0);
    for count in ["rolled_forward", "rolled_back", "cleaned"] {
        assert_eq!(report[count], 0, "{report}");
    }
}

/// The inode and content of every file but the registry's own.
pub fn snapshot(project: &Project) -> BTreeMap<PathBuf, (u64, Vec<u8>)> {
    let files = project.files_under("").into_iter();
    files
        .filter(|(path, _)| !path.to_string_lossy().starts_with(".forkfs/registry.db"))
        .map(|(path, content)| (path.clone(), (project.stat(path).ino(), content)))
        .collect()
}
