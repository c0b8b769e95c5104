//! `storage status`, and space that comes back by itself.

use std::fs;
use std::time::{Duration, Instant};

use crate::project::{Project, path_of};

const MIB: u64 = 1 << 20;

fn noise() -> Vec<u8> {
    let mut bytes = vec![0; 2 * MIB as usize];
    fastrand::fill(&mut bytes);
    bytes
}

/// A project with one file of 2 MiB.
fn project() -> Project {
    let p = Project::new();
    p.write("big", noise());
    p
}

/// These fields of the status, in whole MiB.
fn sizes<const N: usize>(p: &Project, fields: [&str; N]) -> [u64; N] {
    let document = p.forkfs("storage status").json(0);
    fields.map(|field| document[field].as_u64().unwrap() / MIB)
}

fn reflinks(p: &Project) -> bool {
    p.program("cp").args(["--reflink=always", "big", "../probe"]).run().status.success()
        && fs::remove_file(p.outside("probe")).is_ok()
}

#[test]
fn without_a_store_nothing_is_used_and_none_is_made() {
    let p = project();
    let document = p.forkfs("storage status").json(0);
    assert!(document["store"].is_null() && document["used"] == 0, "{document}");
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn blocks_shared_with_the_base_are_free_and_those_among_forks_count_once() {
    let p = project();
    let method = if reflinks(&p) { "reflink" } else { "copy" };
    for name in ["one", "two"] {
        p.fork_tree(&format!(". {name} --method {method}"));
    }
    let document = p.forkfs("storage status").json(0);
    assert_eq!(
        (path_of(&document["store"]), &document["method"]),
        (p.path(".forkfs"), &p.method().into())
    );
    let copies = if method == "reflink" { 0 } else { 4 };
    assert_eq!(sizes(&p, ["forks", "used", "apparent"]), [copies, copies, 4]);
    fs::remove_file(p.path("big")).unwrap();
    assert_eq!(sizes(&p, ["forks"]), [copies.max(2)]);
}

#[test]
fn hard_links_count_once_and_holes_not_at_all() {
    let p = Project::with(&[("a", "")]);
    let fork = p.fork(".", "try");
    p.write(fork.join("big"), noise());
    fs::hard_link(fork.join("big"), fork.join("link")).unwrap();
    fs::File::create(fork.join("sparse")).unwrap().set_len(64 * MIB).unwrap();
    assert_eq!(sizes(&p, ["forks", "apparent"]), [2, 68]);
}

#[test]
fn fork_outside_the_store_counts() {
    let p = project();
    p.forkfs("fork . try --method copy --at try").ok();
    assert_eq!(sizes(&p, ["forks"]), [2]);
}

#[test]
fn versions_and_leftovers_are_told_apart() {
    let p = project();
    p.commit("big", "small");
    p.write(".forkfs/lost/found", [noise(), noise()].concat());
    assert_eq!(sizes(&p, ["forks", "versions", "leftovers"]), [0, 2, 4]);
    let text = p.forkfs("storage status").ok().text();
    assert!(text.contains("leftovers 4.0"), "{text}");
}

#[test]
fn space_of_a_discarded_tree_comes_back_without_another_command() {
    let p = project();
    p.fork_tree(". try --method copy");
    p.forkfs("discard try").env("FORKFS_UPKEEP", "").ok();
    let find = || p.program("find").args([".forkfs", "-name", "big"]).run();
    let is_gone =
        |found: crate::invocation::Outcome| found.status.success() && found.stdout.is_empty();
    // A detached process can't be waited for. The limit only turns a hang into a failure.
    let start = Instant::now();
    while !is_gone(find()) {
        assert!(start.elapsed() < Duration::from_secs(120), "the fork's files are still there");
        std::thread::sleep(Duration::from_millis(10));
    }
}
