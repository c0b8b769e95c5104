//! `fork`, `path`, `list`, `show`, `discard` and `reset`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use nix::sys::stat::Mode;
use serde_json::json;

use crate::project::{Project, items, path_of, paths_of};

#[test]
fn fork_is_isolated_both_ways() {
    let p = Project::with(&[("a", "old\n")]);
    let (first, second) = (p.fork("a", "first"), p.fork("a", "second"));
    p.append(&first, "fork\n");
    assert_eq!(p.read("a"), "old\n");
    p.append("a", "base\n");
    assert_eq!(p.read(&first), "old\nfork\n");
    assert_eq!(p.read(&second), "old\n");
}

#[test]
fn fork_leaves_its_base_as_it_was() {
    let p = Project::with(&[("a", "old\n")]);
    let state = |m: fs::Metadata| (m.ino(), m.nlink(), m.mode(), m.modified().unwrap());
    let before = state(p.stat("a"));
    p.fork("a", "draft");
    assert_eq!(state(p.stat("a")), before);
}

#[test]
fn fork_prints_absolute_paths_in_the_order_given() {
    let p = Project::with(&[("a", "A"), ("b", "B"), ("d/a", "DA")]);
    let output = p.forkfs("fork b d/a a draft").ok().text();
    assert!(output.lines().all(|line| line.starts_with('/')), "{output}");
    let contents: Vec<_> = output.lines().map(|fork| p.read(fork)).collect();
    assert_eq!(contents, ["B", "DA", "A"]);
}

#[test]
fn fork_document_describes_the_fork() {
    let p = Project::with(&[("a", "old\n")]);
    let document = p.forkfs("fork a draft").json(0);
    let fork = &document["forks"][0];
    assert_eq!(fork["name"], "draft");
    assert_eq!(path_of(&fork["base"]), p.path("a"));
    assert!(path_of(&fork["path"]).starts_with(p.path(".forkfs/forks")));
    assert!(fork["parent"].is_null());
    assert!(humantime::parse_rfc3339(fork["created"].as_str().unwrap()).is_ok());
    assert_eq!(document["notices"], json!([]));
    assert_eq!(p.forkfs("path a draft").json(0)["forks"], document["forks"]);
}

#[test]
fn fork_is_a_reflink_exactly_where_the_filesystem_has_them() {
    let p = Project::with(&[("a", &"x".repeat(100_000))]);
    let cp = p.program("cp").args(["--reflink=always", "a", "b"]).run();
    let method = if cp.status.success() { "reflink" } else { "copy" };
    assert_eq!(p.forkfs("fork a draft").json(0)["forks"][0]["method"], method);
}

#[test]
fn path_finds_a_fork_by_base_by_name_or_by_its_own_path() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork("a", "draft");
    let line = format!("{}\n", fork.display());
    assert_eq!(p.forkfs("path a draft").ok().text(), line);
    assert_eq!(p.forkfs("path draft").ok().text(), line);
    assert_eq!(p.forkfs("path").arg(&fork).arg("draft").ok().text(), line);
}

#[test]
fn forking_twice_under_one_name_keeps_the_first_fork() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    let fork = p.fork_with("a", "draft", "work\n");
    assert_eq!(p.forkfs("fork b a draft").json(1)["error"]["kind"], "exists");
    assert_eq!(p.read(fork), "work\n");
    p.forkfs("path b draft").exits(5);
}

#[test]
fn one_missing_base_means_no_forks() {
    let p = Project::with(&[("a", "old\n"), ("z", "old\n")]);
    let error = &p.forkfs("fork a missing z draft").json(5)["error"];
    assert_eq!(error["kind"], "not_found");
    assert!(error["message"].as_str().unwrap().contains("missing"));
    assert_eq!(p.forkfs("list").json(0)["forks"], json!([]));
}

#[test]
fn unreadable_base_is_named_and_leaves_no_fork() {
    let p = Project::with(&[("a", "old\n"), ("secret", "old\n")]);
    p.chmod("secret", 0o000);
    p.forkfs("fork a secret draft").unprivileged().exits(1).says("secret");
    assert_eq!(p.forkfs("list").json(0)["forks"], json!([]));
    p.forkfs("check").ok();
}

#[test]
fn fifo_socket_and_device_are_refused_at_once() {
    let p = Project::new();
    nix::unistd::mkfifo(&p.path("fifo"), Mode::S_IRWXU).unwrap();
    let _listener = UnixListener::bind(p.path("socket")).unwrap();
    for special in ["fifo", "socket", "/dev/null"] {
        let document = p.forkfs(&format!("fork {special} draft")).json(1);
        assert_eq!(document["error"]["kind"], "unsupported", "{special}");
    }
    assert_eq!(p.forkfs("list").json(0)["forks"], json!([]));
}

#[test]
fn files_of_the_store_cannot_be_forked() {
    let p = Project::with(&[("a", "old\n")]);
    p.fork("a", "draft");
    let outcome = p.forkfs("fork .forkfs/registry.db inner").run();
    assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome}");
    assert_eq!(items(&p.forkfs("list").json(0)["forks"]).len(), 1);
}

#[test]
fn unknown_fork_is_not_found_by_any_command() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.fork("a", "draft");
    for command in ["path", "commit", "discard", "reset", "show", "diff"] {
        for target in ["a other", "other", "b draft", "missing draft"] {
            let document = p.forkfs(&format!("{command} {target}")).json(5);
            assert_eq!(document["error"]["kind"], "not_found");
        }
    }
}

#[test]
fn list_and_show_tell_which_side_changed() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.fork_with("a", "edited", "new\n");
    p.fork("b", "stale");
    p.write("b", "new\n");

    let edited = &p.forkfs("show a edited").json(0)["forks"][0];
    assert_eq!(edited["changes"], json!({"added": 0, "modified": 1, "deleted": 0}));
    assert_eq!(edited["base_changed"], false);
    let stale = &p.forkfs("show stale").json(0)["forks"][0];
    assert_eq!(stale["changes"], json!({"added": 0, "modified": 0, "deleted": 0}));
    assert_eq!(stale["base_changed"], true);

    let list = p.forkfs("list").json(0);
    let forks = items(&list["forks"]);
    assert!(forks.len() == 2 && forks.contains(edited) && forks.contains(stale));
}

#[test]
fn discard_drops_the_fork_and_frees_its_name() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "work\n");
    let document = p.forkfs("discard a draft").json(0);
    assert_eq!(paths_of(&document["discarded"]), [p.path("a")]);
    assert!(!fork.exists());
    assert_eq!(p.read("a"), "old\n");
    assert_eq!(p.read(p.fork("a", "draft")), "old\n");
}

#[test]
fn discard_without_a_path_takes_every_fork_of_that_name_and_no_other() {
    let p = Project::with(&[("a", "old\n"), ("d/b", "old\n")]);
    p.forkfs("fork a d/b draft").ok();
    let other = p.fork_with("a", "other", "work\n");
    assert_eq!(items(&p.forkfs("discard draft").json(0)["discarded"]).len(), 2);
    assert_eq!(items(&p.forkfs("list").json(0)["forks"]).len(), 1);
    assert_eq!(p.read(other), "work\n");
}

#[test]
fn discard_of_one_path_leaves_the_rest_of_its_batch() {
    let p = Project::with(&[("a", "A\n"), ("b", "B\n")]);
    let forks = p.fork_all(&["a", "b"], "draft");
    p.forkfs("discard a draft").ok();
    assert!(!forks[0].exists());
    assert_eq!(p.read(&forks[1]), "B\n");
}

#[test]
fn fork_outlives_the_directory_of_its_base() {
    let p = Project::with(&[("d/e/a", "old\n")]);
    let fork = p.fork_with("d/e/a", "draft", "work\n");
    fs::remove_dir_all(p.path("d")).unwrap();
    assert_eq!(p.forkfs("list").json(0)["forks"][0]["base_changed"], true);
    assert_eq!(p.read(&fork), "work\n");
    p.forkfs("discard d/e/a draft").ok();
    assert!(!fork.exists());
}

#[test]
fn reset_starts_again_from_the_present_base_at_the_same_path() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "work\n");
    p.write("a", "newer\n");
    let document = p.forkfs("reset a draft").json(0);
    assert_eq!(path_of(&document["forks"][0]["path"]), fork);
    assert_eq!(p.read(&fork), "newer\n");

    p.append(&fork, "work\n");
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "newer\nwork\n");
}

#[test]
fn reset_with_a_missing_base_keeps_every_fork() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    let forks = ["a", "b"].map(|base| p.fork_with(base, "draft", "work\n"));
    fs::remove_file(p.path("b")).unwrap();
    p.forkfs("reset draft").exits(5);
    assert_eq!(forks.map(|fork| p.read(fork)), ["work\n"; 2]);
}

#[test]
fn reset_from_another_fork_takes_its_content() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "work\n");
    let other = p.fork_with("a", "other", "better\n");
    p.forkfs("reset a draft --from other").ok();
    assert_eq!(p.read(&fork), "better\n");
    p.append(&fork, "still\n");
    assert_eq!(p.read(other), "better\n");
    assert_eq!(p.read("a"), "old\n");
}
