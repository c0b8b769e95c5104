//! `--overwrite` replaces what the refusal listed, names it, and replaces nothing else.

use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::project::{Project, items};

fn overwritten(p: &Project, report: &Value) -> Vec<String> {
    let notices = items(&report["notices"]).iter().filter(|it| it["kind"] == "overwritten");
    p.relative(&notices.cloned().collect())
}

fn listed(p: &Project, arguments: &str) -> Vec<String> {
    p.relative(&p.forkfs(arguments).json(4)["error"]["conflicts"])
}

#[test]
fn what_was_no_conflict_is_committed_as_without_it() {
    needs!(Program("git"));
    let p = Project::made_by(
        "git init -q; echo data >.gitignore; mkdir data; echo old | tee a >data/db",
    );
    p.fork_edited(". try", "echo fork | tee a >data/db; mkdir -m 755 both");
    p.edit("", "echo base | tee a >data/db; mkdir -m 700 both");
    assert_eq!(listed(&p, "commit try"), ["a"]);
    assert_eq!(overwritten(&p, &p.forkfs("commit try --overwrite").json(0)), ["a"]);
    assert_eq!(p.edit("", "cat a data/db"), "fork\nbase\n");
    assert_eq!(p.stat("both").mode() & 0o777, 0o700);
}

#[test]
fn conflict_that_came_after_the_refusal_is_refused_once_too() {
    for bases in [".", "a b"] {
        let p = Project::made_by("echo old >a; echo old >b");
        let fork = p.fork_tree(&format!("{bases} try"));
        p.edit(if fork.is_dir() { &fork } else { fork.parent().unwrap() }, "echo fork | tee a >b");
        p.write("a", "base\n");
        assert_eq!(listed(&p, "commit try"), ["a"]);
        p.write("b", "landed since\n");
        assert_eq!(listed(&p, "commit try --overwrite"), ["a", "b"]);
        assert_eq!(p.edit("", "cat a b"), "base\nlanded since\n");
        assert_eq!(overwritten(&p, &p.forkfs("commit try --overwrite").json(0)), ["a", "b"]);
        assert_eq!(p.edit("", "cat a b"), "fork\nfork\n");
        p.forkfs("check").ok();
    }
}

#[test]
fn refusal_lists_a_deleted_directory_that_has_both_a_changed_and_a_new_file() {
    let p = Project::made_by("mkdir d; echo old >d/changed");
    p.fork_edited(". try", "rm -r d");
    p.edit("", "echo base >d/changed; echo base >d/new");
    assert_eq!(listed(&p, "commit try"), ["d", "d/changed"]);
    let report = p.forkfs("commit try --overwrite").json(0);
    assert_eq!(overwritten(&p, &report), ["d", "d/changed", "d/new"]);
    assert_eq!(p.versions("d/new"), ["base\n"]);
}

#[test]
fn undo_overwrites_only_what_its_refusal_listed() {
    let p = Project::made_by("echo old >a; echo old >b");
    p.fork_edited(". try", "echo fork | tee a >b");
    p.forkfs("commit try").ok();
    p.write("a", "later\n");
    assert_eq!(listed(&p, "undo"), ["a"]);
    p.write("b", "later still\n");
    assert_eq!(listed(&p, "undo --overwrite"), ["a", "b"]);
    assert_eq!(overwritten(&p, &p.forkfs("undo --overwrite").json(0)), ["a", "b"]);
}

#[test]
fn refusal_that_leaves_a_path_changed_does_not_say_that_nothing_was() {
    let p = Project::made_by("for n in $(seq 10 49); do echo old >f$n; done");
    p.fork_edited(". try", "for file in f*; do echo fork >$file; done");
    let commit = p.forkfs("commit try").stop_at("commit.claim:33");
    p.edit("", "echo mine >>f10; echo mine >>f49");
    let refusal = commit.resume().exits(4).says("was not put back").to_string();
    assert!(!refusal.contains("nothing was changed"), "{refusal}");
    assert_eq!(p.edit("", "cat f10 f11"), "fork\nmine\nold\n");
}

#[test]
fn refusal_counts_after_a_dry_run_a_partial_commit_and_gc() {
    let p = Project::made_by("echo old | tee a b >c");
    p.fork_edited(". try", "echo fork | tee a b >c");
    p.write("a", "base\n");
    assert_eq!(listed(&p, "commit try --dry-run"), ["a"]);
    p.forkfs("commit try --only c").ok();
    p.forkfs("gc").ok();
    p.write("b", "landed since\n");
    assert_eq!(listed(&p, "commit try --overwrite"), ["a", "b"]);
}

#[test]
fn ignored_directory_that_was_set_aside_can_be_asked_for() {
    needs!(Program("git"));
    let p = Project::made_by("git init -q; echo data >.gitignore; mkdir data; echo old >data/db");
    p.fork_edited(". try", "echo fork | tee a >data/db");
    p.write("data/log", "base\n");
    p.forkfs("commit try --keep").ok().says("the fork keeps its own");
    assert_eq!(listed(&p, "commit try --only data"), ["data"]);
    p.forkfs("commit try --only data --overwrite").ok();
    assert_eq!(p.edit("", "cat a data/*"), "fork\nfork\nbase\n");
}
