//! `gc` and `dirmaxv`: what goes, and what never does.

use crate::history::with_versions;
use crate::holder::Holder;
use crate::project::{Project, path_of};

fn configure(p: &Project, config: &str) {
    p.write(".forkfs/config.toml", config);
}

#[test]
fn gc_keeps_versions_within_the_undo_window_whatever_the_limit() {
    let p = with_versions(3);
    p.forkfs("dirmaxv -s 1 .").ok();
    assert_eq!(p.forkfs("gc").json(0)["versions"], 0);
    assert_eq!(p.versions("a"), ["0", "1", "2"]);
}

#[test]
fn gc_frees_expired_versions() {
    let p = with_versions(3);
    let oldest = path_of(&p.forkfs("versions a").json(0)["versions"][0]["path"]);
    configure(&p, "undo_window = 0");
    let document = p.forkfs("gc").json(0);
    assert_eq!([&document["versions"], &document["forks"]], [2, 0]);
    assert!(document["bytes"].as_u64().unwrap() > 0);
    assert_eq!(p.versions("a"), ["2"]);
    assert!(!oldest.exists());
    p.forkfs("check").ok();
}

#[test]
fn limit_keeps_the_newest_versions_past_the_undo_window() {
    let p = with_versions(4);
    p.forkfs("dirmaxv -s 3 .").ok();
    configure(&p, "undo_window = 0");
    p.forkfs("gc").ok();
    assert_eq!(p.versions("a"), ["1", "2", "3"]);
}

#[test]
fn limit_is_inherited_until_a_directory_sets_its_own() {
    let p = Project::with(&[("d/e/f/a", ""), ("d2/b", "")]);
    let limit = |directory| p.forkfs("dirmaxv").arg(directory).ok().text();
    assert_eq!(limit("d"), "0\n");
    let document = p.forkfs("dirmaxv -s 5 d").json(0);
    assert_eq!((path_of(&document["path"]), &document["limit"]), (p.path("d"), &5.into()));
    assert_eq!(["d/e/f", "d2", "."].map(limit), ["5\n", "0\n", "0\n"]);
    p.forkfs("dirmaxv -s 0 d/e").ok();
    assert_eq!(["d/e/f", "d"].map(limit), ["0\n", "5\n"]);
}

#[test]
fn limit_needs_a_directory_and_a_count() {
    let p = Project::with(&[("a", "")]);
    p.forkfs("dirmaxv -s 3 missing").exits(5);
    p.forkfs("dirmaxv -s -1 .").exits(2);
    p.forkfs("dirmaxv -s 3 a").exits(2).says("directory");
}

#[test]
fn version_in_use_outlives_its_age_and_a_late_one_goes_only_by_purge() {
    let p = Project::with(&[("a", "old\n")]);
    p.fork_with("a", "draft", "new\n");
    configure(&p, "undo_window = 0");
    let holder = Holder::appending(&p, "a");
    p.forkfs("commit a draft --mode force --timeout 0").ok();
    p.forkfs("gc").ok();
    holder.write_and_exit("late");
    p.forkfs("gc").ok();
    assert_eq!(p.late_versions(), ["old\nlate\n"]);
    p.forkfs("purge a").ok();
    p.forkfs("check").ok();
}

#[test]
fn gc_removes_an_old_fork_only_if_unchanged_unused_and_equal_to_its_base() {
    let bases = ["idle", "edited", "executable", "held", "backup", "orphan"];
    let p = Project::with(&bases.map(|base| (base, "old\n")));
    let forks = bases.map(|base| p.fork(base, "draft"));
    p.write(&forks[1], "new\n");
    p.chmod(&forks[2], 0o755);
    let _holder = Holder::reading(&p, &forks[3]);
    p.write("backup", "broken\n");
    std::fs::remove_file(p.path("orphan")).unwrap();
    assert_eq!(p.forkfs("gc").json(0)["forks"], 0);

    configure(&p, "fork_max_age = 0");
    assert_eq!(p.forkfs("gc").json(0)["forks"], 1);
    assert_eq!(forks.map(|fork| fork.exists()), [false, true, true, true, true, true]);
}

#[test]
fn gc_keeps_an_unchanged_fork_whose_child_has_work() {
    let p = Project::with(&[("a", "old\n")]);
    let parent = p.fork("a", "parent");
    p.fork_with(&parent, "child", "work\n");
    configure(&p, "fork_max_age = 0");
    p.forkfs("gc").ok();
    p.forkfs("commit a child").ok();
    assert_eq!(p.read(parent), "work\n");
}

#[test]
fn nothing_of_a_file_is_left_in_the_store_after_discard_and_purge() {
    let p = Project::with(&[("a", "secret 1\n")]);
    p.commit("a", "secret 2\n");
    p.fork_with("a", "draft", "secret 3\n");
    p.forkfs("discard a draft").ok();
    p.forkfs("purge a").ok();
    p.forkfs("gc").ok();
    let mut left = p.files_under(".forkfs");
    left.retain(|_, content| content.starts_with(b"secret"));
    assert!(left.is_empty(), "{:?}", left.keys());
}
