//! A fork never has half of a commit.

use std::path::Path;

use nix::sys::signal::Signal;

use crate::project::{Project, items, path_of};

const WAYS: [&str; 3] = ["fork a b late", "fork . late", "fork . late --method copy"];

fn project() -> Project {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.fork_all(&["a", "b"], "edit").iter().for_each(|fork| p.write(fork, "new\n"));
    p
}

fn content(p: &Project) -> String {
    let path = path_of(&items(&p.forkfs("show late").json(0)["forks"])[0]["path"]);
    let dir: &Path = if path.is_dir() { &path } else { path.parent().unwrap() };
    p.edit(dir, "cat a b")
}

#[test]
fn fork_waits_for_a_commit_that_is_half_applied() {
    for (way, survives) in WAYS.into_iter().flat_map(|way| [(way, true), (way, false)]) {
        let p = project();
        let commit = p.forkfs_locally("commit edit").stop_at("commit.exchange:2");
        let fork = p.forkfs(way).spawn();
        p.forkfs("list").ok();
        commit.signal(if survives { Signal::SIGCONT } else { Signal::SIGKILL });
        fork.wait().exits(0);
        commit.wait();
        assert_eq!(content(&p), if survives { "new\nnew\n" } else { "old\nold\n" }, "{way}");
    }
}

#[test]
fn fork_that_a_commit_overlaps_starts_again() {
    for way in ["fork a b late", "fork . late --method copy", "reset late"] {
        let p = project();
        if way.starts_with("reset") {
            p.fork_all(&["a", "b"], "late");
        }
        let fork = p.forkfs(way).stop_at("fork.copy:2");
        p.forkfs("commit edit --mode force --timeout 0").ok();
        fork.resume().exits(0);
        assert_eq!(content(&p), "new\nnew\n", "{way}");
    }
}

#[test]
fn commit_of_other_paths_does_not_hold_a_fork_up() {
    let p = project();
    p.write("c/d", "other\n");
    let commit = p.forkfs("commit edit").stop_at("commit.exchange:2");
    assert_eq!(p.read(p.fork("c", "late").join("d")), "other\n");
    commit.resume().exits(0);
}
