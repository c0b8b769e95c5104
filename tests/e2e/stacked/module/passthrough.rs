//! What the module does by itself.

use std::fs;

use crate::stacked::versions::IOCTL;
use crate::stacked::{View, eventually};

const WORK: &str = "mkdir -p d/e/f; for n in 1 2 3; do echo $n >d/e/f/$n; echo $n >>d/e/f/$n; done
    cat d/e/f/*; ls -lR; ln d/e/f/1 d/l; ln -s l d/s; chmod 666 d/l; truncate -s 1 d/l; mv d/e/f/2 d/e/f/3
    mv d/e d/g; echo >d/g/f/3; cp -a d copy; rm -r d copy";

#[test]
#[ignore = "needs the module"]
fn work_on_full_files_with_versioning_off_makes_no_upcall() {
    let v = View::of(&[("old/a", "one")]);
    let before = v.upcalls();
    v.sh(&format!("echo two >old/a; rm -r old; {WORK}"));
    assert_eq!(v.upcalls(), before);
    v.forkfs("dirmaxv -s 9 .").ok();
    let before = v.upcalls().0;
    v.sh(WORK);
    assert!(v.upcalls().0 > before + 10);
}

#[test]
#[ignore = "needs the module"]
fn cached_limit_follows_a_directory_and_yields_to_a_store_within() {
    let v =
        View::unmounted(&[("on/x", ""), ("off/d/a", "0"), ("off/e/a", "0"), ("off/own/a", "0")]);
    v.p.forkfs("dirmaxv -s 9 .").current_dir(v.p.path("off/own")).ok();
    let v = v.mounted(&[]);
    v.forkfs("dirmaxv -s 9 on").ok();
    v.sh("for d in d e own; do printf 1 >off/$d/a; done; mv off/d on; mv ../project/off/e ../project/on
        printf 2 >on/d/a; printf 2 >on/e/a");
    assert_eq!([v.versions("on/d/a"), v.versions("on/e/a")], [["1", "2"]; 2]);
    assert_eq!(v.versions("off/own/a"), ["0", "1"]);
}

#[test]
#[ignore = "needs the module"]
fn limit_that_is_set_where_the_mount_is_not_seen_takes_effect() {
    let v = View::of(&[("a", "one")]);
    let script = r#"umount ../view; "$0" dirmaxv -s 7 ."#;
    v.p.program("unshare").args(["-m", "sh", "-ec", script]).arg(crate::project::binary()).ok();
    let limit = || v.p.program("python3").args(["-c", IOCTL, "../view"]).ok().text();
    eventually(|| limit() == "7\n");
}

#[test]
#[ignore = "needs the module"]
fn pages_and_locks_are_those_of_the_lower_file() {
    let v = View::of(&[("a", "12345")]);
    let script = r#"
import fcntl, mmap, os, struct, threading, time
def is_locked(lock):
    if not os.fork():
        try:
            lock(os.open("../project/a", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os._exit(1)
        os._exit(0)
    return os.wait()[1] != 0
def by_description(fd, _):
    fcntl.fcntl(fd, fcntl.F_OFD_SETLK, struct.pack("hhqqi", fcntl.F_WRLCK, 0, 0, 0, 0))

above, below = (mmap.mmap(os.open(path, os.O_RDWR), 5) for path in ("a", "../project/a"))
above[0], below[1] = b"ab"
assert above[:] == below[:] == b"ab345"
for lock in fcntl.lockf, fcntl.flock, by_description:
    fd = os.open("a", os.O_RDWR)
    lock(fd, fcntl.LOCK_EX)
    assert is_locked(lock)
    os.close(fd)
    assert not is_locked(lock)

# A lock that is granted after its descriptor was closed.
blocker, fd = os.open("a", os.O_RDWR), os.open("a", os.O_RDWR)
by_description(blocker, 0)
waiter = threading.Thread(target=fcntl.lockf, args=(fd, fcntl.LOCK_EX))
threading.excepthook = lambda _: None
waiter.start()
while not any("->" in line and f" {os.getpid()} " in line for line in open("/proc/locks")):
    time.sleep(0.01)
os.close(fd)
os.close(blocker)
waiter.join()
assert not is_locked(fcntl.lockf)
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
}

#[test]
#[ignore = "needs the module"]
fn flags_that_are_set_after_the_open_count() {
    let v = View::of(&[("a", "123")]);
    let script = r#"
import fcntl, mmap, os
fd = os.open("a", os.O_RDWR | os.O_APPEND)
os.write(fd, b"4")
fcntl.fcntl(fd, fcntl.F_SETFL, 0)
os.pwrite(fd, b"x", 0)
assert os.pread(fd, 9, 0) == b"x234"
fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
assert os.pwrite(fd, mmap.mmap(-1, 4096), 4096) == 4096
assert os.lseek(fd, 0, os.SEEK_END) == 8192
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
}

#[test]
#[ignore = "needs the module"]
fn file_that_is_deleted_below_gives_its_space_back() {
    let mut v = View::unmounted(&[]);
    let _disk = crate::mounts::Mount::new(&v.p, "-t tmpfs -o size=8m none", "disk");
    v.start(v.p.forkfs("mount disk ../view"));
    v.write("a", &"1".repeat(4 << 20));
    let free = || rustix::fs::statvfs(v.path("")).map(|it| it.f_bfree * it.f_frsize).unwrap();
    assert!(free() < 4 << 20);
    fs::remove_file(v.p.path("disk/a")).unwrap();
    eventually(|| free() > 6 << 20);
    v.unmount();
}

#[test]
#[ignore = "needs the module"]
fn set_id_bits_take_no_effect_even_without_nosuid() {
    let v = View::of(&[]);
    v.p.chmod("..", 0o755);
    v.sh("mount -o remount,suid ../view; chmod 755 .; cp /usr/local/bin/cat .; chmod 4755 cat; echo >secret; chmod 600 secret");
    v.shell("../project/cat secret").by_stranger(&[]).ok();
    v.shell("./cat secret").by_stranger(&[]).exits(1).says("Permission denied");
}

#[test]
#[ignore = "needs the module"]
fn others_set_id_file_cannot_be_linked_to() {
    let v = View::of(&[("plain", ""), ("set-id", "")]);
    v.p.chmod("..", 0o755);
    v.sh("chmod 777 .; chmod 666 plain; chmod 4666 set-id");
    v.shell("ln plain one").by_stranger(&[]).ok();
    v.shell("ln set-id two").by_stranger(&[]).exits(1).says("not permitted");
}

#[test]
#[ignore = "needs the module"]
fn file_that_becomes_append_only_below_stays_whole() {
    let v = View::of(&[("a", "123")]);
    let script = r#"
import contextlib, fcntl, os, struct
SETFLAGS, APPEND = 0x40086602, 0x20
below = os.open("../project/a", os.O_RDONLY)
usual, = struct.unpack("l", fcntl.ioctl(below, 0x80086601, bytes(8)))
for harm in (lambda: os.ftruncate(fd, 0), lambda: (fcntl.fcntl(fd, fcntl.F_SETFL, 0), os.pwrite(fd, b"x", 0))):
    fd = os.open("a", os.O_WRONLY | os.O_APPEND)
    fcntl.ioctl(below, SETFLAGS, struct.pack("l", usual | APPEND))
    with contextlib.suppress(PermissionError):
        harm()
    fcntl.ioctl(below, SETFLAGS, struct.pack("l", usual))
    assert os.pread(below, 3, 0) == b"123"
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
}

#[test]
#[ignore = "needs the module"]
fn splice_from_an_empty_pipe_holds_nobody_up() {
    let v = View::of(&[("a", "")]);
    let script = r#"
import os, signal, threading, time
signal.alarm(60)
source, sink = os.pipe()
waiter = threading.Thread(target=os.splice, args=(source, os.open("a", os.O_WRONLY), 2))
waiter.start()
while "pipe" not in open(f"/proc/self/task/{waiter.native_id}/stack").read():
    time.sleep(0.01)
os.rename("a", "b")
os.write(sink, b"ok")
waiter.join()
assert open("b").read() == "ok"
"#;
    v.p.program("python3").args(["-c", script]).current_dir(v.path("")).ok();
}
