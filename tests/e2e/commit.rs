//! `commit` and its flags, where nothing is in its way.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::project::{Project, items, notices, paths_of};

#[test]
fn commit_moves_the_change_into_the_base_and_takes_the_fork_away() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "new\n");
    let document = p.forkfs("commit a draft").json(0);
    assert!(document["id"].is_u64());
    assert_eq!(paths_of(&document["committed"]), [p.path("a")]);
    for empty in ["unchanged", "skipped", "notices"] {
        assert_eq!(document[empty], json!([]), "{empty}");
    }
    assert_eq!(document["dry_run"], false);
    assert_eq!(p.read("a"), "new\n");
    assert!(!fork.exists());
    p.forkfs("path a draft").exits(5);
    p.forkfs("check").ok();
}

#[test]
fn commit_leaves_nothing_beside_the_base() {
    let p = Project::with(&[("d/a", "old\n")]);
    p.fork_with("d/a", "draft", "new\n");
    p.forkfs("commit draft").ok();
    assert_eq!(fs::read_dir(p.path("d")).unwrap().count(), 1);
    assert_eq!(p.stat("d/a").nlink(), 1);
}

#[test]
fn file_can_become_empty_and_fill_again() {
    let p = Project::with(&[("a", "old\n")]);
    for content in ["", "new\n"] {
        p.commit("a", content);
        assert_eq!(p.read("a"), content);
    }
}

#[test]
fn untouched_fork_commits_nothing() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork("a", "draft");
    let document = p.forkfs("commit a draft").json(0);
    assert!(document["id"].is_null());
    assert_eq!(paths_of(&document["unchanged"]), [p.path("a")]);
    assert!(!fork.exists());
    assert_eq!(p.versions("a"), ["old\n"]);
}

#[test]
fn commit_without_a_path_takes_every_fork_of_that_name_as_one_transaction() {
    let p = Project::with(&[("a", "old\n"), ("d/b", "old\n"), ("c", "old\n")]);
    p.fork_with("a", "draft", "A\n");
    p.fork_with("d/b", "draft", "B\n");
    let other = p.fork_with("c", "other", "C\n");
    p.forkfs("commit draft").ok();
    assert_eq!(["a", "d/b", "c"].map(|f| p.read(f)), ["A\n", "B\n", "old\n"]);
    assert_eq!(p.read(other), "C\n");
    let log = p.forkfs("log").json(0);
    assert_eq!(items(&log["commits"]).len(), 1);
    assert_eq!(log["commits"][0]["count"], 2);
}

#[test]
fn commit_of_one_path_leaves_the_rest_of_its_batch() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    for fork in p.fork_all(&["a", "b"], "draft") {
        p.write(fork, "new\n");
    }
    p.forkfs("commit a draft").ok();
    assert_eq!([p.read("a"), p.read("b")], ["new\n", "old\n"]);
    p.forkfs("commit b draft").ok();
    assert_eq!(p.read("b"), "new\n");
}

#[test]
fn one_unknown_fork_stops_the_whole_commit() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    let fork = p.fork_with("a", "draft", "new\n");
    p.forkfs("commit a b draft").exits(5);
    assert_eq!([p.read("a"), p.read(fork)], ["old\n", "new\n"]);
}

#[test]
fn dry_run_reports_and_changes_nothing() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "new\n");
    let document = p.forkfs("commit a draft --dry-run").json(0);
    assert_eq!(document["dry_run"], true);
    assert_eq!(paths_of(&document["committed"]), [p.path("a")]);
    assert_eq!([p.read("a"), p.read(fork)], ["old\n", "new\n"]);
    assert_eq!(p.forkfs("log").json(0)["commits"], json!([]));
    p.write("a", "theirs\n");
    p.forkfs("commit a draft --dry-run").exits(4);
}

#[test]
fn dry_run_keeps_an_untouched_fork() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork("a", "draft");
    p.forkfs("commit a draft --dry-run").ok();
    assert!(fork.exists());
}

#[test]
fn kept_fork_stays_isolated_and_starts_from_what_was_committed() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "one\n");
    p.forkfs("commit a draft --keep").ok();
    assert_eq!(p.forkfs("diff a draft").ok().text(), "");
    p.append(&fork, "two\n");
    assert_eq!(p.read("a"), "one\n");
    p.forkfs("commit a draft").ok();
    assert_eq!(p.versions("a"), ["old\n", "one\n", "one\ntwo\n"]);
}

#[test]
fn write_to_a_fork_during_its_commit_is_kept() {
    for step in ["commit.flush-content", "commit.intent", "commit.finish"] {
        let p = Project::with(&[("a", "old\n")]);
        let fork = p.fork_with("a", "draft", "new\n");
        let commit = p.forkfs("commit a draft --json").stop_at(step);
        // By rename, since an open could wait for a lease of the stopped process.
        p.save_by_rename(&fork, "newer\n");
        let outcome = commit.resume();
        let mut places = p.late_versions();
        places.push(p.read("a"));
        places.extend(fs::read_to_string(&fork));
        assert!(places.contains(&"newer\n".into()), "{step}: {outcome}");
    }
}

#[test]
fn files_left_beside_a_fork_are_reported_and_kept() {
    let p = Project::with(&[("a", "old\n")]);
    let stray = p.fork_with("a", "draft", "new\n").with_file_name("notes");
    p.write(&stray, "precious\n");
    assert_eq!(notices(&p.forkfs("commit a draft").json(0)), ["leftover"]);
    p.forkfs("gc").ok();
    assert_eq!(p.read(stray), "precious\n");
}

#[test]
fn fork_replaced_by_a_symlink_is_not_followed() {
    let p = Project::with(&[("a", "old\n"), ("other", "other\n")]);
    let fork = p.fork("a", "draft");
    fs::remove_file(&fork).unwrap();
    std::os::unix::fs::symlink(p.path("other"), &fork).unwrap();
    p.forkfs("commit a draft").exits(1);
    assert_eq!(p.read("a"), "old\n");
    p.forkfs("discard a draft").ok();
    assert_eq!(p.read("other"), "other\n");
}

#[test]
fn one_unwritable_directory_leaves_every_path_old() {
    let bases = ["a", "locked/b", "z"];
    let p = Project::with(&bases.map(|base| (base, "old\n")));
    let forks = bases.map(|base| p.fork_with(base, "draft", "new\n"));
    p.chmod("locked", 0o555);
    let outcome = p.forkfs("commit draft").unprivileged().run();
    p.chmod("locked", 0o755);
    outcome.exits(1).says("locked");
    assert_eq!(bases.map(|base| p.read(base)), ["old\n"; 3]);
    assert_eq!(forks.map(|fork| p.read(fork)), ["new\n"; 3]);
}

#[test]
fn big_batch_needs_few_descriptors() {
    let p = Project::new();
    let bases: Vec<_> = (0..400).map(|n| format!("d{}/f{n}", n % 200)).collect();
    for base in &bases {
        p.write(base, "old\n");
    }
    let limited = |arguments| p.forkfs_locally(arguments).after_shell("ulimit -n 128");
    let forks = limited("fork").args(&bases).arg("draft").ok().text();
    for (fork, base) in forks.lines().zip(&bases) {
        p.write(fork, base);
    }
    limited("commit draft").ok();
    assert!(bases.iter().all(|base| p.read(base) == *base));
    limited("undo").ok();
    assert!(bases.iter().all(|base| p.read(base) == "old\n"));
}
