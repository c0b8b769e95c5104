//! A fork is a working repository, and what is done in it stays there.

use std::fs;

use super::{Repository, STATE, assert_git_notice};
use crate::project::path_of;

/// Logs each file whose content git reads. Old files are never racy, so git trusts its index.
const WATCHED: &str = "git init -qb main; git config filter.log.clean 'echo %f >>.git/read; cat'
    echo '*.txt filter=log' >.gitattributes; mkdir d; for n in 1 2 3; do echo $n >d/$n.txt; done
    touch -d 2020-01-01 d/*; git add .; git commit -qm first";

#[test]
fn first_status_in_a_fork_reads_no_file_again() {
    for form in ["--index-version 2", "--index-version 4", "--split-index"] {
        let repository = Repository::made_by(&format!("{WATCHED}; git update-index {form}"));
        let fork = repository.fork(": >.git/read");
        assert_eq!(repository.sh(&fork, "git status --short; cat .git/read"), "", "{form}");
        repository.assert_sound(&fork);
        let touched = repository.sh(&fork, "touch d/2.txt; git status -s; sort -u .git/read");
        assert_eq!(touched, "d/2.txt", "the filter must see what git does read");
    }
}

#[test]
fn status_in_a_fork_sees_changes_that_keep_size_and_time() {
    let repository = Repository::made_by(&format!("{WATCHED}; cp -p d/2.txt x; mv x d/1.txt"));
    let fork = repository.fork("cp -p d/2.txt x; mv x d/3.txt");
    assert_eq!(repository.sh(&fork, "git status --short"), " M d/1.txt\n M d/3.txt");
}

#[test]
fn fork_can_not_damage_the_bases_linked_work_trees() {
    let repository = Repository::made_by("start; git worktree add -q ../linked");
    let linked = repository.project.outside("linked");
    let before = (fs::read(linked.join(".git")).unwrap(), repository.sh(&linked, STATE));
    let remove = format!("git worktree repair; ! git worktree remove -f '{}'", linked.display());
    repository.fork(&remove);
    repository.commit().ok();
    assert_eq!((fs::read(linked.join(".git")).unwrap(), repository.sh(&linked, STATE)), before);
}

#[test]
fn locks_that_were_copied_along_do_not_block_the_fork() {
    let repository = Repository::made_by("start; touch .git/index.lock .git/refs/heads/main.lock");
    let fork = repository.fork("save a second");
    assert_eq!(repository.sh(&fork, "git log -1 --format=%s"), "second");
    assert!(repository.project.path(".git/index.lock").exists());
}

#[test]
fn repository_that_is_written_during_the_fork_arrives_whole() {
    let repository = Repository::new();
    // A snapshot is taken in one step.
    let step = if repository.project.method() == "snapshot" { "fork.copy" } else { "fork.copy:3" };
    let forking = repository.project.forkfs("fork . try --json").stop_at(step);
    repository.in_base("git commit -q --allow-empty -m second; git gc -q --prune=now");
    let document = forking.resume().exits(0).document();
    let fork = path_of(&document["forks"][0]["path"]);
    repository.assert_sound(&fork);
    assert_eq!(repository.sh(&fork, "git log --format=%s; git status -s"), "second\nfirst");
}

#[test]
fn broken_repository_is_reported_and_leads_git_nowhere() {
    for damage in ["rm .git/HEAD", "rm -r .git; echo 'gitdir: gone' >.git"] {
        let repository = Repository::made_by(&format!("start; git init -q ..; {damage}"));
        let document = repository.project.forkfs("fork . try").json(0);
        assert_git_notice(&document, "not a working repository");
        let fork = path_of(&document["forks"][0]["path"]);
        repository.sh(&fork, "echo new >a; ! git rev-parse --git-dir");
        repository.commit().ok();
        assert_eq!(repository.project.read("a"), "new\n");
    }
}

#[test]
fn git_work_is_not_dropped_when_either_repository_has_broken() {
    let repository = Repository::new();
    let fork = repository.fork("save a second");
    for side in [&fork, &repository.base] {
        repository.sh(side, "mv .git/HEAD .git/was-head");
        repository.commit().exits(1).says("working repository");
        repository.sh(side, "mv .git/was-head .git/HEAD");
    }
    assert_eq!(repository.project.read("a"), "a\n");
}

#[test]
fn without_git_forks_are_isolated_and_only_git_work_is_refused() {
    let mut repository = Repository::made_by("start; git worktree add -q ../linked");
    repository.base = repository.project.outside("linked");
    let (before, no_git) = (repository.in_base(STATE), repository.project.outside("home"));
    let forking = repository.project.forkfs("fork . try").current_dir(&repository.base);
    let fork = path_of(&forking.env("PATH", &no_git).json(0)["forks"][0]["path"]);

    repository.sh(&fork, "touch b; git status; echo edited >a");
    repository.commit().arg("--keep").env("PATH", &no_git).ok();
    repository.sh(&fork, "save a second");
    repository.commit().env("PATH", &no_git).exits(1).says("git is not installed");
    assert_eq!((repository.in_base(STATE), repository.in_base("cat a")), (before, "edited".into()));

    repository.commit().ok();
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "second");
}

#[test]
fn git_in_the_fork_of_a_subdirectory_does_not_reach_the_base() {
    let repository = Repository::made_by("start; mkdir sub; save sub/x second; echo edited >a");
    let before = repository.in_base(STATE);
    let fork = repository.project.fork("sub", "try");
    repository.sh(&fork, "! git commit -qam stray; ! git reset -q --hard HEAD^");
    // Nor may it take the store's other forks for its work tree.
    repository.sh(&fork, "if git status; then exit 1; fi");
    assert_eq!(repository.in_base(STATE), before);
    assert_eq!(repository.project.read("a"), "edited\n");
}

#[test]
fn gc_keeps_an_old_fork_whose_only_change_is_git_work() {
    let repository = Repository::new();
    let fork = repository.fork("echo precious >a; git stash -q");
    let idle = repository.project.fork(".", "idle");
    let config = repository.project.outside("home/.config/forkfs/config.toml");
    repository.project.write(config, "fork_max_age = \"0s\"\n");
    repository.project.forkfs("gc").ok();
    assert!(!idle.exists());
    assert_eq!(repository.sh(&fork, "git show stash:a"), "precious");
}
