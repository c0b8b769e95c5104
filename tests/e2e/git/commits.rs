//! Where a fork's commits, refs and staged changes go.

use super::{Repository, STATE, assert_git_notice};

#[test]
fn branch_fast_forwards_and_status_agrees_with_the_forks() {
    Repository::new().assert_carries(
        "save c second; git rm -q b; mkdir b; save b/inner third
        echo staged >a; git add a; echo unstaged >>a; echo u >untracked
        echo i >':(odd) *'; git --literal-pathspecs add -N ':(odd) *'; chmod +x c; git add c",
    );
}

#[test]
fn status_on_either_side_is_no_change() {
    let repository = Repository::new();
    repository.fork("touch a; git status; echo new >b");
    repository.in_base("touch a; git status");
    let index = repository.project.bytes(".git/index");
    repository.commit().ok();
    assert_eq!(repository.project.bytes(".git/index"), index);
    assert_eq!(repository.in_base("git status --short"), " M b");
}

#[test]
fn what_each_side_staged_stays_staged() {
    let repository = Repository::new();
    repository.fork("save a second; echo c >c; git add c");
    repository.in_base("echo ours >b; git add b");
    repository.commit().ok();
    assert_eq!(
        repository.in_base("git status --short; git log -1 --format=%s"),
        "M  b\nA  c\nsecond"
    );
}

#[test]
fn path_that_both_sides_staged_keeps_the_bases_entry() {
    let repository = Repository::new();
    repository.fork("echo theirs >a; git add a");
    repository.in_base("echo ours >a; git add a; echo a >a");
    assert_git_notice(&repository.commit().arg("--overwrite").json(0), "staged at 1 path");
    assert_eq!(repository.in_base("git show :a; cat a"), "ours\ntheirs");
}

#[test]
fn commits_wait_when_the_bases_branch_has_moved() {
    let repository = Repository::new();
    repository.fork("save a theirs");
    repository.in_base("save b ours");
    assert_git_notice(&repository.commit().json(0), "refs/forkfs/try/main");
    assert_eq!(repository.parked(), ["try/main theirs"]);
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "ours\n M a");
    repository.assert_sound(&repository.base);
}

#[test]
fn commit_that_the_base_took_back_is_not_put_on_its_branch_again() {
    let repository = Repository::made_by("start; save b regretted");
    repository.fork("save a theirs");
    repository.in_base("git reset -q --hard HEAD^");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s"), "first");
    assert_eq!(repository.parked(), ["try/main theirs"]);
}

#[test]
fn fork_that_pulled_from_the_base_fast_forwards() {
    let repository = Repository::new();
    let fork = repository.fork("save a theirs");
    repository.in_base("save b ours");
    repository.sh(&fork, &format!("git pull -q --rebase '{}' main", repository.base.display()));
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s; git status -s"), "theirs\nours\nfirst");
}

#[test]
fn rewritten_history_never_replaces_the_bases() {
    let repository = Repository::new();
    repository.fork("git commit -q --amend -m amended");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s"), "first");
    assert_eq!(repository.parked(), ["try/main amended"]);
}

#[test]
fn new_branches_tags_and_every_stash_are_parked() {
    let repository = Repository::made_by("start; git branch old; echo 0 >a; git stash -qm zero");
    repository.fork(
        "git branch -qD old; git checkout -qb topic/x; save c topic; git tag -am release v1
        git checkout -q main; echo 1 >a; git stash -qm one; echo 2 >a; git stash -qm two",
    );
    repository.commit().ok();
    let parked = [
        "try/stash On main: two",
        "try/stash-2 On main: one",
        "try/tags/v1 release",
        "try/topic/x topic",
    ];
    assert_eq!(repository.parked(), parked);
    let own =
        repository.in_base("git branch --format='%(refname:short)'; git stash list --format=%s");
    assert_eq!(own, "main\nold\nOn main: zero");
    repository.assert_sound(&repository.base);
}

#[test]
fn earlier_parked_ref_is_never_overwritten() {
    let repository = Repository::new();
    for (branch, subject) in [("x", "one"), ("x", "two"), ("x/y", "three")] {
        repository.fork(&format!("git checkout -qb {branch}; save a {subject}"));
        repository.commit().ok();
    }
    assert_eq!(repository.parked(), ["try/x one", "try/x-2 two", "try/x-y-2 three"]);
}

#[test]
fn fork_name_that_git_forbids_still_gives_a_ref() {
    let repository = Repository::new();
    repository.sh(&repository.project.fork(".", "a:b.lock"), "git branch x");
    repository.project.forkfs("commit . a:b.lock").ok();
    assert_eq!(repository.parked(), ["a%3Ab%2Elock/x first"]);
}

#[test]
fn partial_commit_moves_neither_branch_nor_index_until_the_rest_follows() {
    let repository = Repository::new();
    repository.fork("save a second; save b third");
    repository.commit().args(["--only", "a"]).ok();
    assert_eq!(repository.in_base("git log --format=%s; git status --short"), "first\n M a");
    assert_eq!(repository.parked(), ["try/main third"]);
    repository.commit().ok();
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "third");
}

#[test]
fn kept_fork_fast_forwards_again() {
    let repository = Repository::new();
    let fork = repository.fork("save a second");
    repository.commit().arg("--keep").ok();
    repository.sh(&fork, "save a third");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s; git status -s"), "third\nsecond\nfirst");
}

#[test]
fn fork_of_a_fork_brings_its_commits_through_its_parent() {
    let repository = Repository::new();
    let parent = repository.fork("save a parent");
    repository.sh(&repository.project.fork(&parent, "child"), "save b child");
    repository.project.forkfs("commit").arg(&parent).arg("child").ok();
    assert_eq!(repository.in_base("git log --format=%s"), "first");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s; git status -s"), "child\nparent\nfirst");
}

#[test]
fn dry_run_and_conflict_leave_git_as_it_was() {
    let repository = Repository::new();
    repository.fork("save a theirs; git branch x");
    let before = repository.in_base(STATE);
    repository.commit().arg("--dry-run").ok();
    repository.in_base("echo ours >a");
    assert!(!repository.commit().run().says("a").status.success());
    assert_eq!(repository.in_base(STATE), before);
}

#[test]
fn hooks_and_the_callers_git_variables_have_no_say() {
    let repository = Repository::new();
    repository.fork("save a second");
    repository.in_base(
        "mkdir -p .git/hooks; cd .git/hooks
        for hook in reference-transaction post-index-change; do
            printf '#!/bin/sh\ntouch hooked; exit 1\n' >$hook; chmod +x $hook
        done",
    );
    let elsewhere = repository.project.outside("elsewhere");
    repository.commit().env("GIT_DIR", &elsewhere).env("GIT_INDEX_FILE", &elsewhere).ok();
    assert!(!elsewhere.exists() && !repository.project.path("hooked").exists());
    assert_eq!(repository.in_base("git log -1 --format=%s"), "second");
}

#[test]
fn git_work_done_while_a_kept_fork_is_committed_goes_with_the_next_commit() {
    let repository = Repository::new();
    let fork = repository.fork("save a second");
    let commit = repository.commit().arg("--keep").stop_at("commit.intent");
    repository.sh(&fork, "save b third; git branch x");
    commit.resume().exits(0);
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s; git status -s"), "third\nsecond\nfirst");
    assert_eq!(repository.parked(), ["try/x third"]);
}

#[test]
fn repository_that_a_kept_fork_made_is_not_merged_file_by_file_afterwards() {
    let repository = Repository::made_by("echo old >other");
    let fork = repository.fork("start");
    repository.commit().arg("--keep").ok();
    repository.sh(&fork, "save a theirs");
    repository.in_base("save b ours");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --format=%s"), "ours\nfirst");
    assert_eq!(repository.parked(), ["try/main theirs"]);
}
