//! Which back end serves a mount, and what the module refuses.

use std::fs;

use nix::libc;

use crate::mounts::Mount;
use crate::stacked::View;
use crate::stacked::projection::{PROVIDER, projected};

/// With no look at which back end it got.
fn mounted_by(v: &View, flags: &[&str]) -> &'static str {
    v.mount(flags).ok();
    v.backend()
}

#[test]
fn kernel_back_end_that_is_out_of_reach_is_refused_with_the_way_out() {
    let v = View::unmounted(&[]);
    v.p.chmod("..", 0o755);
    let mut mount = v.p.forkfs_locally("mount . ../view --backend kernel");
    if crate::needs::is_root() {
        v.p.give_away(".");
        mount = mount.by_stranger(&[]);
    }
    let way_out = if fs::exists("/dev/forkfs").unwrap() { "as root" } else { "modprobe forkfs" };
    mount.exits(1).says("/dev/forkfs").says(way_out);
}

#[test]
#[ignore = "needs the module"]
fn lower_directory_goes_from_one_back_end_to_the_other() {
    let mut v = projected(&[("a", "one"), ("d/b", "two"), ("e/c", "three")]);
    v.forkfs("dirmaxv -s 9 .").ok();
    v.write("a", "by the module");
    // What the dead controller leaves is cleared too.
    v.kill();
    assert_eq!(mounted_by(&v, &[PROVIDER[0], PROVIDER[1], "--backend", "fuse"]), "fuse");
    assert_eq!(v.sh("cat a#0 d/b; printf 'by FUSE' >a; ls e"), "onetwoc\n");
    v.unmount();
    let v = v.mounted(&PROVIDER);
    assert_eq!(v.states("d/b e/c"), "hydrated placeholder");
    assert_eq!(v.sh("cat e/c a#1"), "threeby the module");
    assert_eq!(v.versions("a"), ["one", "by the module", "by FUSE"]);
}

#[test]
#[ignore = "needs the module"]
fn directory_with_a_mount_in_it_is_left_to_fuse_and_a_later_one_is_not_looked_under() {
    let mut v = View::of(&[("inner/covered", "")]);
    assert_eq!(v.sh("ls inner"), "covered\n");
    v.sh("mount -t tmpfs none ../project/inner");
    assert_eq!(v.refusal("inner/covered"), libc::EXDEV);
    v.unmount();
    v.mount(&["--backend", "kernel"]).exits(1).says("project/inner").says("--backend fuse");
    assert_eq!(mounted_by(&v, &[]), "fuse");
    v.unmount();
    v.p.program("umount").arg("inner").ok();
}

#[test]
#[ignore = "needs the module"]
fn mount_made_by_hand_works_until_a_controller_takes_it_over() {
    let v = View::unmounted(&[("a", "one")]);
    let mount = |options: &str| {
        v.p.program("mount").args(["-t", "forkfs", "-o", options, "none", "../view"])
    };
    for bad in ["rw", "lower=nowhere", "lower=a", "lower=.,lower=.", "lower=.,odd"] {
        mount(bad).exits(32);
    }
    mount("lower=.").ok();
    assert_eq!(v.sh("printf two >a; mkdir d; mv d e; rmdir e; cat ../project/a"), "two");
    assert_eq!(v.upcalls(), (0, false));
    let v = v.mounted(&[]);
    v.forkfs("dirmaxv -s 9 .").ok();
    assert_eq!(v.sh("printf three >a; cat a#0"), "two");
    v.sh("mount -o remount,ro ../view");
    assert_eq!(crate::stacked::errno(fs::write(v.path("a"), "")), libc::EROFS);
}

#[test]
#[ignore = "needs the module"]
fn mount_made_by_hand_does_not_get_around_a_limit() {
    let v = View::unmounted(&[("d/a", "one")]);
    v.p.forkfs("dirmaxv -s 9 .").ok();
    v.p.program("mount").args(["-t", "forkfs", "-o", "lower=d", "none", "../view"]).ok();
    assert_eq!(crate::stacked::errno(fs::write(v.path("a"), "two")), libc::ENOTCONN);
    assert_eq!(v.read("a"), "one");
}

#[test]
#[ignore = "needs the module"]
fn it_stacks_on_an_overlay_and_no_higher_than_the_kernel_allows() {
    let mut v = View::unmounted(&[("1/a", "one"), ("2/b", ""), ("work/c", ""), ("top/d", "")]);
    let _overlay =
        Mount::new(&v.p, "-t overlay -o lowerdir=1,upperdir=2,workdir=work none", "overlay");
    v.start(v.p.forkfs("mount overlay ../view"));
    v.forkfs("dirmaxv -s 9 .").ok();
    assert_eq!(
        v.sh("printf two >>a; cat a a#0; cp /usr/local/bin/cat .; ./cat a"),
        "onetwooneonetwo"
    );
    v.p.program("mount").args(["-t", "forkfs", "-o", "lower=../view", "none", "top"]).exits(32);
    v.unmount();
}

#[test]
#[ignore = "needs the module"]
fn store_of_another_name_is_hidden() {
    let v = View::unmounted(&[("a", "one")]).mounted(&["--store", "project/kept"]);
    v.p.forkfs("dirmaxv -s 9 . --store kept").ok();
    assert_eq!(v.sh("printf two >a; ls -A; cat a#0"), "a\none");
    assert_eq!(v.refusal("kept/format"), libc::ENOENT);
    v.shell("mkdir kept").exits(1).says("not permitted");
}
