//! A controller that dies, stops, or talks nonsense.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;

use forkfs::mount::MARK;
use nix::libc;
use nix::sys::signal::Signal;
use rustix::fs::XattrFlags;

use crate::stacked::projection::{PROVIDER, projected};
use crate::stacked::{View, errno, eventually};

const SOURCE: &[(&str, &str)] =
    &[("hydrated", "1"), ("edited", "2"), ("unread", "3"), ("unlisted/a", "4"), ("kept/a", "5")];

/// With files in each state, and versioning on in `kept`.
fn lived_in() -> View {
    let v = projected(SOURCE);
    v.forkfs("dirmaxv -s 9 kept").ok();
    v.sh("cat hydrated edited; printf full >full; printf 6 >kept/a");
    assert_eq!(v.states("hydrated"), "hydrated");
    v
}

fn check_without_answers(v: &View, refusal: i32) {
    assert_eq!([v.refusal("unread"), v.refusal("unlisted/a"), v.refusal("kept/a#0")], [refusal; 3]);
    assert_eq!(errno(fs::write(v.path("kept/a"), "lost")), refusal);
    assert_eq!(errno(fs::remove_file(v.path("kept/a"))), refusal);
    assert_eq!(errno(fs::rename(v.path("full"), v.path("kept/a"))), refusal);
    assert_eq!(errno(fs::remove_dir(v.path("unlisted"))), refusal);
    assert_eq!(v.sh("cat hydrated full kept/a"), "1full6");
    // None of this needs a version.
    assert_eq!(
        v.sh("printf ! >>edited; echo >kept/new; mv full moved; cat edited moved; rm moved"),
        "2!full"
    );
}

#[test]
#[ignore = "needs the module"]
fn without_its_controller_only_what_needs_it_fails_and_another_can_attach() {
    let mut v = lived_in();
    let mut held = File::options().append(true).open(v.path("kept/a")).unwrap();
    v.kill();
    check_without_answers(&v, libc::ENOTCONN);
    let v = v.mounted(&PROVIDER);
    held.write_all(b"7").unwrap();
    drop(held);
    assert_eq!(v.sh("printf 8 >kept/a; cat unread unlisted/a"), "34");
    assert_eq!(v.versions("kept/a"), ["5", "6", "67", "8"]);
    assert_eq!(v.states("edited"), "full");
}

#[test]
#[ignore = "needs the module"]
fn stopped_controller_holds_nobody_up_for_long_and_the_mount_can_go() {
    let mut v = lived_in();
    v.stop();
    check_without_answers(&v, libc::ETIMEDOUT);
    v.p.forkfs("unmount ../view").ok();
    assert_eq!(v.backend(), "none");
    v.resume();
    assert!(v.server.take().unwrap().wait().unwrap().success());
    assert_eq!(v.p.versions("kept/a"), ["5", "6"]);
}

#[test]
#[ignore = "needs the module"]
fn process_that_waits_for_an_upcall_can_be_killed_and_has_changed_nothing() {
    for script in ["exec rm a", "exec mv b a", "printf new >a"] {
        let mut v = View::unmounted(&[("a", "old"), ("b", "new")]);
        v.p.forkfs("dirmaxv -s 9 .").ok();
        v.start(v.mount(&[]).fault("commit.flush-content=stop"));
        let waiter = v.shell(script).spawn();
        let stopped = nix::sys::wait::WaitPidFlag::WSTOPPED;
        nix::sys::wait::waitid(nix::sys::wait::Id::Pid(v.controller()), stopped).unwrap();
        waiter.signal(Signal::SIGKILL);
        assert_eq!(waiter.wait().status.signal(), Some(libc::SIGKILL));
        v.resume();
        eventually(|| fs::metadata(v.path("a#0")).is_ok());
        v.write("a", "later");
        assert_eq!(v.versions("a"), ["old", "later"], "{script}");
    }
}

#[test]
#[ignore = "needs the module"]
fn limit_that_is_set_while_no_controller_answers_is_not_ignored() {
    let mut v = View::of(&[("a", "one")]);
    v.write("a", "two");
    v.kill();
    v.forkfs("dirmaxv -s 9 .").ok();
    assert_eq!(errno(fs::write(v.path("a"), "three")), libc::ENOTCONN);
}

#[test]
#[ignore = "needs the module"]
fn malformed_replies_fail_their_calls_and_nothing_else() {
    let mut v = View::versioned(9, &[("a", "one"), ("d/b", "")]);
    v.kill();
    let script = v.p.program("python3").args(["-c", include_str!("liar.py")]);
    script.current_dir(v.path("")).ok();
    let v = v.mounted(&[]);
    assert_eq!(v.sh("printf two >a; cat a#0"), "one");
}

#[test]
#[ignore = "needs the module"]
fn emptied_file_stays_empty_though_an_earlier_controller_left_its_directory_unmarked() {
    let mut v = projected(&[("d/a", "old")]);
    v.sh("ls");
    let (dir, mut mark) = (v.p.path("d"), [0; 256]);
    let length = rustix::fs::getxattr(&dir, MARK, &mut mark).unwrap();
    v.sh("ls -l d");
    v.kill();
    rustix::fs::setxattr(&dir, MARK, &mark[..length], XattrFlags::empty()).unwrap();
    let v = v.mounted(&PROVIDER);
    v.write("d/a", "");
    assert_eq!(v.sh("ls d; cat d/a"), "a\n");
}
