//! One file under several names: spellings, symlinks and hard links.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::project::{Project, items, notices, path_of};

fn two_links() -> Project {
    let p = Project::with(&[("a", "old and long\n")]);
    fs::hard_link(p.path("a"), p.path("b")).unwrap();
    p.fork_with("a", "draft", "new\n");
    p
}

#[test]
fn every_spelling_of_a_file_names_one_fork() {
    let p = Project::with(&[("d/a", "old\n")]);
    symlink("d", p.path("linked")).unwrap();
    let fork = p.fork_with("d/a", "draft", "new\n");
    let absolute = p.path("d/a").display().to_string();
    let spellings = ["a", "./a", "../d/a", "../linked/a", ".//a", &absolute];
    let in_d = |arguments| p.forkfs(arguments).current_dir(p.path("d"));
    for spelling in spellings {
        let document = in_d("path").args([spelling, "draft"]).json(0);
        assert_eq!(path_of(&document["forks"][0]["path"]), fork);
        in_d("fork").args([spelling, "draft"]).exits(1);
    }
    let document = in_d("commit").args(spellings).arg("draft").json(0);
    assert_eq!(items(&document["committed"]).len(), 1);
    in_d("fork").args(spellings).arg("again").ok();
    assert_eq!(items(&p.forkfs("list").json(0)["forks"]).len(), 1);
}

#[test]
fn dot_dot_after_a_linked_directory_is_resolved_as_the_kernel_does() {
    let p = Project::with(&[("a", "top\n"), ("d/a", "inner\n"), ("d/e/b", "")]);
    symlink("d/e", p.path("linked")).unwrap();
    assert_eq!(p.read(p.fork("linked/../a", "draft")), "inner\n");
}

#[test]
fn target_of_a_symlink_is_replaced_and_the_link_stays() {
    let p = Project::with(&[("available/site", "old\n")]);
    fs::create_dir(p.path("enabled")).unwrap();
    symlink("../available/site", p.path("enabled/site")).unwrap();
    p.commit("enabled/site", "new\n");
    assert!(p.stat("enabled/site").is_symlink());
    assert_eq!(p.versions("available/site"), ["old\n", "new\n"]);
}

#[test]
fn symlink_out_of_the_project_commits_to_its_target() {
    let p = Project::new();
    let target = p.outside("dotfiles").join("bashrc");
    p.write(&target, "old\n");
    symlink(&target, p.path(".bashrc")).unwrap();
    p.commit(".bashrc", "new\n");
    assert!(p.stat(".bashrc").is_symlink());
    assert_eq!(p.read(target), "new\n");
}

#[test]
fn dangling_and_looping_symlinks_are_refused() {
    let p = Project::new();
    symlink("nowhere", p.path("dangling")).unwrap();
    symlink("loop", p.path("loop")).unwrap();
    p.forkfs("fork dangling draft").exits(5);
    p.forkfs("fork loop draft").exits(1).says("loop");
}

#[test]
fn second_hard_link_keeps_the_old_content_with_a_warning() {
    let p = two_links();
    let document = p.forkfs("commit a draft").json(0);
    assert_eq!(notices(&document), ["hard_link"]);
    assert_eq!(path_of(&document["notices"][0]["path"]), p.path("a"));
    assert_eq!([p.read("a"), p.read("b")], ["new\n", "old and long\n"]);
}

#[test]
fn in_place_commit_and_undo_update_every_link() {
    let p = two_links();
    let inode = p.stat("a").ino();
    assert!(notices(&p.forkfs("commit a draft --in-place").json(0)).is_empty());
    assert_eq!([p.read("a"), p.read("b")], ["new\n"; 2]);
    assert_eq!(p.versions("a"), ["old and long\n", "new\n"]);
    p.forkfs("undo --in-place").ok();
    assert_eq!(p.read("b"), "old and long\n");
    assert_eq!(p.stat("a").ino(), inode);
    p.forkfs("check").ok();
}

#[test]
fn in_place_commit_still_sees_conflicts() {
    let p = two_links();
    p.write("b", "theirs\n");
    p.forkfs("commit a draft --in-place").exits(4);
    assert_eq!(p.read("a"), "theirs\n");
}

#[test]
fn two_links_of_one_file_commit_in_one_transaction() {
    let p = two_links();
    p.fork_with("b", "draft", "other\n");
    assert_eq!(notices(&p.forkfs("commit draft").json(0)), [""; 0]);
    assert_eq!([p.read("a"), p.read("b")], ["new\n", "other\n"]);
    p.forkfs("check").ok();
}

#[test]
fn different_edits_to_two_links_are_not_both_written_in_place() {
    let p = two_links();
    let other = p.fork_with("b", "draft", "other\n");
    let refusal = p.forkfs("commit draft --in-place").json(4);
    assert_eq!(refusal["error"]["conflicts"][0]["reason"], "linked");
    assert_eq!([p.read("a"), p.read(other)], ["old and long\n", "other\n"]);
}

#[test]
fn link_made_to_a_fork_does_not_reach_the_base_after_commit() {
    let p = Project::with(&[("a", "old\n")]);
    fs::hard_link(p.fork_with("a", "draft", "new\n"), p.path("b")).unwrap();
    p.forkfs("commit a draft").ok();
    p.write("b", "scribble\n");
    assert_eq!(p.read("a"), "new\n");
}

#[test]
fn third_link_still_gets_its_warning() {
    let p = two_links();
    fs::hard_link(p.path("a"), p.path("c")).unwrap();
    p.fork_with("b", "draft", "new\n");
    assert_eq!(notices(&p.forkfs("commit draft").json(0)), ["hard_link"; 2]);
}

#[test]
fn same_edit_to_two_links_is_written_in_place_once() {
    let (files, tree) = (two_links(), Project::made_by("echo old and long >a; ln a b"));
    files.fork_with("b", "draft", "new\n");
    tree.fork_edited(". draft", "echo new >a");
    for p in [files, tree] {
        p.forkfs("commit draft --in-place").ok();
        assert_eq!([p.read("a"), p.read("b")], ["new\n"; 2]);
        assert_eq!(p.stat("a").ino(), p.stat("b").ino());
        assert_eq!(p.fork_names(), [""; 0]);
        p.forkfs("undo").ok();
        assert_eq!([p.read("a"), p.read("b")], ["old and long\n"; 2]);
        p.forkfs("check").ok();
    }
}

#[test]
fn link_is_not_deleted_while_its_twin_is_rewritten() {
    let p = Project::made_by("echo old >a; ln a b");
    p.fork_edited(". draft", "rm a; echo new >b");
    p.forkfs("commit draft --in-place").exits(4).says("without --in-place");
    assert_eq!([p.read("a"), p.read("b")], ["old\n"; 2]);
}
