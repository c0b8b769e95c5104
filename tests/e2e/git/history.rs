//! Commits that no ref names, operations under way, and partial clones.

use super::{Repository, STATE, assert_git_notice};

const DIVERGED: &str = "git checkout -qb side; save a side; git checkout -q main; save a main";

#[test]
fn commits_that_only_the_forks_reflog_names_outlast_git_gc() {
    let repository = Repository::new();
    let fork = repository.fork(
        "save a reset; git reset -q --hard HEAD^
        git checkout -qb gone; save a deleted; git checkout -q main; git branch -qD gone",
    );
    let logged = "git log --reflog --format=%s | sort";
    let (before, expected) = (repository.in_base(STATE), repository.sh(&fork, logged));
    repository.commit().ok();
    repository.forkfs("gc").ok();
    assert_eq!(repository.in_base(&format!("git gc -q --prune=now; {logged}")), expected);
    assert_eq!(repository.in_base("git log -g --format=%s FORKFS_HEAD | sort"), "deleted\nreset");
    assert_eq!(repository.in_base(STATE), before);
}

#[test]
fn commit_that_the_base_has_purged_does_not_come_back() {
    let repository = Repository::made_by("start; save a secret; git reset -q --hard HEAD^");
    repository.fork("save b second");
    repository.in_base("git reflog expire --expire=now --all; git gc -q --prune=now");
    repository.commit().ok();
    assert_eq!(repository.in_base("git log --reflog --format=%s | sort"), "first\nsecond");
}

#[test]
fn branch_stays_under_an_unfinished_operation_with_the_newest_git() {
    needs!(Tool("git"));
    for format in ["files", "reftable"] {
        for operation in ["cherry-pick side", "revert side"] {
            let script = format!("start --ref-format={format}; {DIVERGED}");
            let repository = Repository::made_by_newest_git(&script);
            repository.fork("save b theirs");
            repository.in_base(&format!("! git {operation}"));
            repository.commit().ok();
            assert_eq!(repository.parked(), ["try/main theirs"], "{format}: {operation}");
        }
    }
}

#[test]
fn branch_stays_under_an_operation_that_began_after_a_crash() {
    let repository = Repository::made_by(&format!("start; {DIVERGED}"));
    repository.fork("save b theirs");
    assert!(repository.commit().fault("commit.git=kill").run().was_killed());
    repository.in_base("! git cherry-pick side");
    repository.forkfs("recover").ok();
    assert_eq!(repository.parked(), ["try/main theirs"]);
}

#[test]
fn autostash_in_a_reftable_is_parked_with_the_newest_git() {
    needs!(Tool("git"));
    let repository =
        Repository::made_by_newest_git(&format!("start --ref-format=reftable; {DIVERGED}"));
    repository.fork("echo precious >b; ! git merge --autostash side");
    assert_git_notice(&repository.commit().json(0), "left unfinished");
    assert_eq!(repository.in_base("git show refs/forkfs/try/autostash:b"), "precious");
}

#[test]
fn merge_that_only_the_fork_gave_up_is_refused() {
    let repository = Repository::made_by(&format!("start; {DIVERGED}; ! git merge side"));
    let before = repository.in_base(STATE);
    repository.fork("git merge --abort");
    repository.commit().exits(1).says("given up");
    assert_eq!(repository.in_base(STATE), before);
    repository.in_base("git merge --abort");
    repository.commit().ok();
}

#[test]
fn partial_clone_stays_sound_without_its_remote() {
    for filter in ["blob:none", "tree:0"] {
        let repository = Repository::made_by(&format!(
            "mkdir ../origin; (cd ../origin; start; git config uploadpack.allowFilter true)
            git clone -q --filter={filter} \"file://$PWD/../origin\" .
            cd ../origin; save a 2; save a 3; save a 4"
        ));
        repository.fork("git pull -q; save b own");
        repository.in_base("rm -rf ../origin");
        repository.commit().ok();
        let check = "git fsck --no-dangling; git gc -q; git show HEAD:a HEAD:b";
        assert_eq!(repository.in_base(check), "4\nown", "{filter}");
    }
}

#[test]
fn switch_to_another_branch_gets_a_notice() {
    let repository = Repository::made_by(&format!("start; {DIVERGED}"));
    repository.fork("git checkout -q side");
    assert_git_notice(&repository.commit().json(0), "stays on main");
}
