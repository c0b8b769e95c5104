//! Mounting and unmounting.

use std::fs::{self, File};

use nix::libc;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{View, errno};
use crate::mounts::Mount;

#[test]
fn mount_returns_once_it_is_usable_and_unmount_frees_it_for_the_next() {
    needs!(Fuse);
    let mut v = View::unmounted(&[("a", "one")]);
    assert!(v.p.forkfs("doctor").ok().text().contains("`forkfs mount` can keep"));
    for _ in 0..2 {
        let document = v.mount(&[]).json(0);
        assert_eq!(document["lower"], v.p.root().to_str().unwrap());
        assert_eq!(v.read("a"), "one");
        v.unmount();
        assert!(!v.path("a").exists());
    }
}

#[test]
fn odd_names_of_both_directories_stay_text() {
    needs!(Fuse);
    let v = View::unmounted(&[("lo,wer \\040%41\n/a", "one")]);
    let (lower, point) = (v.p.path("lo,wer \\040%41\n"), v.p.outside("-po int"));
    fs::create_dir(&point).unwrap();
    v.p.forkfs("mount").args([&lower, &point]).ok();
    assert_eq!(v.p.read(point.join("a")), "one");
    assert_eq!(v.p.forkfs("unmount").arg(&point).json(0)["lower"], lower.to_str().unwrap());
}

#[test]
fn dead_mount_is_cleared_by_unmount_and_by_the_next_mount() {
    needs!(Fuse);
    let mut v = View::versioned(5, &[("a", "one")]);
    v.write("a", "two");
    let held = File::open(v.path("a")).unwrap();
    v.kill();
    assert_eq!(errno(fs::write(v.path("a"), "three")), libc::ENOTCONN);
    v.unmount();
    drop(held);

    v = v.mounted(&[]);
    v.kill();
    v = v.mounted(&[]);
    assert_eq!([v.read("a#0"), v.read("a")], ["one", "two"]);
}

#[test]
fn terminated_mount_takes_itself_away() {
    needs!(Fuse);
    let mut v = View::of(&[("a", "one")]);
    let mut server = v.server.take().unwrap();
    kill(Pid::from_raw(server.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert!(server.wait().unwrap().success());
    assert_eq!(fs::read_dir(v.path("")).unwrap().count(), 0);
}

#[test]
fn mount_in_use_stays() {
    needs!(Fuse);
    let v = View::of(&[("a", "one")]);
    let _held = File::open(v.path("a")).unwrap();
    v.p.forkfs("unmount ../view").exits(3).says("is in use");
    assert_eq!(v.read("a"), "one");
}

#[test]
fn bad_arguments_name_the_path_and_the_way_out() {
    needs!(Fuse);
    let v = View::unmounted(&[("a", ""), ("d/b", "")]);
    let refusals = [
        ("mount nowhere ../view", 5, "nowhere does not exist"),
        ("mount . nowhere", 5, "nowhere does not exist"),
        ("mount a ../view", 2, "a is not a directory"),
        ("mount . d", 2, "one within the other"),
        ("mount d .", 2, "one within the other"),
        ("mount . ../view --provider false", 1, "cannot start the provider"),
        ("mount . ../view --git nowhere", 5, "is no repository"),
        ("mount . ../view --foreground --git nowhere", 5, "is no repository"),
        ("unmount d", 5, "is not a forkfs mount"),
        ("state nowhere", 5, "does not exist"),
    ];
    for (arguments, status, words) in refusals {
        v.p.forkfs(arguments).exits(status).says(words).says("hint:");
        assert!(v.p.forkfs(arguments).json(status)["error"]["paths"][0].is_string());
    }
    let v = v.mounted(&[]);
    v.p.forkfs("mount . ../home").exits(3).says("mounted already");
    v.p.forkfs("mount ../home ../view").exits(3).says("in a forkfs mount already");
    v.p.forkfs("mount ../view ../home").exits(2).says("in a forkfs mount itself");
}

#[test]
fn as_root_projection_refuses_a_filesystem_without_attributes() {
    needs!(Fuse, Mounts);
    let v = View::unmounted(&[]);
    let _ramfs = Mount::new(&v.p, "-t ramfs none", "plain");
    let provider = ["--provider", r#"read -r _; echo '{"version": 1}'"#];
    v.p.forkfs("mount plain ../view").args(provider).exits(1).says("without extended attributes");
}
