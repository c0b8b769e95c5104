//! A tree's commit in the log, in versions, and reversed.

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::project::Project;

fn committed(change: &str) -> Project {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", change);
    p.forkfs("commit try --no-sync").ok();
    p
}

#[test]
fn undoing_an_undo_redoes_the_whole_commit() {
    let p = committed(EVERY_CHANGE);
    let undo = p.forkfs("undo").json(0)["id"].to_string();
    p.assert_tree("", &[SAMPLE]);
    p.forkfs("undo").arg(undo).ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    p.forkfs("check").ok();
}

#[test]
fn repeated_undo_goes_back_through_commits_of_the_same_paths() {
    let p = committed(EVERY_CHANGE);
    p.fork_edited(". next", "echo again >a; rm -r new docs; mkdir docs; ln -sfn a link");
    p.forkfs("commit next").ok();
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn undo_of_an_earlier_commit_leaves_later_work() {
    let p = committed(EVERY_CHANGE);
    let first = p.forkfs("log").json(0)["commits"][0]["id"].to_string();
    let (later, direct) = ("echo later >src/lib", "echo direct >src/new");
    p.fork_edited(". next", later);
    p.forkfs("commit next").ok();
    p.edit("", direct);
    p.forkfs("undo").arg(first).ok();
    p.assert_tree("", &[SAMPLE, later, direct]);
}

#[test]
fn undo_over_later_changes_is_a_conflict_that_changes_nothing() {
    for later in ["echo x >new/file", "echo x >new/hollow/x", "echo x >b", "ln -sfn x link"] {
        let p = committed(EVERY_CHANGE);
        p.edit("", later);
        p.forkfs("undo").exits(4);
        p.assert_tree("", &[SAMPLE, EVERY_CHANGE, later]);
    }
}

#[test]
fn commit_is_one_entry_in_the_log() {
    let p = committed("echo new >a; rm b; echo new >src/new");
    let log = p.forkfs("log").json(0)["commits"].take();
    assert!(log[0]["name"] == "try" && log[0]["count"] == 3 && log[1].is_null(), "{log}");
    assert_eq!(p.relative(&log[0]["paths"]), ["a", "b", "src/new"]);
}

#[test]
fn replaced_and_deleted_files_become_versions_that_can_be_restored() {
    let p = committed("echo new >a; rm src/main");
    assert_eq!(p.versions("a"), ["old a\n", "new\n"]);
    p.forkfs("restore src/main 0").ok();
    p.assert_tree("", &[SAMPLE, "echo new >a"]);
}

#[test]
fn gc_frees_the_committed_fork_and_keeps_what_undo_needs() {
    let p = committed(EVERY_CHANGE);
    p.forkfs("gc").ok();
    assert!(!p.files_under(".forkfs").values().any(|content| content == b"old src/lib\n"));
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE]);
}
