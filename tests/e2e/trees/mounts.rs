//! No command crosses a mount point in a tree.

use super::fixture::{EVERY_CHANGE, SAMPLE, notices_of};
use crate::mounts::Mount;
use crate::project::{Project, path_of};

const DATA: &str = "mkdir ../data; echo precious >../data/precious";

#[test]
fn as_root_mount_point_in_the_base_is_not_forked_or_committed_over() {
    needs!(Mounts);
    // A bind mount from the same filesystem has the same device number.
    for source in ["-t tmpfs tmpfs", "--bind ../data"] {
        let p = Project::made_by(&format!("{SAMPLE}; {DATA}"));
        let _mount = Mount::new(&p, source, "docs/volume");
        p.write("docs/volume/precious", "precious\n");
        let document = p.forkfs("fork . try").json(0);
        assert!(notices_of(&document, "skipped").contains("volume"), "{document}");
        let fork = path_of(&document["forks"][0]["path"]);
        assert!(!fork.join("docs/volume/precious").exists());
        p.write(fork.join("a"), "new\n");
        p.forkfs("commit try --keep").ok();
        assert_eq!(p.read("a"), "new\n");

        for change in ["mkdir -p docs/volume; echo ours >docs/volume/new", "rm -r docs"] {
            p.edit(&fork, change);
            p.forkfs("commit try --keep --overwrite").run();
            p.assert_tree("docs/volume", &["echo precious >precious"]);
        }
    }
}

#[test]
fn as_root_mount_point_in_a_fork_is_not_committed_or_emptied() {
    needs!(Mounts);
    for command in ["commit try", "discard try --force", "reset try --force"] {
        let p = Project::made_by(&format!("{SAMPLE}; {DATA}"));
        let inside = p.fork_edited(". try", "echo new >a").join("src/volume");
        let mut mount = Mount::new(&p, "--bind ../data", inside.to_str().unwrap());
        p.forkfs(command).ok();
        p.write(".forkfs/config.toml", "undo_window = 0\n");
        p.forkfs("gc").ok();
        // It has moved with the fork.
        mount.0 = p.path(p.edit("", "find . -name volume").trim_end());
        assert_eq!(p.read("../data/precious"), "precious\n", "{command}");
        assert!(!p.path("src/volume/precious").exists(), "{command}");
    }
}

#[test]
fn as_root_at_refuses_another_mount() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    let _mount = Mount::new(&p, "-t tmpfs tmpfs", "../other");
    let outcome = p.forkfs("fork . try --at ../other/place").run().says("mount");
    assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome}");
    assert!(!p.path("../other/place").exists());
}

#[test]
fn as_root_tree_in_the_lower_layer_of_an_overlay_commits_and_is_undone() {
    needs!(Mounts);
    let p = Project::new();
    let _layers = Mount::new(&p, "-t tmpfs tmpfs", "l");
    p.edit("l", &format!("mkdir lower upper work; cd lower; {SAMPLE}"));
    let options = "-t overlay -o lowerdir=l/lower,upperdir=l/upper,workdir=l/work overlay";
    let _overlay = Mount::new(&p, options, "merged");
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("merged")).ok();
    p.edit(forkfs("fork . try").text().trim_end(), EVERY_CHANGE);
    forkfs("commit try");
    p.assert_tree("merged", &[SAMPLE, EVERY_CHANGE]);
    forkfs("undo");
    p.assert_tree("merged", &[SAMPLE]);
}

#[test]
fn as_root_fork_that_fills_the_disk_leaves_nothing_behind() {
    needs!(Mounts);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs -o size=8m tmpfs", "disk");
    (0..5).for_each(|n| p.write(format!("disk/d/{n}"), vec![1; 1 << 20]));
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk"));
    forkfs("fork . try").exits(1).says("space");
    assert!(p.files_under("disk/.forkfs").values().all(|content| content.len() < 1 << 20));
    forkfs("fork . try --exclude d").ok();
}
