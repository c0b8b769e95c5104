//! `forkfs run`: what the command sees, how it ends, and what becomes of its fork.

mod processes;
mod variants;
mod view;

use serde_json::{Value, json};

use crate::attended::{Attended, PAUSE, script};
use crate::project::{Project, items, path_of, paths_of};

fn project() -> Project {
    Project::with(&[("a", "old\n"), ("sub/b", "old\n")])
}

/// The names of the forks in the store.
fn forks(p: &Project) -> Vec<String> {
    let document = p.forkfs("list").json(0);
    items(&document["forks"]).iter().map(|fork| fork["name"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn run_json(p: &Project, flags: &str, text: &str, code: i32) -> Value {
    script(p, &format!("run --json {flags}"), text).exits(code).document()
}

#[test]
fn work_stays_in_a_fork_that_is_named_and_kept() {
    let p = project();
    let outcome =
        script(&p, "run --name try", "echo new > a; echo new > c; rm sub/b; echo said").ok();
    assert_eq!(outcome.text(), "said\n");
    outcome.says("fork try: 1 added, 1 modified, ").says("forkfs commit try");
    assert_eq!(p.read("a"), "old\n");
    p.forkfs("commit try").ok();
    assert_eq!((p.read("a"), p.read("c")), ("new\n".into(), "new\n".into()));
}

#[test]
fn runs_without_a_name_get_one_each() {
    let p = project();
    script(&p, "run", "true").ok();
    script(&p, "run", "true").ok();
    assert_eq!(forks(&p).len(), 2);
}

#[test]
fn success_is_committed_and_the_document_is_all_of_standard_output() {
    let p = project();
    let outcome = script(&p, "run --json --commit", "echo new > a; echo said").ok().says("said");
    let document = outcome.document();
    assert_eq!([&document["status"], &document["winner"]], [0, 1]);
    assert_eq!(document["kept"], false);
    assert_eq!(document["forks"][0]["changes"], json!({ "added": 0, "modified": 1, "deleted": 0 }));
    assert_eq!(paths_of(&document["commit"]["committed"]), [p.path("a")]);
    assert_eq!((p.read("a"), forks(&p).len()), ("new\n".into(), 0));
}

#[test]
fn failure_is_not_committed_and_its_fork_stays() {
    let p = project();
    let document = run_json(&p, "--commit", "echo new > a; exit 7", 7);
    assert!(document["commit"].is_null() && document["winner"].is_null(), "{document}");
    assert_eq!(p.read("a"), "old\n");
    assert_eq!(p.read(path_of(&document["forks"][0]["path"]).join("a")), "new\n");
}

#[test]
fn discard_leaves_no_trace() {
    let p = project();
    assert_eq!(run_json(&p, "--discard", "echo new > a", 0)["kept"], false);
    assert_eq!(run_json(&p, "--discard --commit", "echo new > a; false", 1)["kept"], false);
    assert_eq!((p.read("a"), forks(&p).len()), ("old\n".into(), 0));
}

#[test]
fn conflict_keeps_the_fork_even_with_discard() {
    let p = project();
    let run = Attended::start(script(
        &p,
        "run --name try --commit --discard",
        &format!("echo ours > a; {PAUSE}"),
    ));
    p.write("a", "theirs\n");
    assert_eq!(run.release(), Some(4));
    assert_eq!(p.read("a"), "theirs\n");
    p.forkfs("commit try --overwrite").ok();
    assert_eq!(p.read("a"), "ours\n");
}

#[test]
fn refused_commit_names_the_fork_that_has_the_work() {
    let p = project();
    let _holder = crate::holder::Holder::reading(&p, "a");
    let outcome = script(&p, "run --json --name try --commit", "echo ours > a").exits(3);
    let document = outcome.says("kept in the fork try").document();
    assert_eq!((&document["error"]["kind"], &document["kept"]), (&json!("busy"), &json!(true)));
    assert_eq!(paths_of(&document["error"]["paths"]), [p.path("a")]);
    assert_eq!(document["status"], 0);
}

#[test]
fn commit_flags_and_exclude_take_effect() {
    let p = project();
    let text = "test ! -e sub && echo new > a && echo new > c";
    assert_eq!(run_json(&p, "--commit --only c --exclude sub", text, 0)["kept"], true);
    assert_eq!([p.read("a"), p.read("c"), p.read("sub/b")], ["old\n", "new\n", "old\n"]);
}

#[test]
fn fork_cannot_be_taken_from_under_the_command() {
    let p = project();
    let run = Attended::start(script(&p, "run --name try", &format!("echo new > a; {PAUSE}")));
    for command in ["commit try", "discard try", "reset try"] {
        p.forkfs(command).exits(3).says("forkfs run");
    }
    assert_eq!(run.release(), Some(0));
    p.forkfs("discard try").ok();
}

#[test]
fn bad_arguments_run_nothing_and_make_no_store() {
    let p = project();
    let wrong = [
        ("run a", 2),
        ("run missing", 5),
        ("run --name x/y", 2),
        ("run --variants 0", 2),
        ("run --merge", 2),
        ("run --commit --keep --discard", 2),
        ("run --method none", 2),
    ];
    for (arguments, code) in wrong {
        script(&p, arguments, "touch ../ran").exits(code);
    }
    p.forkfs("run").exits(2);
    assert!(!p.outside("ran").exists() && !p.path(".forkfs").exists());
}
