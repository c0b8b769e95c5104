//! Forks of forks.

use std::path::PathBuf;

use crate::project::{Project, path_of};

/// The base `a`, its edited fork `parent`, and that fork's fork `child`.
fn family() -> (Project, PathBuf, PathBuf) {
    let p = Project::with(&[("a", "base\n")]);
    let parent = p.fork_with("a", "parent", "parent\n");
    let document = p.forkfs("fork a child --from parent").json(0);
    let child = path_of(&document["forks"][0]["path"]);
    (p, parent, child)
}

#[test]
fn child_starts_from_its_parent_and_names_it() {
    let (p, _, child) = family();
    assert_eq!(p.read(child), "parent\n");
    assert_eq!(p.forkfs("show a child").json(0)["forks"][0]["parent"], "parent");
}

#[test]
fn child_commits_into_its_parent_and_the_parent_into_the_base() {
    let (p, parent, child) = family();
    p.append(&child, "child\n");
    p.forkfs("commit a child").ok();
    assert_eq!(p.read(parent), "parent\nchild\n");
    assert_eq!(p.read("a"), "base\n");
    p.forkfs("commit a parent").ok();
    assert_eq!(p.read("a"), "parent\nchild\n");
    p.forkfs("check").ok();
}

#[test]
fn forking_the_path_of_a_fork_makes_a_child() {
    let (p, parent, _) = family();
    let sibling = p.fork_with(&parent, "sibling", "sibling\n");
    p.forkfs("commit").arg(sibling).arg("sibling").ok();
    assert_eq!(p.read(parent), "sibling\n");
    assert_eq!(p.read("a"), "base\n");
}

#[test]
fn child_conflicts_with_an_edit_to_its_parent() {
    let (p, parent, child) = family();
    p.write(&child, "child\n");
    p.write(&parent, "parent again\n");
    p.forkfs("commit a child").exits(4);
    assert_eq!(p.read(parent), "parent again\n");
    assert_eq!(p.read(child), "child\n");
}

#[test]
fn parent_is_discarded_only_by_force() {
    let (p, parent, child) = family();
    p.forkfs("discard a parent").exits(3).says("has forks");
    assert!(parent.exists() && child.exists());
    p.forkfs("discard a parent --force").ok();
    assert!(!parent.exists());
    p.forkfs("check").ok();
}

#[test]
fn work_in_a_child_survives_the_commit_of_its_parent() {
    let (p, _, child) = family();
    p.append(&child, "child\n");
    p.forkfs("commit a parent").ok();
    assert_eq!(p.read("a"), "parent\n");
    assert_eq!(p.read(&child), "parent\nchild\n");
    p.forkfs("commit a child").ok();
    p.forkfs("check").ok();
}

#[test]
fn undo_of_a_commit_into_a_parent_restores_the_parent() {
    let (p, parent, child) = family();
    p.write(child, "child\n");
    p.forkfs("commit a child").ok();
    p.forkfs("undo").ok();
    assert_eq!(p.read(parent), "parent\n");
    assert_eq!(p.read("a"), "base\n");
}

#[test]
fn child_of_an_unknown_fork_is_not_found() {
    let (p, ..) = family();
    p.forkfs("fork a other --from nobody").exits(5).says("nobody");
}

#[test]
fn child_of_a_discarded_parent_does_not_blame_the_base() {
    for (base, way_out, first) in [("a", "--merge", "1"), (".", "--overwrite", "parent")] {
        let p = Project::made_by("seq 5 >a");
        let edit = |fork: PathBuf, from, to| {
            let file = if fork.is_dir() { fork.join("a") } else { fork };
            p.write(&file, p.read(&file).replace(from, to));
        };
        edit(p.fork(base, "parent"), "1", "parent");
        edit(p.fork_tree(&format!("{base} child --from parent")), "5", "child");
        p.forkfs("discard parent --force").ok();
        let refusal = p.forkfs("commit child").json(4);
        assert_eq!(refusal["error"]["conflicts"][0]["reason"], "parent_discarded");
        p.forkfs("commit child").arg(way_out).ok();
        assert_eq!(p.read("a"), format!("{first}\n2\n3\n4\nchild\n"));
    }
}

#[test]
fn reset_makes_a_child_forget_its_discarded_parent() {
    let (p, _, child) = family();
    p.forkfs("discard parent --force").ok();
    p.forkfs("reset child").ok();
    p.write(child, "ours\n");
    p.write("a", "theirs\n");
    assert_eq!(p.forkfs("commit child").json(4)["error"]["conflicts"][0]["reason"], "changed");
}
