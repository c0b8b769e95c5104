//! A version on every save.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use nix::libc;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use rustix::fs::{CWD, RenameFlags};

use super::{View, errno};
use crate::mounts::{Mount, fill};

/// Gets the limit of the directory `$1`, or sets it to `$2`.
pub const IOCTL: &str = r#"
import fcntl, os, struct, sys
directory = os.open(sys.argv[1], os.O_RDONLY)
if sys.argv[2:]:
    fcntl.ioctl(directory, 0x4004F002, struct.pack("i", int(sys.argv[2])))
print(*struct.unpack("i", fcntl.ioctl(directory, 0x8004F001, bytes(4))))
"#;

#[test]
fn each_way_of_losing_content_keeps_it() {
    needs!(Fuse, Program("python3"));
    let losses = [
        ("printf new >a", &["old", "new"][..]),
        ("printf new >>a", &["old", "oldnew"]),
        ("printf n 1<>a", &["old", "nld"]),
        ("truncate -s 1 a", &["old", "o"]),
        ("python3 -c 'import os; os.truncate(\"a\", 2)'", &["old", "ol"]),
        ("mv b a", &["old", "other"]),
        ("mv a c; printf new >c", &["old"]),
        ("ln a c; rm a; printf new >../project/c", &["old"]),
        ("rm a", &["old"]),
    ];
    let v = View::versioned(9, &[]);
    for (index, (script, expected)) in losses.into_iter().enumerate() {
        v.p.write(format!("{index}/a"), "old");
        v.p.write(format!("{index}/b"), "other");
        v.sh(&format!(
            "cd {index}; {}",
            script.replace("../project", &format!("../../project/{index}"))
        ));
        assert_eq!(v.versions(&format!("{index}/a")), expected, "{script}");
        assert_eq!(v.read(&format!("{index}/a#0")), "old", "{script}");
    }
    v.forkfs("check").ok();
}

#[test]
fn exchange_keeps_both() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "one"), ("b", "two")]);
    rustix::fs::renameat_with(CWD, v.path("a"), CWD, v.path("b"), RenameFlags::EXCHANGE).unwrap();
    assert_eq!([v.versions("a"), v.versions("b")], [["one", "two"], ["two", "one"]]);
}

#[test]
fn oldest_goes_at_the_limit_which_is_inherited() {
    needs!(Fuse);
    let v = View::versioned(3, &[("d/e/a", "0"), ("off/a", "0")]);
    v.forkfs("dirmaxv -s 0 off").ok();
    v.sh("for n in 1 2 3 4; do printf $n >d/e/a; printf $n >off/a; done");
    assert_eq!(v.versions("d/e/a"), ["2", "3", "4"]);
    assert_eq!([v.read("d/e/a#2"), v.read("d/e/a#4")], ["2", "4"]);
    assert_eq!(
        [v.refusal("d/e/a#1"), v.refusal("d/e/a#5"), v.refusal("off/a#0")],
        [libc::ENOENT; 3]
    );
    assert_eq!(v.p.files_under(".forkfs/versions").len(), 2);
}

#[test]
fn limit_spares_what_an_undo_needs_and_late_writes() {
    needs!(Fuse);
    let v = View::versioned(2, &[("a", "first")]);
    v.p.commit("a", "committed");
    v.write("a", "1");
    let late = crate::project::path_of(&v.forkfs("versions a").json(0)["versions"][1]["path"]);
    v.p.append(late, " late");
    v.sh("for n in 2 3 4; do printf $n >a; done");
    assert_eq!(v.versions("a"), ["first", "committed late", "3", "4"]);
}

#[test]
fn open_that_changes_nothing_leaves_no_version_and_costs_none() {
    needs!(Fuse);
    let v = View::versioned(2, &[("a", "one")]);
    v.write("a", "two");
    v.sh(": >>a; : <>a; touch a; printf two >a; exec 3<>a 4<>a");
    assert_eq!(v.versions("a"), ["one", "two"]);
    assert_eq!(v.p.files_under(".forkfs/versions").len(), 1);
}

#[test]
fn version_stays_for_whoever_else_relies_on_it() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "one"), ("b", "one")]);
    let open = |name| File::options().append(true).open(v.path(name)).unwrap();
    let (idle, mut busy) = (open("a"), open("a"));
    drop(idle);
    assert_eq!(v.read("a#0"), "one");
    busy.write_all(b"!").unwrap();
    drop(busy);
    assert_eq!(v.versions("a"), ["one", "one!"]);

    let idle = open("b");
    v.sh("rm b");
    drop(idle);
    assert_eq!(v.versions("b"), ["one"]);
}

#[test]
fn mapping_that_outlives_its_descriptor_has_a_version() {
    needs!(Fuse, Program("python3"));
    let v = View::versioned(9, &[("a", "one")]);
    let script = r#"
import ctypes, os
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
file = os.open("a", os.O_RDWR)
address = libc.mmap(None, ctypes.c_size_t(3), 3, 1, file, ctypes.c_long(0))
os.close(file)
os.getxattr(".", "system.forkfs.settle")
ctypes.memmove(address, b"two", 3)
libc.msync(ctypes.c_void_p(address), ctypes.c_size_t(3), 4)
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
    assert_eq!(v.versions("a"), ["one", "two"]);
}

#[test]
fn file_is_moved_unless_it_has_other_links_or_writers() {
    needs!(Fuse);
    let v =
        View::versioned(9, &["deleted", "replaced", "linked", "written", "new"].map(|it| (it, it)));
    fs::hard_link(v.path("linked"), v.path("other")).unwrap();
    let mut writer = File::options().append(true).open(v.p.path("written")).unwrap();
    let names = ["deleted", "replaced", "linked", "written"];
    let before = names.map(|name| v.p.stat(name).ino());
    v.sh("mv new replaced; rm deleted linked written");
    writer.write_all(b"!").unwrap();
    for ((name, before), is_moved) in names.into_iter().zip(before).zip([true, true, false, false])
    {
        let file =
            crate::project::path_of(&v.forkfs("versions").arg(name).json(0)["versions"][0]["path"]);
        assert_eq!((v.p.stat(&file).ino() == before, v.p.read(&file)), (is_moved, name.into()));
    }
}

#[test]
fn version_shares_its_blocks_where_there_are_reflinks() {
    needs!(Fuse, Program("filefrag"));
    let v = View::versioned(9, &[("a", &"1".repeat(1 << 20))]);
    v.sh("printf 2 >>a");
    let file = crate::project::path_of(&v.forkfs("versions a").json(0)["versions"][0]["path"]);
    let is_shared = v.p.program("filefrag").arg("-sv").arg(file).run().text().contains("shared");
    let has_reflinks =
        v.p.program("cp").args(["--reflink=always", "a", "b"]).run().status.success();
    assert_eq!(is_shared, has_reflinks);
}

#[test]
fn write_to_a_deleted_file_does_not_reach_its_version() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "one")]);
    assert_eq!(v.sh("exec 3<a; rm a; printf two >/proc/self/fd/3; cat - a#0 <&3"), "twoone");
    v.forkfs("check").ok();
}

#[test]
fn file_that_a_crash_left_as_its_own_version_gets_a_real_one() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "one")]);
    v.sh("rm a");
    let file = crate::project::path_of(&v.forkfs("versions a").json(0)["versions"][0]["path"]);
    fs::hard_link(file, v.p.path("a")).unwrap();
    v.write("a", "two");
    assert_eq!(v.versions("a"), ["one", "two"]);
}

#[test]
fn version_is_read_only_and_rm_deletes_any_but_the_live_one() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "0")]);
    v.sh("for n in 1 2 3; do printf $n >a; done");
    assert_eq!(errno(fs::write(v.path("a#0"), "x")), libc::EROFS);
    assert_eq!(errno(fs::rename(v.path("a#0"), v.path("b"))), libc::EROFS);
    assert_eq!(errno(fs::hard_link(v.path("a#0"), v.path("b"))), libc::EROFS);
    v.shell("chmod 777 a#0").exits(1).says("Read-only");
    assert_eq!(errno(fs::remove_file(v.path("a#3"))), libc::EPERM);
    assert_eq!(v.sh("ls; rm a#0 a#1; cat a#2"), "a\n2");
    assert_eq!(v.versions("a"), ["2", "3"]);
}

#[test]
fn real_file_wins_over_a_version_in_lookups_and_listings() {
    needs!(Fuse);
    let v = View::unmounted(&[("notes", "0"), ("notes#1", "real"), ("gone", "")])
        .mounted(&["--show-versions"]);
    assert_eq!(v.sh("echo *"), "gone notes notes#1\n");
    v.p.forkfs("dirmaxv -s 9 .").ok();
    v.sh("for n in 1 2 3; do printf $n >notes; done; rm gone");
    assert_eq!(v.sh("echo *; cat notes#*"), "gone#0 notes notes#0 notes#1 notes#2\n0real2");
}

#[test]
fn restore_and_purge_work_on_both_sides_and_on_deleted_files() {
    needs!(Fuse);
    let v = View::versioned(9, &[("d/a", "0")]);
    v.sh("printf 1 >d/a; printf 2 >d/a; rm -r d");
    v.forkfs("restore d/a 1").ok();
    assert_eq!(v.read("d/a"), "1");
    v.p.forkfs("restore d/a 0").ok();
    assert_eq!(v.read("d/a"), "0");
    v.forkfs("purge -k 3 d/a").ok();
    assert_eq!(v.sh("cat d/a#0 d/a#1 d/a#2"), "210");
    v.p.forkfs("purge d/a").ok();
    assert_eq!((v.read("d/a#0"), v.refusal("d/a#1")), ("0".into(), libc::ENOENT));
}

#[test]
fn history_and_limit_follow_a_renamed_directory() {
    needs!(Fuse);
    let v = View::of(&[("d/e/a", "0"), ("d.x/a", "x")]);
    v.forkfs("dirmaxv -s 9 d/e").ok();
    v.sh("printf 1 >d/e/a; mv d f; printf 2 >f/e/a");
    assert_eq!(v.versions("f/e/a"), ["0", "1", "2"]);
    assert_eq!(v.forkfs("dirmaxv d.x").ok().text(), "0\n");
}

#[test]
fn project_with_a_store_of_its_own_inherits_the_limit_and_has_its_history_there() {
    needs!(Fuse);
    let v = View::unmounted(&[("inner/a", "0"), ("d/b", "0")]);
    v.p.forkfs("fork a draft").current_dir(v.p.path("inner")).ok();
    let v = v.mounted(&[]);
    v.forkfs("dirmaxv -s 9 .").ok();
    assert_eq!(v.forkfs("dirmaxv inner").ok().text(), "9\n");
    v.write("d/b", "1");
    assert_eq!(errno(fs::rename(v.path("d"), v.path("inner/d"))), libc::EXDEV);
    assert_eq!(v.sh("ls -A inner; printf 1 >inner/a"), "a\n");
    assert_eq!(v.versions("inner/a"), ["0", "1"]);
}

#[test]
fn directory_keeps_its_limit_if_the_mount_dies_during_its_rename() {
    needs!(Fuse);
    let mut v = View::unmounted(&[("d/a", "0")]);
    v.p.forkfs("dirmaxv -s 9 d").ok();
    v.start(v.mount(&[]).fault("commit.flush-dirs=kill"));
    // Through FUSE the caller gets an error, though the rename is made.
    fs::rename(v.path("d"), v.path("e")).ok();
    assert!(!v.server.take().unwrap().wait().unwrap().success() && v.p.path("e/a").exists());
    assert_eq!(v.p.forkfs("dirmaxv e").ok().text(), "9\n");
}

#[test]
fn what_happens_while_a_version_is_kept_is_not_lost() {
    needs!(Fuse);
    for script in ["rm a", "mv b a"] {
        let mut v = View::unmounted(&[("a", "old"), ("b", "new")]);
        v.p.forkfs("dirmaxv -s 9 .").ok();
        let step = if script == "rm a" { 1 } else { 2 };
        v.start(v.mount(&[]).fault(&format!("commit.flush-content:{step}=stop")));
        let (server, loser) =
            (Pid::from_raw(v.server.as_ref().unwrap().id().cast_signed()), v.shell(script).spawn());
        waitid(Id::Pid(server), WaitPidFlag::WSTOPPED).unwrap();
        v.p.save_by_rename("a", "saved below");
        kill(server, Signal::SIGCONT).unwrap();
        loser.wait().exits(0);
        assert!(v.versions("a").contains(&"saved below".into()), "{script}");
    }
}

#[test]
fn ioctls_read_and_set_the_limit() {
    needs!(Fuse, Program("python3"));
    let v = View::of(&[("d/e/a", "0")]);
    let ioctl = |arguments: &[&str]| {
        v.p.program("python3").args(["-c", IOCTL]).args(arguments).current_dir(v.path(""))
    };
    assert_eq!(ioctl(&["d", "4"]).ok().text(), "4\n");
    assert_eq!(
        [ioctl(&["d/e"]), ioctl(&["."]), v.forkfs("dirmaxv d")].map(|it| it.ok().text()),
        ["4\n", "0\n", "4\n"]
    );
    ioctl(&["d", "-1"]).exits(1).says("Invalid argument");
    ioctl(&["d/e/a"]).exits(1).says("Not a directory");
    assert_eq!(v.sh("printf 1 >d/e/a; cat d/e/a#0"), "0");
}

#[test]
fn file_that_its_owner_cannot_read_has_versions_too() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "0")]);
    assert_eq!(v.sh("chmod 200 a; printf 1 >a; stat -c %a a; chmod 0 a; rm -f a"), "200\n");
    assert_eq!(v.versions("a"), ["0", "1"]);
}

#[test]
fn mount_killed_while_it_keeps_a_version_leaves_the_old_content_and_no_litter() {
    needs!(Fuse);
    for script in ["printf new >a", "rm a", "mv b a"] {
        let mut v = View::unmounted(&[("a", "old"), ("b", "new")]);
        v.p.forkfs("dirmaxv -s 9 .").ok();
        v.start(v.mount(&[]).fault("commit.flush-content=kill"));
        assert!(!v.shell(script).run().status.success());
        v.kill();
        assert_eq!((v.p.versions("a"), v.p.stat("a").nlink()), (vec!["old".into()], 1));
        assert!(v.p.files_under(".forkfs/versions").is_empty());
    }
}

#[test]
fn as_root_write_fails_and_the_old_content_stays_if_the_disk_has_no_room_for_a_version() {
    needs!(Fuse, Mounts);
    let mut v = View::unmounted(&[]);
    let _disk = Mount::new(&v.p, "-t tmpfs -o size=8m none", "disk");
    let old = "1".repeat(1 << 20);
    v.p.write("disk/a", &old);
    v.start(v.p.forkfs("mount disk ../view"));
    v.forkfs("dirmaxv -s 9 .").ok();
    fill(&v.p.path("disk/filler"));
    assert_eq!(errno(fs::write(v.path("a"), "new")), libc::ENOSPC);
    assert!(v.read("a") == old);
    fs::remove_file(v.p.path("disk/filler")).unwrap();
    v.write("a", "new");
    assert!(v.versions("a") == [old, "new".into()]);
}

#[test]
fn racing_savers_lose_no_content() {
    needs!(Fuse);
    let v = View::versioned(1000, &[("a", "start")]);
    let contents = |saver| (0..10).map(move |round| format!("{saver} {round}"));
    std::thread::scope(|scope| {
        for saver in 0..4 {
            let v = &v;
            scope.spawn(move || {
                for content in contents(saver) {
                    v.write(&format!("draft{saver}"), &content);
                    fs::rename(v.path(format!("draft{saver}")), v.path("a")).unwrap();
                    drop(File::options().append(true).open(v.path("a")).unwrap());
                }
            });
        }
    });
    let kept = v.versions("a");
    assert!((0..4).flat_map(contents).all(|content| kept.contains(&content)), "{kept:?}");
    v.forkfs("check").ok();
}
