//! Work in a fork's git directory that none of its refs leads to.

use super::Repository;
use crate::project::notices;

const CLONE_WITHOUT_SUBMODULE: &str = "mkdir ../library ../origin; (cd ../library; start)
    (cd ../origin; start; git submodule -q add ../library sub; git commit -qm submodule)
    git clone -q ../origin .";

impl Repository {
    /// Commits the fork, and has it deleted.
    #[track_caller]
    fn commit_and_collect(&self) -> Vec<String> {
        let document = self.commit().json(0);
        self.project.forkfs("gc").ok();
        notices(&document).into_iter().map(String::from).collect()
    }
}

#[test]
fn submodule_that_the_fork_initialised_brings_its_repository() {
    let repository = Repository::made_by(CLONE_WITHOUT_SUBMODULE);
    repository.fork("git submodule -q update --init; cd sub; save a inner");
    repository.commit_and_collect();
    assert_eq!(repository.in_base("git -C sub log --format=%s"), "inner\nfirst");
}

#[test]
fn commits_of_a_submodule_that_the_fork_put_away_become_versions() {
    let repository =
        Repository::made_by(&format!("{CLONE_WITHOUT_SUBMODULE}; git submodule -q update --init"));
    let fork = repository.fork("cd sub; save a inner");
    let id = repository.sh(&fork, "git -C sub rev-parse HEAD; git submodule -q deinit -f sub");
    assert!(repository.commit_and_collect().contains(&"set_aside".into()));
    let kept = repository.project.files_under(".forkfs/versions");
    assert!(kept.keys().any(|name| name.to_string_lossy().ends_with(&id[2..])), "{kept:?}");
}

#[test]
fn hooks_config_and_other_tools_files_become_versions() {
    let repository = Repository::new();
    repository.fork(
        "mkdir -p .git/hooks .git/annex; echo precious | tee .git/hooks/pre-push .git/annex/data
        git config user.name precious",
    );
    assert!(repository.commit_and_collect().contains(&"set_aside".into()));
    for file in ["hooks/pre-push", "annex/data", "config"] {
        let versions = repository.project.versions(format!(".git/{file}"));
        assert!(versions.iter().any(|text| text.contains("precious")), "{file}");
    }
    assert!(!repository.project.path(".git/hooks/pre-push").exists());
}

#[test]
fn ordinary_git_work_leaves_nothing_to_set_aside() {
    let repository = Repository::new();
    repository.fork(
        "git checkout -qb x; save c x; git checkout -q main; save a second; git rebase -q main x
        git checkout -q main; git merge -q x; git fetch -q . main; git gc -q; git status",
    );
    assert!(!repository.commit_and_collect().contains(&"set_aside".into()));
}

#[test]
fn edit_in_a_git_directory_that_is_no_repository_becomes_a_version() {
    let repository = Repository::made_by("mkdir -p fixture/.git; echo old >fixture/.git/HEAD");
    repository.fork("echo precious >fixture/.git/HEAD");
    repository.commit_and_collect();
    assert_eq!(repository.project.versions("fixture/.git/HEAD"), ["precious\n", "old\n"]);
}

#[test]
fn gc_keeps_an_old_fork_whose_only_change_is_a_hook() {
    let repository = Repository::new();
    let fork = repository.fork("mkdir -p .git/hooks; echo precious >.git/hooks/pre-push");
    repository.project.write(".forkfs/config.toml", "fork_max_age = \"0s\"\n");
    repository.project.forkfs("gc").ok();
    assert!(fork.exists());
}

#[test]
fn autostash_of_an_unfinished_rebase_or_merge_is_parked() {
    for verb in ["rebase", "merge"] {
        let repository =
            Repository::made_by("start; git checkout -qb x; save a x; git checkout -q main");
        repository.fork(&format!("save a second; echo precious >b; ! git {verb} --autostash x"));
        repository.commit_and_collect();
        assert_eq!(repository.in_base("git show refs/forkfs/try/autostash:b"), "precious");
    }
}

#[test]
fn detached_head_of_a_work_tree_that_the_fork_added_is_parked() {
    let repository = Repository::new();
    repository.fork("git worktree add -q --detach side; cd side; save a precious");
    repository.commit_and_collect();
    assert_eq!(repository.parked(), ["try/worktrees/side/HEAD precious"]);
}

#[test]
fn repository_that_the_fork_made_anew_is_not_dropped() {
    let repository = Repository::new();
    repository.fork("rm -rf .git; start");
    repository.in_base("rm -rf .git");
    repository.commit().exits(1).says("working repository");
}
