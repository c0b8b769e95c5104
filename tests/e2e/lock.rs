//! `forkfs lock`: keeping commits, resets and discards away from a reader.

use nix::sys::signal::Signal;

use crate::attended::{Attended, PAUSE, script};
use crate::project::Project;

fn project() -> Project {
    let p = Project::with(&[("src/a", "old\n"), ("docs/b", "old\n")]);
    p.write(p.fork(".", "try").join("src/a"), "new\n");
    p
}

fn hold(p: &Project, path: &str) -> Attended {
    Attended::start(script(p, &format!("lock {path}"), PAUSE))
}

#[test]
fn commit_is_refused_until_the_last_holder_has_ended() {
    let p = project();
    for holder in [hold(&p, "."), hold(&p, "src"), hold(&p, "src")] {
        p.forkfs("commit try").exits(3).says("forkfs lock");
        assert_eq!(p.read("src/a"), "old\n");
        assert_eq!(holder.release(), Some(0));
    }
    p.forkfs("commit try").ok();
    assert_eq!(p.read("src/a"), "new\n");
}

#[test]
fn commit_elsewhere_and_forking_go_on() {
    let p = project();
    let _holder = hold(&p, "docs");
    p.fork(".", "other");
    p.forkfs("commit try").ok();
    assert_eq!(p.read("src/a"), "new\n");
}

#[test]
fn undo_is_refused_too() {
    let p = project();
    p.forkfs("commit try").ok();
    let _holder = hold(&p, "src");
    p.forkfs("undo").exits(3);
    assert_eq!(p.read("src/a"), "new\n");
}

#[test]
fn locked_fork_is_not_reset_or_discarded() {
    let p = project();
    let fork = p.forkfs("path try").ok().text();
    let _holder = hold(&p, &fork);
    p.forkfs("reset try").exits(3);
    p.forkfs("discard try").exits(3);
    assert_eq!(p.read(format!("{}/src/a", fork.trim_end())), "new\n");
}

#[test]
fn force_mode_goes_on_and_says_so() {
    let p = project();
    let _holder = hold(&p, ".");
    p.forkfs("commit try --mode force --timeout 0").ok().says("src/a was locked");
    assert_eq!(p.read("src/a"), "new\n");
}

#[test]
fn forced_reset_and_discard_say_that_they_pass_a_lock() {
    let p = project();
    let _holder = hold(&p, &p.forkfs("path try").ok().text());
    p.forkfs("reset try --force").ok().says("was locked");
    p.forkfs("discard try --force").ok().says("was locked");
}

#[test]
fn lock_ends_with_its_process() {
    let p = project();
    let holder = hold(&p, ".");
    holder.signal(Signal::SIGTERM);
    assert_eq!(holder.wait().code(), Some(143));
    drop(hold(&p, "."));
    p.forkfs("commit try").ok();
}

#[test]
fn streams_and_status_pass_through() {
    let p = Project::with(&[("a", "old\n")]);
    assert_eq!(script(&p, "lock a", "cat; exit 42").stdin("typed").exits(42).text(), "typed");
    let outcome = script(&p, "lock --json .", "echo said; exit 3").exits(3).says("said");
    assert_eq!(outcome.document()["status"], 3);
    p.forkfs("lock . -- no-such-program").exits(127);
    p.forkfs("lock missing -- true").exits(5);
    p.forkfs("lock .").exits(2);
}
