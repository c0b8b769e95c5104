//! The mount as a filesystem. `tests/conformance` has the exhaustive part.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::libc;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, SeekFrom, XattrFlags};

use super::{View, errno, eventually};

#[test]
fn inode_numbers_last_from_mount_to_mount_and_are_equal_for_links() {
    needs!(Fuse);
    let mut v = View::of(&[("d/a", "one")]);
    v.sh("ln d/a b; echo two >>b");
    let numbers = |v: &View| ["d/a", "b", "d"].map(|path| v.p.stat(v.path(path)).ino());
    let before = numbers(&v);
    assert!(before[0] == before[1] && before[1] != before[2]);
    assert_eq!(v.sh("cat d/a; stat -c %h b"), "onetwo\n2\n");
    v.unmount();
    assert_eq!(numbers(&v.mounted(&[])), before);
}

#[test]
fn file_deleted_while_open_stays_usable() {
    needs!(Fuse);
    for limit in [0, 5] {
        let v = View::versioned(limit, &[("d/a", "one"), ("d/b", "two")]);
        let mut writer = File::options().read(true).append(true).open(v.path("d/a")).unwrap();
        let reader = File::open(v.path("d/b")).unwrap();
        v.sh("rm -r d");
        writer.write_all(b"!").unwrap();
        writer.set_len(5).unwrap();
        let mut bytes = [0; 5];
        writer.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(&bytes, b"one!\0");
        assert_eq!(std::io::read_to_string(&reader).unwrap(), "two");
        assert_eq!([&writer, &reader].map(|it| it.metadata().unwrap().nlink()), [0, 0]);
    }
}

#[test]
fn exchange_swaps_a_file_and_a_directory() {
    needs!(Fuse);
    let v = View::of(&[("a", "one"), ("d/b", "two")]);
    let rename = |flags| rustix::fs::renameat_with(CWD, v.path("a"), CWD, v.path("d"), flags);
    assert_eq!(v.read("d/b"), "two");
    assert_eq!(rename(RenameFlags::NOREPLACE), Err(rustix::io::Errno::EXIST));
    rename(RenameFlags::EXCHANGE).unwrap();
    assert_eq!([v.read("d"), v.read("a/b"), v.p.read("d")], ["one", "two", "one"]);
}

#[test]
fn holes_and_allocation_reach_the_lower_file() {
    needs!(Fuse);
    let v = View::of(&[]);
    let file = File::create(v.path("a")).unwrap();
    file.write_all_at(&[1; 3 << 20], 0).unwrap();
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        0,
        2 << 20,
    )
    .unwrap();
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(2 << 20));
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 3 << 20, 1 << 20).unwrap();
    assert_eq!([v.p.stat("a").len(), file.metadata().unwrap().len()], [4 << 20; 2]);
    assert!(v.p.stat("a").blocks() * 512 < 3 << 20);
}

#[test]
fn attributes_locks_mappings_and_temporary_files_work() {
    needs!(Fuse, Program("python3"));
    let v = View::of(&[("a", "12345")]);
    let script = r#"
import fcntl, mmap, os
a = os.open("a", os.O_RDWR)
os.setxattr(a, "user.k", b"v" * 1000)
assert os.getxattr("../project/a", "user.k") == os.getxattr("a", "user.k") == b"v" * 1000
with mmap.mmap(a, 5) as mapped:
    mapped[:2] = b"ab"
    mapped.flush()
fcntl.lockf(a, fcntl.LOCK_EX)
fcntl.flock(a, fcntl.LOCK_EX)
for lock in fcntl.lockf, fcntl.flock:
    if not os.fork():
        try:
            lock(os.open("a", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os._exit(0)
        os._exit(1)
    assert os.wait()[1] == 0
draft = os.open(".", os.O_TMPFILE | os.O_WRONLY)
os.write(draft, b"new")
os.link(str(draft), "b", src_dir_fd=os.open("/proc/self/fd", 0))
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
    assert_eq!([v.p.read("a"), v.p.read("b")], ["ab345", "new"]);
}

#[test]
fn new_entries_follow_the_callers_umask_or_a_default_acl() {
    needs!(Fuse, Program("setfacl"));
    let v = View::of(&[]);
    let script =
        "umask 0; mkdir d; touch f; mkfifo p; umask 077; touch g; setfacl -dm o::r d; touch d/h";
    assert_eq!(v.sh(&format!("{script}; stat -c %a d f p g d/h")), "777\n666\n666\n600\n664\n");
}

#[test]
fn store_is_not_shown_and_cannot_be_made() {
    needs!(Fuse);
    let v = View::of(&[("a", "one")]);
    assert!(v.p.path(".forkfs").is_dir());
    assert_eq!(v.sh("ls -A"), "a\n");
    assert_eq!(v.refusal(".forkfs/format"), libc::ENOENT);
    assert_eq!(errno(fs::create_dir(v.path(".forkfs"))), libc::EPERM);
    assert_eq!(errno(fs::rename(v.path("a"), v.path(".forkfs"))), libc::EPERM);
    let mark = rustix::fs::setxattr(v.path("a"), "user.forkfs.state", b"x", XattrFlags::empty());
    assert_eq!(mark, Err(rustix::io::Errno::PERM));
}

#[test]
fn listing_misses_nothing_while_entries_are_deleted() {
    needs!(Fuse);
    let v = View::unmounted(&[]);
    let names: BTreeSet<_> = (0..3000).map(|number| format!("{number:040}")).collect();
    names.iter().for_each(|name| v.p.write(name, ""));
    let v = v.mounted(&[]);
    let entries = fs::read_dir(v.path("")).unwrap().map(Result::unwrap);
    let seen = entries.inspect(|entry| fs::remove_file(entry.path()).unwrap());
    assert_eq!(
        seen.map(|it| it.file_name().into_string().unwrap()).collect::<BTreeSet<_>>(),
        names
    );
}

#[test]
fn paths_longer_than_the_kernel_takes_work() {
    needs!(Fuse, Program("python3"));
    let v = View::versioned(3, &[]);
    let script = r#"
import os
for _ in range(40):
    os.mkdir("d" * 250)
    os.chdir("d" * 250)
for text in "one", "two":
    with open("f", "w") as file:
        file.write(text)
os.remove("f")
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
    v.sh("rm -r d*");
}

#[test]
fn changes_made_below_show_by_themselves() {
    needs!(Fuse);
    let v = View::of(&[("written", "1"), ("replaced", "1"), ("deleted", "1"), ("d/moved", "1")]);
    let listing = || v.shell("grep -r . | sort").run().text();
    assert_eq!(listing(), "d/moved:1\ndeleted:1\nreplaced:1\nwritten:1\n");
    let mut held = File::open(v.path("replaced")).unwrap();
    v.sh("cd ../project; echo 22 >written; echo 3 >t; mv t replaced; rm deleted; mv d e; echo 4 >new");
    eventually(|| {
        listing() == "e/moved:1\nnew:4\nreplaced:3\nwritten:22\n" && !v.path("deleted").exists()
    });
    let mut former = String::new();
    held.read_to_string(&mut former).unwrap();
    assert_eq!(former, "1");
}

#[test]
fn directory_that_was_only_looked_at_or_is_made_anew_below_stays_fresh() {
    needs!(Fuse);
    let v = View::of(&[("seen/a", ""), ("remade/a", "1")]);
    v.sh("stat seen; cat remade/a; cd ../project; touch seen/b; rm -r remade; mkdir remade; printf 22 >remade/a");
    eventually(|| v.p.mtime(v.path("seen")) == v.p.mtime("seen"));
    assert_eq!(v.read("remade/a"), "22");
    v.p.append("remade/a", "333");
    eventually(|| v.p.stat(v.path("remade/a")).len() == 5);
}

#[test]
fn files_stay_reachable_while_their_directory_is_renamed() {
    needs!(Fuse);
    let v = View::versioned(3, &[("d/a", "0")]);
    let dir = File::open(v.path("d")).unwrap();
    std::thread::scope(|scope| {
        let renamer = scope.spawn(|| {
            for (from, to) in [("d", "e"), ("e", "d")].repeat(50) {
                fs::rename(v.path(from), v.path(to)).unwrap();
            }
        });
        let through =
            |name| format!("/proc/thread-self/fd/{}/{name}", std::os::fd::AsRawFd::as_raw_fd(&dir));
        for round in (1..).take_while(|&round| round < 5 || !renamer.is_finished()) {
            fs::write(through("a".into()), round.to_string()).unwrap();
            let former = fs::read_to_string(through(format!("a#{}", round - 1)));
            assert_eq!(former.unwrap(), (round - 1).to_string());
        }
    });
}
