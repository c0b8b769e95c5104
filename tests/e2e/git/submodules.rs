//! Submodules that a fork advances, moves, removes and initialises.

use super::{Repository, STATE};

const ORIGIN: &str = "mkdir ../inner ../library ../origin; (cd ../inner; start)
    (cd ../library; start; git submodule -q add ../inner inner; git commit -qm inner)
    (cd ../origin; start; git submodule -q add ../library sub; git commit -qm submodule)";

const VIEW: &str =
    "git log --format=%s; git status --short; git submodule status --recursive | cut -d' ' -f1-3
    git config --get-regexp '^submodule' || true";

/// A main work tree and a linked one, each after `script`.
fn both_layouts(script: &str) -> [Repository; 2] {
    [
        "git clone -q ../origin .",
        "git clone -q ../origin ../main; git -C ../main worktree add -q ../project",
    ]
    .map(|layout| Repository::made_by(&format!("{ORIGIN}; {layout}; {script}")))
}

#[track_caller]
fn assert_carried_and_undone(repository: &Repository, work: &str) {
    let before = repository.in_base(VIEW);
    let expected = repository.sh(&repository.fork(work), VIEW);
    repository.commit().ok();
    assert_eq!(repository.in_base(VIEW), expected);
    repository.in_base("git fsck; git submodule foreach --recursive git fsck");
    repository.forkfs("undo").ok();
    assert_eq!(repository.in_base(VIEW), before);
}

#[test]
fn moved_submodule_brings_its_commits_and_those_within_it() {
    for repository in both_layouts("git submodule -q update --init --recursive") {
        assert_carried_and_undone(
            &repository,
            "mkdir lib; git mv sub lib/moved; (cd lib/moved/inner; save a deep)
            git -C lib/moved commit -qam middle; git commit -qam moved",
        );
    }
}

#[test]
fn submodule_is_initialised_whether_or_not_the_base_has_its_repository() {
    for before in ["true", "git submodule -q update --init; git submodule -q deinit sub"] {
        for repository in both_layouts(before) {
            let work =
                "git submodule -q update --init --recursive; (cd sub; save a new); git add sub";
            assert_carried_and_undone(&repository, work);
        }
    }
}

#[test]
fn submodule_that_is_put_away_or_removed_leaves_its_commits_in_the_base() {
    for removal in ["git submodule -q deinit -f sub", "git rm -qf sub"] {
        let [repository, _] = both_layouts("git submodule -q update --init");
        let work = format!("(cd sub; save a precious); git commit -qam advanced; {removal}");
        repository.fork(&work);
        repository.commit().ok();
        let log =
            "test ! -e sub/.git; git status >&2; id=$(git rev-parse HEAD:sub); cd .git/modules/sub
            git gc -q --prune=now; git log -1 --format=%s $id";
        assert_eq!(repository.in_base(log), "precious");
    }
}

#[test]
fn commit_that_only_the_parent_points_at_gets_a_ref() {
    let [repository, _] = both_layouts("git submodule -q update --init");
    repository
        .fork("(cd sub; save a precious); git commit -qam advanced; git -C sub checkout -q HEAD^");
    repository.commit().ok();
    let prune = "git -C sub reflog expire --expire=now --all; git -C sub gc -q --prune=now";
    let log = "git submodule -q update; git -C sub log -1 --format=%s";
    assert_eq!(repository.in_base(&format!("{prune}; {log}")), "precious");
}

#[test]
fn submodule_on_a_branch_follows_to_a_detached_head_and_back() {
    let [repository, _] =
        both_layouts("git submodule -q update --init; git -C sub checkout -q main");
    assert_carried_and_undone(
        &repository,
        "(cd sub; git checkout -q --detach; save a new); git commit -qam new",
    );
    assert_eq!(repository.in_base("git -C sub branch --show-current"), "main");
}

#[test]
fn submodule_that_a_kept_fork_added_advances_with_the_next_commit() {
    for repository in both_layouts("true") {
        let fork = repository.fork("git submodule -q update --init");
        repository.commit().arg("--keep").ok();
        let expected =
            repository.sh(&fork, &format!("(cd sub; save a new); git commit -qam new; {VIEW}"));
        repository.commit().ok();
        assert_eq!(repository.in_base(VIEW), expected);
    }
}

#[test]
fn one_submodule_in_the_place_of_another_is_refused() {
    let [repository, _] = both_layouts("git submodule -q update --init");
    let before = repository.in_base(STATE);
    repository.fork(
        "git rm -q sub; git submodule -q add --name other ../inner sub; git commit -qm other",
    );
    repository.commit().exits(1).says("another submodule");
    assert_eq!(repository.in_base(&format!("{STATE}; git status --short")), before);
}
