//! Situations that take a mount: a bind-mounted file, a full disk, a lower layer.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sched::{CloneFlags, unshare};

use crate::project::Project;

/// A mount that only this thread and its children see, so that it cannot outlive the test.
pub struct Mount(pub PathBuf);

impl Mount {
    pub fn new(p: &Project, arguments: &str, at: &str) -> Self {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        p.stop_service();
        p.program("mount").args(["--make-rprivate", "/"]).ok();
        if !p.path(at).exists() {
            fs::create_dir(p.path(at)).unwrap();
        }
        p.program("mount").args(arguments.split(' ')).arg(at).ok();
        Self(p.path(at))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(&self.0).status();
    }
}

/// Appends to `filler` until not one more block fits.
pub fn fill(filler: &Path) {
    let mut file = File::options().create(true).append(true).open(filler).unwrap();
    for size in [1 << 16, 1 << 10] {
        let block = vec![1; size];
        let error = std::iter::repeat_with(|| file.write_all(&block)).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
        // Space that was only reserved comes back once the data is written.
        file.sync_all().unwrap();
    }
}

/// On the filesystem mounted at `disk`: errors lose nothing, and `discard` and `gc` make room.
fn assert_survives_a_full_disk(p: &Project) {
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk"));
    let [first, old, new] = ["1", "2", "3"].map(|digit| digit.repeat(500_000));
    p.write("disk/a", first);
    p.commit("disk/a", &old);
    let fork = p.fork_with("disk/a", "draft", &new);
    p.write("disk/.forkfs/config.toml", "undo_window = 0");

    fill(&p.path("disk/filler"));
    forkfs("fork a other").exits(1).says("space");
    forkfs("commit a draft --keep").exits(1).says("space");
    assert!(p.read("disk/a") == old && p.read(&fork) == new);

    let free = || rustix::fs::statvfs(p.path("disk")).unwrap().f_bfree;
    for command in ["gc", "discard a draft"] {
        fill(&p.path("disk/filler"));
        let before = free();
        forkfs(command).ok();
        assert!(free() > before, "{command}");
    }
    assert!(p.read("disk/a") == old && !fork.exists());
    forkfs("check").ok();
}

#[test]
fn as_root_full_tmpfs_loses_nothing_and_can_be_freed() {
    needs!(Mounts);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs -o size=8m tmpfs", "disk");
    assert_survives_a_full_disk(&p);
}

#[test]
fn as_root_full_ext4_loses_nothing_and_can_be_freed() {
    let loop_devices = Path::new("/dev/loop-control").exists();
    needs!(Mounts, Program("mkfs.ext4"), Probed("loop devices", loop_devices));
    let p = Project::new();
    p.program("mkfs.ext4").args(["-q", "-b4096", "-m0", "image", "16M"]).ok();
    let _disk = Mount::new(&p, "-o loop image", "disk");
    assert_survives_a_full_disk(&p);
}

fn small_btrfs(p: &Project) -> Mount {
    File::create(p.path("image")).unwrap().set_len(128 << 20).unwrap();
    p.program("mkfs.btrfs").args(["-q", "image"]).ok();
    Mount::new(p, "-o loop image", "disk")
}

/// There even a write through a mapping takes space, and a lack of it is a signal.
#[test]
fn as_root_btrfs_that_fills_up_during_a_commit_does_not_kill_it() {
    let loop_devices = Path::new("/dev/loop-control").exists();
    needs!(Mounts, Program("mkfs.btrfs"), Probed("loop devices", loop_devices));
    let p = Project::new();
    let _disk = small_btrfs(&p);
    p.write("disk/a", "old");
    p.fork_with("disk/a", "draft", "new");
    let commit = p.forkfs("commit disk/a draft").stop_at("commit.finish");
    fill(&p.path("disk/filler"));
    commit.resume().exits(0);
    assert_eq!(p.read("disk/a"), "new");
}

#[test]
fn as_root_full_btrfs_loses_nothing_and_can_be_freed() {
    let loop_devices = Path::new("/dev/loop-control").exists();
    needs!(Mounts, Program("mkfs.btrfs"), Probed("loop devices", loop_devices));
    let p = Project::new();
    let _disk = small_btrfs(&p);
    p.write("disk/a", "old");
    let fork = p.fork_with("disk/a", "draft", "new".repeat(500_000));
    let others: Vec<_> = (0..10).map(|number| format!("disk/{number}")).collect();
    for other in &others {
        p.write(other, "old");
        p.fork_with(other, "other", "other");
    }
    fill(&p.path("disk/filler"));
    p.forkfs("discard disk/a draft").ok();
    assert!(!fork.exists());

    // The reserve has been spent. But btrfs gives freed space back when it likes, so a commit may
    // still find some.
    let commit = |base: &str| p.forkfs("commit").args([base, "other"]);
    let refused = others.iter().find(|base| {
        fill(&p.path("disk/filler"));
        rustix::fs::syncfs(File::open(p.path("disk")).unwrap()).unwrap();
        fill(&p.path("disk/filler"));
        let outcome = commit(base).run();
        let went_through = outcome.status.success();
        if went_through {
            assert_eq!(p.read(base), "other");
        } else {
            outcome.exits(1).says("space");
        }
        !went_through
    });
    let refused = refused.expect("a commit that finds no space");
    fs::remove_file(p.path("disk/filler")).unwrap();
    commit(refused).ok();
    assert_eq!(p.read(refused), "other");
}

#[test]
fn as_root_bind_mounted_file_needs_in_place_which_works() {
    needs!(Mounts);
    for source in ["same/hosts", "other/hosts"] {
        let p = Project::with(&[("hosts", "covered\n")]);
        let _other = Mount::new(&p, "-t tmpfs tmpfs", "other");
        p.write(source, "old\n");
        let _file = Mount::new(&p, &format!("--bind {source}"), "hosts");
        let fork = p.fork_with("hosts", "draft", "new\n");
        p.forkfs("commit hosts draft").exits(1).says("--in-place");
        assert_eq!([p.read("hosts"), p.read(fork)], ["old\n", "new\n"]);
        p.forkfs("commit hosts draft --in-place").ok();
        assert_eq!(p.read(source), "new\n");
        p.forkfs("undo --in-place").ok();
        assert_eq!(p.read(source), "old\n");
    }
}

#[test]
fn as_root_base_on_another_mount_gets_a_store_on_that_mount() {
    needs!(Mounts);
    let p = Project::with(&[("a", "old\n"), ("source/b", "old\n")]);
    p.fork("a", "draft");
    let _volume = Mount::new(&p, "--bind source", "volume");
    let fork = p.fork_with("volume/b", "draft", "new\n");
    assert!(fork.starts_with(p.path("volume/.forkfs")), "{fork:?}");
    p.forkfs("commit volume/b draft").ok();
    assert_eq!(p.read("source/b"), "new\n");
}

#[test]
fn as_root_file_in_the_lower_layer_of_an_overlay_commits_and_is_undone() {
    needs!(Mounts);
    for flags in ["", "--in-place"] {
        let p = Project::new();
        let _layers = Mount::new(&p, "-t tmpfs tmpfs", "l");
        p.write("l/lower/d/a", "old\n");
        p.program("mkdir").args(["l/upper", "l/work"]).ok();
        let options = "-t overlay -o lowerdir=l/lower,upperdir=l/upper,workdir=l/work overlay";
        let _overlay = Mount::new(&p, options, "merged");
        let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("merged"));
        p.write(forkfs("fork d/a draft").ok().text().trim_end(), "new\n");
        forkfs("commit d/a draft").args(flags.split_whitespace()).ok();
        assert_eq!(p.versions("merged/d/a"), ["old\n", "new\n"]);
        forkfs("check").ok();
        forkfs("undo").ok();
        assert_eq!([p.read("merged/d/a"), p.read("l/lower/d/a")], ["old\n"; 2]);
    }
}

#[test]
fn as_root_read_only_filesystem_is_an_error_that_says_so() {
    needs!(Mounts);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    p.write("disk/a", "old\n");
    let fork = p.fork_with("disk/a", "draft", "new\n");
    p.program("mount").args(["-o", "remount,ro", "disk"]).ok();
    let outcome = p.forkfs("commit disk/a draft").exits(1);
    assert!(outcome.stderr.to_lowercase().contains("read-only"), "{outcome}");
    assert_eq!([p.read("disk/a"), p.read(fork)], ["old\n", "new\n"]);
}

#[test]
fn as_root_discard_and_gc_do_not_cross_a_mount_point() {
    needs!(Mounts);
    let p = Project::with(&[("a", "old\n"), ("data/precious", "precious\n")]);
    let inside = p.fork("a", "draft").with_file_name("mounted");
    let _mount = Mount::new(&p, "--bind data", inside.to_str().unwrap());
    p.forkfs("discard a draft --force").ok();
    p.forkfs("gc").ok();
    assert_eq!(p.read("data/precious"), "precious\n");
}

#[test]
fn as_root_store_on_a_read_only_filesystem_can_be_read() {
    needs!(Mounts);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk"));
    p.write("disk/a", "first\n");
    p.commit("disk/a", "old\n");
    p.write(p.fork("disk", "try").join("a"), "new\n");
    forkfs("lock . -- true").ok();
    p.program("mount").args(["-o", "remount,ro", "disk"]).ok();
    let readers = ["list", "show try", "path try", "log", "versions a", "storage status"];
    for command in readers {
        // The host's own volumes may have something to say.
        let run = forkfs(command).env("FORKFS_VOLUMES", p.path("volumes"));
        assert_eq!(run.ok().stderr, "", "{command}");
    }
    assert!(forkfs("diff try").ok().text().ends_with("-old\n+new\n"));
    for command in ["fork a x", "discard try", "template promote try", "undo", "gc"] {
        forkfs(command).exits(1).says("remount");
    }
}
