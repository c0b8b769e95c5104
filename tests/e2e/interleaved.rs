//! Operations that meet each other, a crash, or an odd file at one particular moment.

use std::thread::sleep;
use std::time::Duration;

use crate::holder::Holder;
use crate::project::{Project, items, notices};

const OLD: &str = "x=1\ny=1\n";
const NEW: &str = "x=2\ny=2\n";
/// Every byte of it is the old or the new one.
const MIXED: &str = "x=2\ny=1\n";

fn edited() -> Project {
    let p = Project::with(&[("a", OLD)]);
    p.write(p.fork("a", "draft"), NEW);
    p
}

fn kill(p: &Project, command: &str, step: &str) {
    assert!(p.forkfs(command).fault(&format!("{step}=kill")).run().was_killed());
}

#[test]
fn edit_that_looks_torn_is_not_rolled_back_by_a_refused_rewrite() {
    let p = edited();
    let commit = p.forkfs("commit draft --in-place").stop_at("commit.claim");
    p.write("a", MIXED);
    commit.resume().exits(4);
    assert_eq!(p.read("a"), MIXED);
    p.forkfs("check").ok();
}

#[test]
fn edit_that_looks_torn_survives_recovery_of_a_finished_rewrite() {
    let p = edited();
    kill(&p, "commit draft --in-place", "commit.finish");
    p.write("a", MIXED);
    p.forkfs("recover").ok();
    assert_eq!((p.read("a"), p.late_versions()), (MIXED.into(), vec![OLD.to_owned()]));
}

#[test]
fn rewrite_is_not_rolled_back_under_a_writer() {
    let p = edited();
    kill(&p, "commit draft --in-place", "commit.finish");
    let writer = Holder::appending(&p, "a");
    p.forkfs("recover").ok();
    writer.write_and_exit("theirs");
    assert!(p.read("a").starts_with(&format!("{NEW}theirs")));
    assert_eq!(p.late_versions(), [OLD]);
}

#[test]
fn rewrite_that_made_its_file_read_only_is_rolled_back() {
    let p = Project::with(&[("a", OLD)]);
    p.chmod(p.fork_with("a", "draft", NEW), 0o444);
    p.forkfs("commit draft --in-place").fault("commit.finish=EIO").unprivileged().exits(1);
    assert_eq!(p.read("a"), OLD);
}

#[test]
fn child_does_not_commit_into_a_parent_that_has_gone() {
    let p = Project::with(&[("a", OLD), ("b", OLD)]);
    p.fork_all(&["a", "b"], "parent");
    let child = p.forkfs("fork a child --from parent").ok().text();
    p.write(child.trim_end(), NEW);
    let commit = p.forkfs("commit child").stop_at("commit.intent");
    let discard = p.forkfs("discard a parent --force").stop_at("collect.remove");
    commit.resume().exits(5);
    discard.resume().exits(0);
    p.forkfs("commit child").ok();
    assert_eq!(p.read("a"), NEW);
}

#[test]
fn fork_that_is_being_reset_is_busy() {
    let p = edited();
    let reset = p.forkfs("reset draft").stop_at("reset.exchange");
    for rival in ["reset draft", "commit draft", "discard draft --force"] {
        p.forkfs(rival).exits(3);
    }
    reset.resume().exits(0);
}

#[test]
fn write_to_a_fork_whose_commit_stalls_at_its_end_is_kept() {
    let p = Project::with(&[("a", OLD), ("b", OLD)]);
    let fork = p.fork_with("a", "draft", NEW);
    let commit = p.forkfs("commit draft").stop_at("commit.retire");
    p.append(&fork, "late\n");
    // The grace is a span of time, and has to be over for collection to look at this commit.
    sleep(Duration::from_millis(1100));
    p.fork("b", "other");
    commit.resume().exits(0);
    assert_eq!(p.late_versions(), [format!("{NEW}late\n")]);
}

#[test]
fn operation_that_cannot_be_recovered_blocks_only_its_own_paths() {
    let p = edited();
    p.write("b", OLD);
    p.fork_with("b", "other", NEW);
    kill(&p, "commit draft", "commit.exchange");
    let failing = "recover.begin:1=EIO,recover.begin:2=EIO";
    p.forkfs("commit draft").fault(failing).exits(3);
    assert!(notices(&p.forkfs("commit other").fault(failing).json(0)).contains(&"unrecovered"));
    assert_eq!((p.read("a"), p.read("b")), (OLD.into(), NEW.into()));
}

#[test]
fn fork_kept_after_a_merge_is_no_backup() {
    let p = Project::with(&[("a", "1\n2\n3\n4\n5\n")]);
    p.fork_with("a", "draft", "x\n2\n3\n4\n5\n");
    p.write("a", "1\n2\n3\n4\ny\n");
    p.forkfs("commit draft --merge --keep").ok();
    p.forkfs("commit draft --mode interactive").ok();
    assert_eq!(p.read("a"), "x\n2\n3\n4\ny\n");
}

#[test]
fn rebuild_finds_versions_and_lets_none_expire() {
    let p = edited();
    p.forkfs("commit draft").ok();
    std::fs::remove_file(p.path(".forkfs/registry.db")).unwrap();
    assert_eq!(p.forkfs("recover").json(0)["versions_found"], 1);
    p.write(".forkfs/config.toml", "undo_window = 0\n");
    sleep(Duration::from_millis(1100));
    p.forkfs("gc").ok();
    p.forkfs("restore a 0").ok();
    assert_eq!(p.read("a"), OLD);
}

#[test]
fn umask_that_denies_the_owner_does_not_break_the_store() {
    let p = Project::with(&[("a", OLD)]);
    let fork = p.forkfs("fork a draft").after_shell("umask 0277").unprivileged().ok().text();
    p.write(fork.trim_end(), NEW);
    p.forkfs("commit draft").after_shell("umask 0277").unprivileged().ok();
    assert_eq!(p.read("a"), NEW);
}

#[test]
fn unreadable_fork_is_listed_as_changed() {
    let p = Project::with(&[("a", OLD)]);
    p.chmod(p.fork("a", "draft"), 0);
    let document = p.forkfs("list").unprivileged().json(0);
    assert_eq!(items(&document["forks"])[0]["changes"]["modified"], 1);
}
