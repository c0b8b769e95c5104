//! `log`, `undo`, `versions`, `restore` and `purge`.

use std::fs;

use serde_json::{Value, json};

use crate::project::{Project, items, path_of, paths_of};

/// The file `a`, whose version N holds the digit N.
pub fn with_versions(count: u32) -> Project {
    let p = Project::with(&[("a", "0")]);
    for number in 1..count {
        p.commit("a", number.to_string());
    }
    p
}

fn log(p: &Project) -> Vec<Value> {
    items(&p.forkfs("log").json(0)["commits"]).to_vec()
}

fn column(rows: &Value, name: &str) -> Value {
    items(rows).iter().map(|row| row[name].clone()).collect()
}

#[test]
fn log_lists_the_newest_commit_first() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    let ids = [("a", "first"), ("b", "second")].map(|(base, name)| {
        p.fork_with(base, name, "new\n");
        p.forkfs("commit").arg(name).json(0)["id"].clone()
    });
    let commits = &p.forkfs("log").json(0)["commits"];
    assert_eq!(column(commits, "id"), json!([ids[1], ids[0]]));
    assert_eq!(column(commits, "name"), json!(["second", "first"]));
    assert_eq!(column(commits, "kind"), json!(["commit", "commit"]));
    assert_eq!(paths_of(&commits[0]["paths"]), [p.path("b")]);
    assert!(humantime::parse_rfc3339(commits[0]["time"].as_str().unwrap()).is_ok());
    assert_eq!(p.forkfs("log -n 1").json(0)["commits"], json!([commits[0]]));
}

#[test]
fn log_counts_every_path_and_shows_the_first_twenty() {
    let p = Project::new();
    let bases: Vec<_> = (0..25).map(|n| n.to_string()).collect();
    bases.iter().for_each(|base| p.write(base, "old\n"));
    for fork in p.fork_all(&bases, "draft") {
        p.write(fork, "new\n");
    }
    p.forkfs("commit draft").ok();
    let commit = &log(&p)[0];
    assert_eq!(commit["count"], 25);
    assert_eq!(items(&commit["paths"]).len(), 20);
}

#[test]
fn undo_is_logged_keeps_what_it_replaced_and_brings_no_fork_back() {
    let p = with_versions(2);
    let document = p.forkfs("undo").json(0);
    assert_eq!(paths_of(&document["committed"]), [p.path("a")]);
    assert_eq!(p.versions("a"), ["0", "1", "0"]);
    let [undo, commit] = log(&p).try_into().unwrap();
    assert_eq!((&undo["id"], &undo["kind"]), (&document["id"], &json!("undo")));
    assert_eq!(undo["undoes"], commit["id"]);
    assert_eq!(commit["undone_by"], undo["id"]);
    assert_eq!(p.forkfs("list").json(0)["forks"], json!([]));
}

#[test]
fn bare_undo_walks_back_through_commits_and_skips_undos() {
    let p = with_versions(4);
    for expected in ["2", "1", "0"] {
        p.forkfs("undo").ok();
        assert_eq!(p.read("a"), expected);
    }
    assert_eq!(p.forkfs("undo").json(5)["error"]["kind"], "not_found");
}

#[test]
fn undo_of_an_undo_redoes() {
    let p = with_versions(2);
    let id = p.forkfs("undo").json(0)["id"].to_string();
    p.forkfs("undo").arg(id).ok();
    assert_eq!(p.read("a"), "1");
}

#[test]
fn undo_by_id_leaves_later_commits_to_other_files() {
    let p = with_versions(2);
    let id = log(&p)[0]["id"].to_string();
    p.write("b", "old\n");
    p.commit("b", "new\n");
    p.forkfs("undo").arg(id).ok();
    assert_eq!([p.read("a"), p.read("b")], ["0", "new\n"]);
    p.forkfs("undo 9999").exits(5);
}

#[test]
fn undo_over_a_later_edit_is_a_conflict_for_the_whole_commit() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.fork_with("a", "draft", "new\n");
    p.fork_with("b", "draft", "new\n");
    p.forkfs("commit draft").ok();
    p.write("b", "NEW\n");
    assert_eq!(paths_of(&p.forkfs("undo").json(4)["error"]["paths"]), [p.path("b")]);
    assert_eq!([p.read("a"), p.read("b")], ["new\n", "NEW\n"]);
    p.forkfs("undo --overwrite").ok();
    assert_eq!(p.read("a"), "old\n");
    assert_eq!(p.versions("b"), ["old\n", "NEW\n", "old\n"]);
}

#[test]
fn undo_over_a_file_that_was_only_saved_again_works() {
    let p = with_versions(2);
    p.save_by_rename("a", "1");
    p.forkfs("undo").ok();
    assert_eq!(p.read("a"), "0");
}

#[test]
fn undo_and_restore_change_nothing_in_a_dry_run() {
    let p = with_versions(2);
    for command in ["undo", "restore a 0"] {
        let document = p.forkfs(command).arg("--dry-run").json(0);
        assert_eq!(document["dry_run"], true);
        assert_eq!(paths_of(&document["committed"]), [p.path("a")]);
    }
    assert_eq!(p.versions("a"), ["0", "1"]);
    assert_eq!(log(&p).len(), 1);
}

#[test]
fn undo_of_a_purged_commit_is_refused() {
    let p = with_versions(2);
    p.forkfs("purge a").ok();
    p.forkfs("undo").exits(5);
    assert_eq!(p.read("a"), "1");
}

#[test]
fn versions_are_numbered_from_zero_and_the_live_file_is_last() {
    let p = with_versions(3);
    let document = p.forkfs("versions a").json(0);
    let versions = &document["versions"];
    assert_eq!(path_of(&document["path"]), p.path("a"));
    assert_eq!(column(versions, "number"), json!([0, 1, 2]));
    assert_eq!(column(versions, "size"), json!([1, 1, 1]));
    assert_eq!(column(versions, "live"), json!([false, false, true]));
    assert_eq!(column(versions, "late"), json!([false, false, false]));
    assert_eq!(versions[1]["commit"], log(&p)[0]["id"]);
    assert_eq!(path_of(&versions[2]["path"]), p.path("a"));
    p.forkfs("versions missing").exits(5);
}

#[test]
fn restore_makes_a_copy_of_the_version_the_newest_and_can_be_undone() {
    let p = with_versions(3);
    p.forkfs("restore a 0").ok();
    assert_eq!(log(&p)[0]["kind"], "restore");
    p.forkfs("undo").ok();
    assert_eq!(p.read("a"), "2");
    p.forkfs("restore a 1").ok();
    p.append("a", "x");
    assert_eq!(p.versions("a"), ["0", "1", "2", "0", "2", "1x"]);
    p.forkfs("check").ok();
}

#[test]
fn restore_keeps_an_edit_that_was_never_committed() {
    let p = with_versions(2);
    p.write("a", "by hand");
    p.forkfs("restore a 0").ok();
    assert_eq!(p.versions("a"), ["0", "by hand", "0"]);
}

#[test]
fn restore_brings_back_a_deleted_file() {
    let p = with_versions(2);
    fs::remove_file(p.path("a")).unwrap();
    p.forkfs("restore a 0").ok();
    assert_eq!(p.read("a"), "0");
}

#[test]
fn restore_of_the_live_or_a_missing_version_changes_nothing() {
    let p = with_versions(2);
    assert!(p.forkfs("restore a 1").json(0)["id"].is_null());
    p.forkfs("restore a 2").exits(5);
    p.forkfs("restore a first").exits(2);
    assert_eq!(p.versions("a"), ["0", "1"]);
}

#[test]
fn purge_keeps_what_was_asked_and_renumbers_from_zero() {
    let cases: [(&str, &[&str]); 5] = [
        ("", &["3"]),
        ("-k 2", &["2", "3"]),
        ("-k 9", &["0", "1", "2", "3"]),
        ("-d 0", &["1", "2", "3"]),
        ("-d 1-2", &["0", "3"]),
    ];
    for (flags, kept) in cases {
        let p = with_versions(4);
        let document = p.forkfs(&format!("purge {flags} a")).json(0);
        assert_eq!(document["removed"], 4 - kept.len(), "{flags}");
        assert_eq!(p.versions("a"), kept);
        let numbers = column(&p.forkfs("versions a").json(0)["versions"], "number");
        assert_eq!(numbers, (0..kept.len()).collect::<Value>());
        p.forkfs("check").ok();
    }
}

#[test]
fn purge_refuses_the_live_file_and_bad_ranges() {
    let p = with_versions(3);
    for flags in ["-k 0", "-d 2", "-d 2-1", "-d x", "-d 1-", "-k 1 -d 0"] {
        p.forkfs(&format!("purge {flags} a")).exits(2);
    }
    p.forkfs("purge -d 7 a").exits(5);
    assert_eq!(p.versions("a"), ["0", "1", "2"]);
}
