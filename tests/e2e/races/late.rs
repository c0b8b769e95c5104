//! A write through a descriptor that outlived a forced commit is kept, whatever the retention.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::project::Project;

#[test]
fn late_write_survives_collection() {
    assert_survives_collection(4, "late\n", "old\nlate\n");
}

#[test]
fn late_write_of_the_same_size_survives_collection() {
    assert_survives_collection(0, "OLD\n", "OLD\n");
}

fn assert_survives_collection(offset: u64, written: &str, late: &str) {
    let project = Project::with(&[("held", "old\n"), ("free", "old\n")]);
    project.fork_with("held", "draft", "new\n");
    project.fork_with("free", "draft", "new\n");
    let held = File::options().write(true).open(project.path("held")).unwrap();
    project.forkfs("commit draft --mode force --timeout 0").ok();
    held.write_all_at(written.as_bytes(), offset).unwrap();
    drop(held);

    // No command has seen the write yet, so collection has to notice it by itself.
    project.write(".forkfs/config.toml", "undo_window = 0\n");
    project.forkfs("gc").ok();

    assert_eq!(project.versions("free"), ["new\n"], "collection did not run");
    assert_eq!(project.versions("held"), [late, "new\n"]);
    assert_eq!(project.late_versions(), [late]);
}
