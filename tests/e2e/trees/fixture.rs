//! Trees are made and edited by shell scripts. The same scripts, run in a plain directory, say
//! what a commit should leave.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::listing::{Listing, assert_same, listing};
use crate::project::{Project, items, path_of};

/// A small project with every type of entry.
pub const SAMPLE: &str = "
    mkdir -p src/deep docs empty
    for file in a b src/main src/lib src/deep/leaf docs/guide; do echo old $file >$file; done
    echo 'exit 0' >tool; chmod 755 tool
    ln -s a link; mkfifo pipe";

/// One change of each kind, to [`SAMPLE`].
pub const EVERY_CHANGE: &str = "
    echo edited >a; mv b src/moved; chmod 700 tool; ln -sfn tool link
    mkdir -p new/hollow; echo added >new/file; mkfifo new/pipe
    rm -r src/deep; chmod 750 src
    rm -r docs; echo was a directory >docs
    rm pipe; mkdir pipe; rmdir empty";

impl Project {
    #[track_caller]
    pub fn made_by(script: &str) -> Self {
        let project = Self::new();
        project.edit("", script);
        project
    }

    /// Runs a script that must succeed in `directory`, and returns what it printed.
    #[track_caller]
    pub fn edit(&self, directory: impl AsRef<Path>, script: &str) -> String {
        let shell = self.program("sh").args(["-ec", &format!("umask 022; {script}")]);
        shell.current_dir(self.path(directory)).ok().text()
    }

    /// `fork` with these arguments, which must make one fork. Returns its path.
    #[track_caller]
    pub fn fork_tree(&self, arguments: &str) -> PathBuf {
        path_of(&self.forkfs(&format!("fork --no-sync {arguments}")).json(0)["forks"][0]["path"])
    }

    /// As [`Self::fork_tree`], then runs `script` in the fork.
    #[track_caller]
    pub fn fork_edited(&self, arguments: &str, script: &str) -> PathBuf {
        let fork = self.fork_tree(arguments);
        self.edit(&fork, script);
        fork
    }

    /// The method that `auto` picks for the project.
    #[track_caller]
    pub fn method(&self) -> String {
        self.forkfs("doctor").json(0)["method"].as_str().unwrap().to_owned()
    }

    /// `arguments`, for a test of what a lazy fork does differently. `trees::lazy` has those.
    pub fn not_lazy(&self, arguments: &str) -> String {
        format!("{arguments}{}", if self.method() == "lazy" { " --method copy" } else { "" })
    }

    #[track_caller]
    pub fn fork_names(&self) -> Vec<String> {
        let list = self.forkfs("list").json(0);
        let name = |fork: &Value| fork["name"].as_str().unwrap().to_owned();
        let mut names: Vec<_> = items(&list["forks"]).iter().map(name).collect();
        names.sort();
        names
    }

    /// Asserts that `directory` is what these scripts make, one after the other.
    #[track_caller]
    pub fn assert_tree(&self, directory: impl AsRef<Path>, scripts: &[&str]) {
        assert_same(&listing(&self.path(directory)), &result_of(scripts));
    }

    /// What changes when a file is replaced or written to.
    pub fn stamp(&self, path: impl AsRef<Path>) -> (u64, i64, i64) {
        let stat = self.stat(path);
        (stat.ino(), stat.mtime(), stat.mtime_nsec())
    }

    /// The paths of an array, or of its objects' `path` fields, from the project's root and sorted.
    #[track_caller]
    pub fn relative(&self, array: &Value) -> Vec<String> {
        let relative = |item: &Value| {
            let path = path_of(item.get("path").unwrap_or(item));
            path.strip_prefix(self.root()).unwrap_or(&path).display().to_string()
        };
        let mut paths: Vec<_> = items(array).iter().map(relative).collect();
        paths.sort();
        paths
    }
}

#[track_caller]
pub fn result_of(scripts: &[&str]) -> Listing {
    let project = Project::made_by(&scripts.join("\n"));
    listing(project.root())
}

/// The path and message of each notice of one kind, a line each.
pub fn notices_of(document: &Value, kind: &str) -> String {
    let notices = items(&document["notices"]).iter().filter(|notice| notice["kind"] == kind);
    notices.map(|notice| format!("{} {}\n", notice["path"], notice["message"])).collect()
}

/// Lets an ordinary user remove a project that has read-only directories.
pub struct Unlock<'a>(pub &'a Project);

impl Drop for Unlock<'_> {
    fn drop(&mut self) {
        self.0.program("chmod").args(["-R", "u+rwX", "."]).run();
    }
}
