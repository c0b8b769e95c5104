//! Undo reverses what a commit did to git, and recovery finishes it.

use super::{Repository, STATE, assert_git_notice};

const WORK: &str = "save a second; git branch x; echo c >c; git add c";

fn killed_before_git() -> Repository {
    let repository = Repository::new();
    repository.fork(WORK);
    assert!(repository.commit().fault("commit.git=kill").run().was_killed());
    repository
}

#[track_caller]
fn assert_finished(repository: &Repository) {
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "second\nA  c");
    assert_eq!(repository.parked(), ["try/x second"]);
    repository.assert_sound(&repository.base);
}

#[test]
fn undo_reverses_branch_index_and_parked_refs_and_can_itself_be_undone() {
    let repository = Repository::new();
    let before = repository.in_base(STATE);
    repository.fork(WORK);
    repository.commit().ok();
    repository.project.forkfs("undo").ok();
    assert_eq!(repository.in_base(&format!("{STATE}; git status --short")), before);

    let log = repository.project.forkfs("log").json(0);
    repository.project.forkfs("undo").arg(log["commits"][0]["id"].to_string()).ok();
    assert_finished(&repository);
}

#[test]
fn undo_leaves_a_branch_that_has_moved_on() {
    let repository = Repository::new();
    repository.fork("save a second");
    repository.commit().ok();
    repository.in_base("save b third");
    assert_git_notice(&repository.project.forkfs("undo").json(0), "main stays");
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "third\n M a");
}

#[test]
fn recovery_finishes_refs_and_index() {
    let repository = killed_before_git();
    repository.project.forkfs("recover").ok();
    assert_finished(&repository);
}

#[test]
fn recovery_clears_the_index_lock_that_the_crash_left() {
    let repository = killed_before_git();
    repository.in_base("cd .git; cp index forkfs-index; ln forkfs-index index.lock");
    repository.project.forkfs("recover").ok();
    assert_finished(&repository);
}

/// As if the power had failed while git held these locks.
fn killed_in_update_ref(locks: &str) -> Repository {
    let repository = Repository::new();
    repository.fork("save a second");
    repository.in_base(&format!(
        r#"mkdir .git/bin; cat >.git/bin/git <<END; chmod +x .git/bin/git
#!/bin/sh
case "\$*" in *update-ref*) cd "\$2/.git"; touch {locks}; kill -9 \$PPID; exit ;; esac
exec $(command -v git) "\$@"
END"#
    ));
    let path = format!("{}/.git/bin:/usr/bin:/bin", repository.base.display());
    assert!(repository.commit().env("PATH", path).run().was_killed());
    repository
}

#[test]
fn recovery_clears_the_ref_locks_that_the_crash_left() {
    let repository = killed_in_update_ref("HEAD.lock refs/heads/main.lock");
    repository.project.forkfs("recover").ok();
    assert_eq!(repository.in_base("git log -1 --format=%s; find .git -name '*.lock'"), "second");
}

#[test]
fn recovery_leaves_ref_locks_that_are_not_its_own() {
    for time in ["1 minute ago", "1 minute"] {
        let repository = killed_in_update_ref("refs/heads/other.lock");
        repository.in_base(&format!("touch -d '{time}' .git/refs/heads/main.lock"));
        repository.project.forkfs("recover").run().says("main.lock");
        assert_eq!(repository.in_base("ls .git/refs/heads"), "main\nmain.lock\nother.lock");
    }
}

#[test]
fn recovery_parks_rather_than_override_a_commit_made_after_the_crash() {
    let repository = killed_before_git();
    repository.in_base("save b ours");
    repository.project.forkfs("recover").ok();
    assert_eq!(repository.in_base("git log --format=%s"), "ours\nfirst");
    assert_eq!(repository.parked(), ["try/main second", "try/x second"]);
}

#[test]
fn failure_to_update_git_is_a_notice_and_recovery_finishes_it() {
    let repository = Repository::new();
    repository.fork(WORK);
    repository.commit().fault("commit.git=EIO").ok().says(".git: Input/output error");
    repository.project.forkfs("recover").ok();
    assert_finished(&repository);
}

#[test]
fn locked_index_refuses_the_commit_before_anything_changes() {
    let repository = Repository::new();
    repository.fork(WORK);
    repository.in_base("touch .git/index.lock");
    repository.commit().exits(1).says("index.lock");
    assert_eq!(repository.in_base("cat a; rm .git/index.lock"), "a");
}

#[test]
fn objects_that_were_pruned_before_their_refs_moved_are_copied_again() {
    let repository = killed_before_git();
    repository.in_base("git gc -q --prune=now");
    repository.project.forkfs("recover").ok();
    assert_finished(&repository);
}

#[test]
fn fork_waits_for_a_repository_that_broke_before_its_refs_moved() {
    let repository = killed_before_git();
    repository.in_base("mv .git ../away");
    repository.project.forkfs("gc").ok().says("working repository");
    repository.in_base("mv ../away .git");
    repository.project.forkfs("recover").ok();
    assert_finished(&repository);
}

#[test]
fn undo_waits_until_its_commit_has_updated_git() {
    let repository = Repository::new();
    repository.fork(WORK);
    let commit = repository.commit().stop_at("commit.git");
    repository.project.forkfs("undo").exits(3);
    commit.resume().exits(0);
    assert_finished(&repository);
}
