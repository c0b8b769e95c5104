//! A base that changed while its fork lived.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::project::{Project, items, notices, path_of, paths_of};

fn edited_fork(base: &str) -> (Project, PathBuf) {
    let p = Project::with(&[(base, "old\n")]);
    let fork = p.fork_with(base, "draft", "ours\n");
    (p, fork)
}

#[test]
fn edit_on_both_sides_is_a_conflict_in_every_mode() {
    let (p, fork) = edited_fork("a");
    p.write("a", "theirs\n");
    for mode in ["agent", "interactive", "force"] {
        let error = &p.forkfs("commit a draft --mode").arg(mode).json(4)["error"];
        assert_eq!(error["kind"], "conflict");
        assert_eq!(paths_of(&error["paths"]), [p.path("a")]);
        assert_eq!(path_of(&error["conflicts"][0]["path"]), p.path("a"));
        assert_eq!([p.read("a"), p.read(&fork)], ["theirs\n", "ours\n"]);
    }
}

#[test]
fn edit_to_the_base_with_the_same_size_and_mtime_is_a_conflict() {
    let (p, _) = edited_fork("a");
    let mtime = p.mtime("a");
    p.write("a", "OLD\n");
    p.set_mtime("a", mtime);
    p.forkfs("commit a draft").exits(4);
    assert_eq!(p.read("a"), "OLD\n");
}

#[test]
fn edit_to_the_fork_with_the_same_size_and_mtime_is_committed() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork("a", "draft");
    let mtime = p.mtime(&fork);
    p.write(&fork, "OLD\n");
    p.set_mtime(&fork, mtime);
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "OLD\n");
}

#[test]
fn touched_base_is_no_conflict() {
    let (p, _) = edited_fork("a");
    p.set_mtime("a", SystemTime::now() + Duration::from_secs(5));
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "ours\n");
}

#[test]
fn base_saved_again_with_the_same_content_is_no_conflict() {
    let (p, _) = edited_fork("a");
    p.save_by_rename("a", "old\n");
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "ours\n");
}

#[test]
fn same_change_on_both_sides_is_no_conflict() {
    let (p, fork) = edited_fork("a");
    p.write("a", "ours\n");
    let inode = p.stat("a").ino();
    p.forkfs("commit a draft").ok();
    assert_eq!(p.stat("a").ino(), inode);
    assert!(!fork.exists());
}

#[test]
fn deleted_base_is_a_conflict_that_says_so() {
    let (p, fork) = edited_fork("a");
    fs::remove_file(p.path("a")).unwrap();
    p.forkfs("commit a draft").exits(4).says("deleted");
    assert!(!p.path("a").exists());
    assert_eq!(p.read(fork), "ours\n");
}

#[test]
fn renamed_base_is_a_conflict_that_says_so() {
    let (p, fork) = edited_fork("a");
    fs::rename(p.path("a"), p.path("b")).unwrap();
    p.forkfs("commit a draft").exits(4).says("renamed");
    assert_eq!([p.read("b"), p.read(fork)], ["old\n", "ours\n"]);
}

#[test]
fn base_replaced_by_a_directory_is_a_conflict() {
    let (p, _) = edited_fork("a");
    fs::remove_file(p.path("a")).unwrap();
    p.write("a/inner", "theirs\n");
    p.forkfs("commit draft").exits(4);
    p.forkfs("commit draft --overwrite").exits(4);
    assert_eq!(p.read("a/inner"), "theirs\n");
}

#[test]
fn base_replaced_by_a_fifo_is_a_conflict_and_does_not_hang() {
    let (p, fork) = edited_fork("a");
    fs::remove_file(p.path("a")).unwrap();
    nix::unistd::mkfifo(&p.path("a"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    p.forkfs("list").ok();
    p.forkfs("commit draft").exits(4);
    assert_eq!(p.read(fork), "ours\n");
}

#[test]
fn directory_replaced_by_a_symlink_is_a_conflict_and_nothing_is_written_outside() {
    let (p, _) = edited_fork("d/a");
    p.edit("", "mv d ../elsewhere");
    symlink(p.outside("elsewhere"), p.path("d")).unwrap();
    p.forkfs("commit draft").exits(4);
    p.forkfs("commit draft --overwrite").exits(4);
    assert_eq!(p.read("d/a"), "old\n");
}

#[test]
fn every_conflict_is_listed_and_nothing_is_committed() {
    let bases = ["a", "b", "c"];
    let p = Project::with(&bases.map(|base| (base, "old\n")));
    let forks = bases.map(|base| p.fork_with(base, "draft", "ours\n"));
    p.write("a", "theirs\n");
    fs::remove_file(p.path("c")).unwrap();
    let error = &p.forkfs("commit draft --skip-busy").json(4)["error"];
    assert_eq!(paths_of(&error["paths"]), [p.path("a"), p.path("c")]);
    let conflicts = items(&error["conflicts"]);
    assert_ne!(conflicts[0]["reason"], conflicts[1]["reason"]);
    assert_eq!(p.read("b"), "old\n");
    assert_eq!(forks.map(|fork| p.read(fork)), ["ours\n"; 3]);
}

#[test]
fn second_fork_of_one_base_conflicts_with_the_first() {
    let (p, _) = edited_fork("a");
    p.commit("a", "first\n");
    p.forkfs("commit a draft").exits(4);
    assert_eq!(p.read("a"), "first\n");
}

#[test]
fn overwrite_lets_the_fork_win_and_keeps_the_loser_as_a_version() {
    let (p, _) = edited_fork("a");
    p.write("a", "theirs\n");
    p.forkfs("commit a draft --overwrite").ok();
    assert_eq!(p.versions("a"), ["theirs\n", "ours\n"]);
}

#[test]
fn overwrite_brings_back_a_deleted_base_and_undo_removes_it_again() {
    let (p, _) = edited_fork("a");
    fs::remove_file(p.path("a")).unwrap();
    p.forkfs("commit a draft --overwrite").ok();
    assert_eq!(p.read("a"), "ours\n");
    p.forkfs("undo").ok();
    assert!(!p.path("a").exists());
    assert_eq!(p.versions("a"), ["ours\n"]);
}

#[test]
fn merge_joins_edits_to_different_lines() {
    let p = Project::with(&[("a", "1\r\n2\r\n3\r\n4\r\n5")]);
    p.fork_with("a", "draft", "one\r\n2\r\n3\r\n4\r\n5");
    p.write("a", "1\r\n2\r\n3\r\n4\r\nfive");
    p.forkfs("commit a draft").exits(4);
    p.forkfs("commit a draft --merge").ok();
    assert_eq!(p.read("a"), "one\r\n2\r\n3\r\n4\r\nfive");
}

#[test]
fn fork_kept_after_a_merge_does_not_revert_the_other_side() {
    let p = Project::with(&[("a", "1\n2\n3\n4\n5\n")]);
    let fork = p.fork_with("a", "draft", "one\n2\n3\n4\n5\n");
    p.write("a", "1\n2\n3\n4\nfive\n");
    p.forkfs("commit a draft --merge --keep").ok();
    p.write(&fork, p.read(&fork).replace("one", "ONE"));
    p.forkfs("commit a draft --merge").ok();
    assert_eq!(p.read("a"), "ONE\n2\n3\n4\nfive\n");
}

#[test]
fn merge_leaves_overlapping_edits_a_conflict_and_writes_no_markers() {
    let (p, fork) = edited_fork("a");
    p.write("a", "theirs\n");
    p.forkfs("commit a draft --merge").exits(4);
    assert_eq!([p.read("a"), p.read(fork)], ["theirs\n", "ours\n"]);
}

#[test]
fn merge_leaves_binary_files_a_conflict() {
    let p = Project::with(&[("a", "1\n2\n\0\n4\n5\n")]);
    p.fork_with("a", "draft", "one\n2\n\0\n4\n5\n");
    p.write("a", "1\n2\n\0\n4\nfive\n");
    p.forkfs("commit a draft --merge").exits(4);
}

#[test]
fn untouched_fork_over_a_changed_base_is_a_conflict_with_a_hint_in_agent_mode() {
    let p = Project::with(&[("a", "good\n")]);
    let backup = p.fork("a", "backup");
    p.write("a", "broken\n");
    let error = &p.forkfs("commit a backup").json(4)["error"];
    assert!(error["hint"].as_str().unwrap().contains("--"), "{error}");
    assert_eq!([p.read("a"), p.read(backup)], ["broken\n", "good\n"]);
}

#[test]
fn untouched_fork_alone_rolls_its_base_back_in_the_other_modes() {
    for flag in ["--mode interactive", "--mode force", "--overwrite"] {
        let p = Project::with(&[("a", "good\n")]);
        p.fork("a", "backup");
        p.write("a", "broken\n");
        let document = p.forkfs(&format!("commit a backup {flag}")).json(0);
        assert_eq!(notices(&document), ["restored"], "{flag}");
        assert_eq!(p.versions("a"), ["broken\n", "good\n"]);
    }
}

#[test]
fn untouched_fork_in_a_batch_changes_nothing() {
    for mode in ["agent", "interactive", "force"] {
        let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
        p.write(&p.fork_all(&["a", "b"], "draft")[0], "ours\n");
        p.write("b", "theirs\n");
        let document = p.forkfs("commit draft --mode").arg(mode).json(0);
        assert_eq!(paths_of(&document["unchanged"]), [p.path("b")]);
        assert_eq!([p.read("a"), p.read("b")], ["ours\n", "theirs\n"]);
    }
}
