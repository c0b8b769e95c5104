//! What reaches a fork after its commit has looked at it.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use super::fixture::SAMPLE;
use crate::holder::Holder;
use crate::project::Project;

/// The late versions that are left by running `script` in a fork while it is being committed.
#[track_caller]
fn late_after(p: &Project, script: &str) -> Vec<String> {
    let fork = p.fork_edited(". try", "echo new >a");
    let commit = p.forkfs("commit try").stop_at("commit.intent");
    p.edit(fork, &format!("outside='{}'; {script}", p.outside("").display()));
    commit.resume().exits(0);
    p.forkfs("gc").ok();
    p.late_versions()
}

/// A way into `dir` that follows it, as a shell's current directory does.
fn through(dir: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", dir.as_raw_fd()).into()
}

#[test]
fn directory_moved_into_the_fork_is_kept() {
    let notes = "mkdir -p ../notes/deep; echo precious >../notes/deep/f";
    for script in ["mv $outside/notes .", "mv $outside/notes src; mkdir src/notes/more"] {
        let p = Project::made_by(&format!("{SAMPLE}; {notes}"));
        assert_eq!(late_after(&p, script), ["precious\n"], "{script}");
    }
}

#[test]
fn linked_files_with_old_times_are_kept() {
    let p = Project::made_by(SAMPLE);
    let script = "echo precious >x; touch -d 2020-01-01 x; ln x y";
    assert_eq!(late_after(&p, script), ["precious\n"; 2]);
}

#[test]
fn what_the_base_has_anyway_is_no_late_version() {
    let p = Project::made_by(SAMPLE);
    assert_eq!(late_after(&p, "touch b; mkdir x src/x"), [""; 0]);
}

#[test]
fn store_that_was_brought_into_the_fork_is_kept() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "mkdir -p other/.forkfs; echo precious >other/.forkfs/work");
    p.forkfs("commit try").ok();
    p.forkfs("gc").ok();
    assert_eq!(p.late_versions(), ["precious\n"]);
}

#[test]
fn open_file_with_two_links_keeps_its_tree() {
    let p = Project::made_by("echo old >a; ln a b");
    let holder = Holder::appending(&p, p.fork_tree(&p.not_lazy(". try")).join("a"));
    p.forkfs("commit try").ok();
    p.forkfs("gc").ok();
    holder.write_and_exit("precious");
    p.forkfs("gc").ok();
    assert_eq!(p.late_versions(), ["old\nprecious\n"; 2]);
}

#[test]
fn writes_between_the_search_and_the_deletion_are_kept() {
    let p = Project::made_by(SAMPLE);
    let dir = File::open(p.fork_tree(". try").join("src")).unwrap();
    // It dies before it can tidy up.
    assert!(p.forkfs("commit try").fault("commit.retire=kill").run().was_killed());
    let gc = p.forkfs("gc").stop_at("collect.remove");
    fs::write(through(&dir).join("added"), "added\n").unwrap();
    fs::write(through(&dir).join("main"), "edited\n").unwrap();
    let mut open = File::create(through(&dir).join("lib")).unwrap();
    gc.resume().exits(0);
    open.write_all(b"held\n").unwrap();
    drop(open);
    p.forkfs("gc").ok();
    let mut late = p.late_versions();
    late.sort();
    assert_eq!(late, ["added\n", "edited\n", "held\n"]);
    assert_eq!(through(&dir).join("deep").exists(), p.method() == "lazy");
}

#[test]
fn deletion_that_was_interrupted_makes_no_late_versions() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". try");
    assert!(p.forkfs("commit try").fault("commit.retire=kill").run().was_killed());
    p.edit("", "echo theirs | tee a b src/main src/lib src/deep/leaf docs/guide");
    for _ in 0..3 {
        p.forkfs("gc").fault("collect.remove:3=kill").run();
    }
    p.forkfs("gc").ok();
    assert_eq!(p.late_versions(), [""; 0]);
}
