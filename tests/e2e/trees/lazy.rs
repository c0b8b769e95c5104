//! What only lazy forks have: layers, a mount, and an upper directory. All other tests of trees
//! run on lazy forks too, wherever `auto` picks those.

mod layers;
mod mounting;
mod private;
mod service;

use std::path::PathBuf;

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::project::Project;

const LAZY: &str = ". try --method lazy";
/// Changes that an upper directory shows only by its marks.
const DIRECTORY_CHANGES: &str =
    "mv src/deep moved; mv src lib; rm -r docs; mkdir docs; echo new >docs/other";

fn layers(p: &Project) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(p.path(".forkfs/layers")).unwrap();
    let mut layers: Vec<_> = entries.map(|it| it.unwrap().path().join("tree")).collect();
    layers.sort();
    layers
}

fn method_of(p: &Project, name: &str) -> String {
    p.forkfs("show").arg(name).json(0)["forks"][0]["method"].as_str().unwrap().to_owned()
}

#[test]
fn as_root_replaced_and_renamed_directories_are_committed() {
    needs!(Mounts);
    let there_and_back = "mv src x; mv docs src; mv x docs; mv docs x; mv src docs; mv x src";
    for change in [DIRECTORY_CHANGES, there_and_back, "rm -r docs; mv src docs; rm docs/lib"] {
        let p = Project::made_by(SAMPLE);
        p.fork_edited(LAZY, change);
        p.forkfs("commit try").ok();
        p.assert_tree("", &[SAMPLE, change]);
    }
}

#[test]
fn as_root_kept_fork_can_take_back_what_it_committed() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(LAZY, "mv src lib; echo new >new");
    p.forkfs("commit try --keep").ok();
    // Afterwards the upper directory shows no sign of either.
    p.edit(&fork, "mv lib src; rm new");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn as_root_diff_and_commit_look_only_at_what_changed() {
    needs!(Mounts, Strace);
    let p = Project::made_by(&format!("{SAMPLE}; mkdir aloof; echo old >aloof/aloof"));
    p.fork_edited(LAZY, "echo new >src/deep/leaf; rm a; echo new >src/new");
    for command in ["diff try", "show try", "commit try"] {
        p.forkfs_locally(command)
            .under(["strace", "-f", "-o", "../trace", "-e", "trace=%file"])
            .ok();
        let trace = p.read("../trace");
        assert!(trace.contains("leaf") && !trace.contains("aloof"), "{command}");
    }
}

#[test]
fn as_root_merge_finds_its_ancestor_in_the_layers() {
    needs!(Mounts);
    let p = Project::made_by("seq 9 >a");
    p.fork_edited(LAZY, "sed -i 1s/.*/ours/ a");
    p.append("a", "theirs\n");
    p.forkfs("commit try --merge").ok();
    assert_eq!(p.read("a"), "ours\n2\n3\n4\n5\n6\n7\n8\n9\ntheirs\n");
}

#[test]
fn as_root_late_write_under_a_commit_into_a_lazy_fork_outlasts_that_fork() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    let parent = p.fork_edited(LAZY, "echo parent >a");
    p.fork_edited(". child --from try", "echo child >a");
    let holder = crate::holder::Holder::appending(&p, parent.join("a"));
    p.forkfs("commit child --mode force --timeout 0").ok();
    holder.write_and_exit("precious");
    p.forkfs("commit try").ok();
    p.forkfs("gc").ok();
    p.assert_tree("", &[SAMPLE, "echo child >a"]);
    assert_eq!(p.late_versions(), ["parent\nprecious\n"]);
}

#[test]
fn as_root_interrupted_reset_brings_the_former_mount_back() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(LAZY, EVERY_CHANGE);
    let device = std::os::unix::fs::MetadataExt::dev(&p.stat(&fork));
    assert!(p.forkfs("reset try").fault("reset.record=kill").run().was_killed());
    p.forkfs("path try").ok();
    p.assert_tree(&fork, &[SAMPLE, EVERY_CHANGE]);
    assert_eq!(std::os::unix::fs::MetadataExt::dev(&p.stat(&fork)), device);
}
