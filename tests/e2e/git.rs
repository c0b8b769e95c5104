//! Forks of git work trees, with real git on both sides.

mod commits;
mod files;
mod history;
mod index;
mod isolation;
mod leftovers;
mod oracle;
mod other_systems;
mod recovery;
mod shapes;
mod submodules;
mod surroundings;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::invocation::Invocation;
use crate::needs::tools;
use crate::project::{Project, items, path_of};

/// `save FILE TEXT` writes a file and commits it, with TEXT as the subject.
const PRELUDE: &str = r#"
    save() { echo "$2" >"$1"; git add "$1"; git commit -qm "$2"; }
    start() { git init -qb main "$@"; echo a >a; echo b >b; git add a b; git commit -qm first; }
"#;

/// All that git says of a repository's HEAD, refs, stashes and index.
const STATE: &str = "git rev-parse --symbolic-full-name HEAD; git show-ref --head; git stash list
    git ls-files --stage";

/// A project and the work tree in it that gets forked.
struct Repository {
    project: Project,
    base: PathBuf,
    /// The `PATH` of scripts and of forkfs, which decides on the version of git.
    path: OsString,
}

impl Repository {
    /// One commit on `main`, of the files `a` and `b`.
    fn new() -> Self {
        Self::made_by("start")
    }

    #[track_caller]
    fn made_by(script: &str) -> Self {
        Self::made_with(None, script)
    }

    /// The test must need `Tool("git")`.
    #[track_caller]
    fn made_by_newest_git(script: &str) -> Self {
        Self::made_with(tools(), script)
    }

    /// With the git in the folder `first`, ahead of the one on `PATH`.
    #[track_caller]
    fn made_with(first: Option<PathBuf>, script: &str) -> Self {
        let (project, usual) = (Project::new(), std::env::var_os("PATH").unwrap());
        let path = std::env::join_paths(first.into_iter().chain(std::env::split_paths(&usual)));
        let repository = Self { base: project.root().to_owned(), path: path.unwrap(), project };
        repository.in_base(script);
        repository
    }

    fn forkfs(&self, arguments: &str) -> Invocation {
        self.project.forkfs(arguments).current_dir(&self.base).env("PATH", &self.path)
    }

    /// Runs a shell script, which must succeed, and returns its output.
    #[track_caller]
    fn sh(&self, dir: &Path, script: &str) -> String {
        let shell = self.project.program("sh").current_dir(dir).env("PATH", &self.path);
        let shell = shell.arg("-ec").arg(format!("{PRELUDE}{script}"));
        with_test_identity(shell).ok().text().trim_end().to_owned()
    }

    #[track_caller]
    fn in_base(&self, script: &str) -> String {
        self.sh(&self.base, script)
    }

    /// Makes the fork `try`, and runs a script in it.
    #[track_caller]
    fn fork(&self, script: &str) -> PathBuf {
        let fork = path_of(&self.forkfs("fork . try").json(0)["forks"][0]["path"]);
        self.sh(&fork, script);
        fork
    }

    fn commit(&self) -> Invocation {
        self.forkfs("commit").arg(&self.base).arg("try")
    }

    /// Commits what a script does in a fork, and expects the base to look as the fork did.
    #[track_caller]
    fn assert_carries(&self, script: &str) {
        let view = "git log --format='%H %s'; git status --short --branch; git ls-files -st";
        let expected = self.sh(&self.fork(script), view);
        self.commit().ok();
        assert_eq!(self.in_base(view), expected);
        self.assert_sound(&self.base);
    }

    #[track_caller]
    fn assert_sound(&self, dir: &Path) {
        assert_eq!(self.sh(dir, "git fsck --strict --no-dangling"), "");
    }

    /// Each parked ref, without `refs/forkfs/`, and the subject of what it holds.
    #[track_caller]
    fn parked(&self) -> Vec<String> {
        let list = "git for-each-ref --format='%(refname:lstrip=2) %(subject)' refs/forkfs";
        self.in_base(list).lines().map(str::to_owned).collect()
    }
}

/// For a program that runs git as a user would.
fn with_test_identity(program: Invocation) -> Invocation {
    let identity = ["AUTHOR_NAME", "AUTHOR_EMAIL", "COMMITTER_NAME", "COMMITTER_EMAIL"];
    let program = identity.iter().fold(program, |it, key| it.env(&format!("GIT_{key}"), "t"));
    let program = program.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_ALLOW_PROTOCOL", "file");
    // Nothing of git's may outlive it.
    program.env("GIT_CONFIG_PARAMETERS", "'maintenance.auto=false'")
}

#[track_caller]
fn assert_git_notice(document: &Value, words: &str) {
    let says = |notice: &Value| {
        notice["kind"] == "git" && notice["message"].as_str().unwrap().contains(words)
    };
    assert!(items(&document["notices"]).iter().any(says), "expected {words:?}: {document}");
}
