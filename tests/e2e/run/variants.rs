//! Several copies of a command, side by side.

use std::path::Path;

use super::{forks, project, run_json};
use crate::project::{items, path_of};

#[test]
fn first_to_succeed_is_committed_and_the_rest_are_ended_with_their_descendants() {
    let p = project();
    p.program("mkfifo").args([p.outside("one"), p.outside("three")]).ok();
    let text = r#"echo $FORKFS_VARIANT > a
        case $FORKFS_VARIANT in
        1) setsid sleep 600 & echo $! > "$HOME/../one"; wait ;;
        2) cat "$HOME/../one" "$HOME/../three" > pids ;;
        3) trap '' TERM; sleep 600 & echo $! > "$HOME/../three"; wait ;;
        esac"#;
    let document = run_json(&p, "--variants 3 --commit", text, 0);
    assert_eq!((&document["winner"], p.read("a")), (&2.into(), "2\n".into()));
    let pids = p.read("pids");
    let alive: Vec<_> = pids.lines().map(|pid| Path::new("/proc").join(pid).exists()).collect();
    assert_eq!(alive, [false, false]);
    assert_eq!(forks(&p), [""; 0]);
}

#[test]
fn without_commit_all_run_to_their_end_and_stay() {
    let p = project();
    let text = "echo $FORKFS_VARIANT > a; test $FORKFS_VARIANT = 2";
    let document = run_json(&p, "--variants 2 --name try", text, 0);
    let content = |fork: &serde_json::Value| p.read(path_of(&fork["path"]).join("a"));
    assert_eq!(items(&document["forks"]).iter().map(content).collect::<Vec<_>>(), ["1\n", "2\n"]);
    assert_eq!([&document["forks"][0]["status"], &document["winner"]], [1, 2]);
    assert!(p.forkfs("list").ok().text().contains("1 modified; overlaps try-2"));
}

#[test]
fn when_all_fail_nothing_is_committed_or_lost() {
    let p = project();
    run_json(&p, "--variants 2 --commit --name try", "echo new > a; exit 1$FORKFS_VARIANT", 11);
    assert_eq!(p.read("a"), "old\n");
    assert_eq!(forks(&p), ["try-1", "try-2"]);
}

#[test]
fn taken_name_leaves_none_of_the_other_variants() {
    let p = project();
    p.fork(".", "try-2");
    assert_eq!(run_json(&p, "--variants 3 --name try", "true", 1)["error"]["kind"], "exists");
    assert_eq!(forks(&p), ["try-2"]);
}
