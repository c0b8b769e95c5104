//! Who holds what, case by case.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use forkfs_proto::maps::DEEPEST;
use forkfs_service::kernel::{Access, Held, Settings};
use rustix::fs::{Mode, OFlags};

use crate::actor::{Cast, Order};
use crate::scene::Scene;
use crate::sys::{self, Mapping};

#[test]
fn a_holder_is_named_as_proc_names_it() {
    let scene = Scene::new();
    scene.write("tree/sub/log", "");
    scene.watch("tree");
    let script = format!("exec 3>>{}; echo; read -r _", scene.path("tree/sub/log").display());
    fs::set_permissions(scene.path(""), std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .unwrap();
    std::os::unix::fs::chown(scene.path("tree/sub/log"), Some(1234), None).unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-c", &script]).uid(1234).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut shell = shell.spawn().unwrap();
    rustix::io::read(shell.stdout.as_ref().unwrap(), &mut [0]).unwrap();

    let status = fs::read_to_string(format!("/proc/{}/stat", shell.id())).unwrap();
    let expected = |path: &str| Held {
        pid: shell.id(),
        started: status.split(' ').nth(21).unwrap().parse().unwrap(),
        command: b"sh".to_vec(),
        uid: 1234,
        access: Access::Write,
        path: Some(path.into()),
    };
    assert_eq!(scene.holders("tree"), Some(vec![expected("sub/log")]));
    assert_eq!(scene.holders("tree/sub"), Some(vec![expected("log")]));
    assert_eq!(scene.holders("tree/sub/log"), Some(vec![expected("")]));
    shell.wait().unwrap();
    scene.assert_held("tree", &[]);
}

#[test]
fn a_running_program_is_held_under_its_own_name() {
    let scene = Scene::new();
    fs::copy("/bin/sh", scene.path("tree/a-shell-with-a-long-name")).unwrap();
    scene.watch("tree");
    let mut shell = Command::new(scene.path("tree/a-shell-with-a-long-name"));
    let mut shell = shell.stdin(Stdio::piped()).spawn().unwrap();
    let held = scene.holders("tree").unwrap();
    let held: Vec<_> = held.iter().map(|it| (it.pid, it.access, &it.command[..])).collect();
    assert_eq!(held, [(shell.id(), Access::Execute, &b"a-shell-with-a-"[..])]);
    shell.wait().unwrap();
}

#[test]
fn opens_older_than_the_watch_are_unknown_and_then_found() {
    let scene = Scene::new();
    let _held = (scene.hold("tree/open"), Mapping::new(scene.hold("tree/mapped")).unwrap());
    scene.assert_unknown("tree");
    let watch = scene.begin_watch("tree");
    scene.assert_unknown("tree");
    scene.settle();
    scene.assert_held("tree", &["mapped", "open"]);
    scene.assert_unknown("outside");
    scene.kernel().unwatch(watch);
    scene.assert_unknown("tree");
}

#[test]
fn a_pass_is_made_only_when_one_is_needed() {
    let scene = Scene::new();
    scene.write("outside/idle", "");
    let _held = scene.hold("tree/sub/file");
    let watch = scene.watch("tree");
    let passes = scene.counter("passes");
    assert_eq!(scene.watch("tree"), watch);
    scene.watch("tree/sub");
    scene.watch("outside/idle");
    assert_eq!(scene.counter("passes"), passes);
    scene.assert_held("outside/idle", &[]);
}

#[test]
fn nested_watches_each_answer_and_outlive_each_other() {
    let scene = Scene::new();
    let _old = scene.hold("tree/a/b/old");
    let [inner, outer, middle] = ["tree/a/b", "tree", "tree/a"].map(|name| scene.watch(name));
    scene.assert_held("tree", &["a/b/old"]);
    let _new = (scene.hold("tree/a/b/new"), scene.hold("tree/top"));
    scene.assert_held("tree", &["a/b/new", "a/b/old", "top"]);
    scene.kernel().unwatch(outer);
    scene.assert_unknown("tree");
    scene.assert_held("tree/a", &["b/new", "b/old"]);
    scene.kernel().unwatch(inner);
    scene.assert_held("tree/a/b", &["new", "old"]);
    scene.kernel().unwatch(middle);
    scene.assert_unknown("tree/a/b");
}

#[test]
fn failed_and_path_only_opens_hold_nothing() {
    let scene = Scene::new();
    let leased = scene.hold("tree/leased");
    assert!(sys::lease(&leased));
    rustix::fs::mkfifoat(rustix::fs::CWD, scene.path("tree/fifo"), Mode::RWXU).unwrap();
    scene.watch("tree");
    let mut options = File::options();
    options.write(true).custom_flags(libc::O_NONBLOCK);
    options.open(scene.path("tree/leased")).unwrap_err();
    options.open(scene.path("tree/fifo")).unwrap_err();
    let _located = scene.locate("tree/fifo");
    scene.assert_held("tree", &["leased"]);
}

#[test]
fn a_file_in_a_socket_stays_held_after_its_opener_has_gone() {
    let (scene, mut cast) = (Scene::new(), Cast::new());
    scene.write("tree/file", "");
    scene.watch("tree");
    [0, 1].into_iter().for_each(|seat| cast.hire(seat));
    let opener = cast.pid(0).unwrap().as_raw_pid() as u32;
    cast.order(0, &Order::Open(scene.path("tree/file"), 0));
    cast.order(0, &Order::Post(0));
    cast.dismiss(0);
    scene.assert_held("tree", &["file"]);
    cast.order(1, &Order::Collect);
    assert_eq!(Vec::from_iter(scene.holders("tree").unwrap().iter().map(|it| it.pid)), [opener]);
    cast.dismiss(1);
    scene.assert_held("tree", &[]);
}

#[test]
fn a_file_that_was_in_a_socket_during_the_pass_is_counted_and_then_named() {
    let (scene, mut cast) = (Scene::new(), Cast::new());
    scene.write("tree/file", "");
    cast.hire(0);
    cast.order(0, &Order::Open(scene.path("tree/file"), 0));
    cast.order(0, &Order::Post(0));
    scene.watch("tree");
    scene.assert_held("tree/file", &[""]);
    cast.order(0, &Order::Collect);
    scene.assert_held("tree", &["file"]);
}

#[test]
fn an_open_through_an_outside_link_is_counted_and_its_close_reported() {
    let scene = Scene::new();
    scene.write("tree/file", "");
    fs::hard_link(scene.path("tree/file"), scene.path("outside/link")).unwrap();
    scene.watch("tree");
    let pids = || Vec::from_iter(scene.holders("tree/file").unwrap().iter().map(|it| it.pid));
    let held = scene.hold("outside/link");
    scene.kernel().drain().unwrap();
    assert_eq!(pids(), [0]);
    drop(held);
    scene.await_events(|events| events.closed);

    scene.watch("tree/file");
    let _held = scene.hold("outside/link");
    assert_eq!(pids(), [std::process::id()]);
}

#[test]
fn the_last_close_is_reported() {
    let scene = Scene::new();
    scene.watch("tree");
    let first = scene.hold("tree/file");
    let second = first.try_clone().unwrap();
    scene.kernel().drain().unwrap();
    scene.assert_held("tree", &["file"]);
    drop(first);
    scene.assert_held("tree", &["file"]);
    drop(second);
    scene.await_events(|events| events.closed);
}

#[test]
fn a_deleted_file_has_left_its_tree_unless_it_has_another_name() {
    let scene = Scene::new();
    scene.watch("tree");
    let (deleted, _linked) = (scene.hold("tree/deleted"), scene.hold("tree/linked"));
    fs::hard_link(scene.path("tree/linked"), scene.path("tree/link")).unwrap();
    fs::remove_file(scene.path("tree/deleted")).unwrap();
    fs::remove_file(scene.path("tree/linked")).unwrap();
    scene.assert_held("tree", &["?"]);
    scene.assert_held("tree/link", &[""]);
    assert_eq!(scene.kernel().holders(deleted.as_fd()).unwrap().unwrap().len(), 1);
}

#[test]
fn renames_within_out_of_and_between_watches_need_no_pass() {
    let scene = Scene::new();
    scene.make_directory("other");
    scene.write("outside/idle", "");
    scene.watch("tree");
    scene.watch("other");
    let _held = (scene.hold("tree/a/one"), scene.hold("tree/b/two"), scene.hold("tree/three"));
    scene.assert_held("other", &[]);
    scene.rename("tree/a/one", "tree/b/one");
    scene.rename("tree/three", "outside/three");
    scene.rename("outside/idle", "tree/idle");
    scene.assert_held("tree", &["b/one", "b/two"]);
    scene.rename("tree/b", "other/c");
    scene.assert_held("tree", &[]);
    scene.assert_held("other", &["c/one", "c/two"]);
}

#[test]
fn what_is_renamed_in_from_outside_is_unknown_until_a_pass() {
    let scene = Scene::new();
    scene.write("tree/swapped", "");
    scene.watch("tree");
    let _held = ["outside/file", "outside/dir/file", "outside/new"].map(|name| scene.hold(name));
    let imports: [&dyn Fn(); 3] = [
        &|| scene.rename("outside/file", "tree/file"),
        &|| scene.rename("outside/dir", "tree/dir"),
        &|| scene.exchange("tree/swapped", "outside/new"),
    ];
    for import in imports {
        import();
        scene.assert_unknown("tree");
        scene.settle();
    }
    scene.assert_held("tree", &["dir/file", "file", "swapped"]);
}

#[test]
fn a_full_table_gives_unknown_until_it_has_room() {
    let scene = Scene::with(&Settings { gate: false, most_holders: 4 });
    scene.watch("tree");
    scene.watch("outside");
    let mut held: Vec<_> = (0..4).map(|index| scene.hold(&format!("tree/{index}"))).collect();
    scene.assert_held("tree", &["0", "1", "2", "3"]);
    held.push(scene.hold("tree/4"));
    scene.assert_unknown("tree");
    scene.assert_held("outside", &[]);
    scene.settle();
    scene.assert_unknown("tree");
    held.drain(..4);
    scene.assert_unknown("tree");
    scene.settle();
    scene.assert_held("tree", &["4"]);
    assert!(scene.counter("holders_dropped") > 0);
    assert_eq!(scene.kernel().gate_support(), Err("it is switched off"));
}

#[test]
fn many_holders_with_long_paths_are_all_listed() {
    let scene = Scene::new();
    let name = vec!["n".repeat(255); 7].join("/");
    scene.watch("tree");
    let before = scene.counter("holders");
    let held: Vec<_> = (0..900).map(|_| scene.hold(&format!("tree/{name}"))).collect();
    scene.assert_held("tree", &[name.as_str(); 900]);
    drop(held);
    assert_eq!(scene.counter("holders"), before);
}

/// Makes `levels` directories, each in the last.
fn dig(mut directory: OwnedFd, levels: u32) -> OwnedFd {
    for _ in 0..levels {
        rustix::fs::mkdirat(&directory, "d", Mode::RWXU).unwrap();
        directory = rustix::fs::openat(directory, "d", OFlags::PATH, Mode::empty()).unwrap();
    }
    directory
}

#[test]
fn depth_costs_first_the_path_and_then_the_answer_but_never_the_holder() {
    let scene = Scene::new();
    scene.watch("tree");
    let open = |at: &OwnedFd| rustix::fs::openat(at, ".", OFlags::RDONLY, Mode::empty()).unwrap();
    let deep = dig(scene.locate("tree"), 100);
    let held = open(&deep);
    scene.assert_held("tree", &[&["d"; 100].join("/")]);
    let deeper = dig(held, 1000);
    let held = open(&deeper);
    scene.assert_held("tree", &["?"]);
    let deepest = dig(held, DEEPEST - 1100);
    let held = open(&deepest);
    scene.assert_unknown("tree");
    scene.settle();
    scene.assert_unknown("tree");
    drop(held);
    scene.settle();
    scene.assert_held("tree", &[]);
    // Removing it recursively would overflow the stack.
    let mut directory = deepest;
    for _ in 0..DEEPEST {
        directory = rustix::fs::openat(directory, "..", OFlags::PATH, Mode::empty()).unwrap();
        rustix::fs::unlinkat(&directory, "d", rustix::fs::AtFlags::REMOVEDIR).unwrap();
    }
}

#[test]
fn deleting_or_unmounting_ends_a_watch() {
    let mut scene = Scene::new();
    scene.write("tree/file", "");
    scene.mount(&["-t", "tmpfs", "tmpfs"], "outside");
    let (file, mounted) = (scene.watch("tree/file"), scene.watch("outside"));
    fs::remove_file(scene.path("tree/file")).unwrap();
    scene.await_events(|events| events.ended.contains(&file));
    scene.unmount_last();
    scene.await_events(|events| events.ended.contains(&mounted));
    scene.write("tree/file", "");
    scene.assert_unknown("tree/file");
}

#[test]
fn a_watch_outlives_the_caches_and_sees_through_bind_mounts() {
    let mut scene = Scene::new();
    scene.write("tree/sub/file", "");
    scene.watch("tree");
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "2").unwrap();
    scene.mount(&["-o", "bind", "tree/sub"], "outside");
    let _held = scene.hold("outside/file");
    scene.assert_held("tree", &["sub/file"]);
}

/// On btrfs the two are subvolumes, and have the same inode number.
#[test]
fn sibling_directories_are_told_apart() {
    let scene = Scene::new();
    for name in ["one", "two"] {
        if sys::make_subvolume(&scene.hold("tree"), name) {
            assert_eq!(scene.path("tree").join(name).metadata().unwrap().ino(), 256);
        }
        scene.write(&format!("tree/{name}/file"), "");
    }
    let one = scene.watch("tree/one");
    scene.assert_unknown("tree/two");
    assert_ne!(scene.watch("tree/two"), one);
    assert_eq!(scene.kernel().identify(scene.locate("tree/one").as_fd()).unwrap(), one);
    let _held = scene.hold("tree/two/file");
    scene.assert_held("tree/one", &[]);
    scene.watch("tree");
    scene.assert_held("tree", &["two/file"]);
}

#[test]
fn on_overlayfs_an_open_is_one_holder_and_a_mapping_outlives_it() {
    let mut scene = Scene::new();
    ["lower/early", "lower/copied"].iter().for_each(|name| scene.write(name, "."));
    scene.mount_overlay();
    let _early = Mapping::new(scene.hold("merged/early")).unwrap();
    scene.watch("merged");
    let copied = File::options().read(true).write(true).open(scene.path("merged/copied")).unwrap();
    scene.assert_held("merged", &["copied", "early"]);
    let _mapping = Mapping::new(copied).unwrap();
    scene.assert_held("merged", &["copied", "early"]);
    scene.assert_held("merged/copied", &[""]);
}
