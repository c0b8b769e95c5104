//! Trees that are deeper than `PATH_MAX`, or than the limit on descriptors.

use std::fs::File;
use std::io::{Write, read_to_string};
use std::path::Path;

use rustix::fs::{Mode, OFlags, mkdirat, openat};

use super::listing::{assert_same, listing};
use crate::invocation::Outcome;
use crate::project::Project;

const DEPTH: usize = 100;

fn limited(p: &Project, arguments: &str) -> Outcome {
    p.forkfs_locally(arguments).arg("--no-sync").after_shell("ulimit -n 64").ok()
}

/// Opens a file at the bottom of a chain of directories, 5,100 bytes below `top`.
fn open_deep(top: &Path, flags: OFlags) -> File {
    let (name, mut directory) = ("d".repeat(50), File::open(top).unwrap());
    for _ in 0..DEPTH {
        if flags.contains(OFlags::CREATE) {
            let _ = mkdirat(&directory, &name, Mode::RWXU);
        }
        directory = openat(&directory, &name, OFlags::CLOEXEC, Mode::empty()).unwrap().into();
    }
    openat(&directory, "leaf", flags | OFlags::CLOEXEC, Mode::RWXU).unwrap().into()
}

fn write_deep(top: &Path, content: &str) {
    std::fs::create_dir_all(top).unwrap();
    let mut file = open_deep(top, OFlags::CREATE | OFlags::WRONLY | OFlags::TRUNC);
    file.write_all(content.as_bytes()).unwrap();
}

fn read_deep(top: &Path) -> String {
    read_to_string(open_deep(top, OFlags::RDONLY)).unwrap()
}

#[test]
fn depth_past_path_max_works_with_few_descriptors() {
    let p = Project::new();
    ["edited", "deleted"].iter().for_each(|top| write_deep(&p.path(top), "old\n"));
    let fork = p.path(limited(&p, "fork . try").text().trim_end());
    assert_eq!(read_deep(&fork.join("edited")), "old\n");
    ["edited", "added"].iter().for_each(|top| write_deep(&fork.join(top), "new\n"));
    p.edit(&fork, "rm -r deleted");
    assert_eq!(limited(&p, "diff try --name-status").text().lines().count(), 3);

    limited(&p, "commit try");
    assert_eq!(["edited", "added"].map(|top| read_deep(&p.path(top))), ["new\n"; 2]);
    assert!(!p.path("deleted").exists());
    limited(&p, "undo");
    assert_eq!(["edited", "deleted"].map(|top| read_deep(&p.path(top))), ["old\n"; 2]);
    assert!(!p.path("added").exists());
}

#[test]
fn deep_fork_is_reset_and_discarded_with_few_descriptors() {
    let p = Project::new();
    write_deep(&p.path("top"), "old\n");
    let fork = p.fork_tree(". try");
    write_deep(&fork.join("top"), "new\n");
    limited(&p, "reset try");
    assert_eq!(read_deep(&fork.join("top")), "old\n");
    limited(&p, "discard try");
    limited(&p, "gc");
    assert_eq!(p.edit("", "find .forkfs -name leaf"), "");
}

#[test]
fn commit_of_several_waves_is_all_or_nothing_with_few_descriptors() {
    let p = Project::new();
    let paths = |top: &'static str| (0..200).map(move |n| format!("{top}/{}/{n}", n % 70));
    paths("edited").chain(paths("deleted")).for_each(|path| p.write(&path, &path));
    let old = listing(p.root());
    let fork = p.path(limited(&p, "fork . try").text().trim_end());
    paths("edited").chain(paths("added")).for_each(|path| p.write(fork.join(path), "new"));
    p.edit(&fork, "rm -r deleted");
    let new = listing(&fork);

    let commit = p.forkfs_locally("commit try --no-sync").after_shell("ulimit -n 64");
    assert!(commit.fault("commit.exchanged:550=kill").run().was_killed());
    limited(&p, "recover");
    assert_same(&listing(p.root()), &old);
    limited(&p, "commit try");
    assert_same(&listing(p.root()), &new);
    limited(&p, "undo");
    assert_same(&listing(p.root()), &old);
}

#[test]
fn depth_past_path_max_works_in_a_git_repository() {
    needs!(Program("git"));
    let p = Project::made_by("git init -q");
    write_deep(&p.path("deep"), "old\n");
    write_deep(&p.fork_tree(". try").join("deep"), "new\n");
    limited(&p, "commit try");
    assert_eq!(read_deep(&p.path("deep")), "new\n");
}
