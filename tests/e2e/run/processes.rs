//! Input, terminal, signals and status pass through, and nothing outlives a run.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use nix::pty::openpty;
use nix::sys::signal::Signal;

use super::{forks, project};
use crate::attended::{Attended, PAUSE, script};

#[test]
fn input_and_status_pass_through() {
    let p = project();
    assert_eq!(script(&p, "run -q", "cat; exit 42").stdin("typed").exits(42).text(), "typed");
    script(&p, "run", "kill -KILL $$").exits(137);
    p.forkfs("run -- no-such-program").exits(127).says("no-such-program");
    p.forkfs("run -- ./a").exits(126);
}

#[test]
fn status_survives_a_caller_that_ignores_its_children() {
    script(&project(), "run", "exit 9").under(["env", "--ignore-signal=CHLD"]).exits(9);
}

#[test]
fn command_starts_with_no_signal_blocked() {
    let mask = project().forkfs("run -- grep SigBlk /proc/self/status").ok().text();
    assert_eq!(mask, "SigBlk:\t0000000000000000\n");
}

#[test]
fn signal_to_forkfs_reaches_the_command() {
    let p = project();
    let text = "trap 'echo bye > a; exit 0' TERM; sleep 600 & echo ready; wait";
    let run = Attended::start(script(&p, "run --commit", text));
    run.signal(Signal::SIGTERM);
    assert!(run.wait().success());
    assert_eq!(p.read("a"), "bye\n");
}

#[test]
fn ctrl_c_ends_the_command_and_then_forkfs_and_keeps_the_fork() {
    let p = project();
    let pty = openpty(None, None).unwrap();
    let run =
        script(&p, "run --commit --name try", "test -t 0 && test -t 1 && echo ready && exec cat");
    let mut command = run.under(["env", "--default-signal=INT", "setsid", "--ctty"]).into_command();
    let end = || pty.slave.try_clone().unwrap();
    let mut child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
    drop((command, pty.slave));
    let mut terminal = File::from(pty.master);
    assert!(BufReader::new(&terminal).lines().any(|line| line.unwrap().contains("ready")));
    terminal.write_all(b"\x03").unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::SIGINT as i32));
    assert_eq!(forks(&p), ["try"]);
}

#[test]
fn daemon_that_the_command_left_is_ended() {
    let p = project();
    let pid = script(&p, "run", "setsid sh -c 'sleep 600 & echo $!'").ok().text();
    assert!(!Path::new("/proc").join(pid.trim()).exists());
}

#[test]
fn killing_forkfs_ends_the_command_and_frees_the_fork() {
    let p = project();
    let run = Attended::start(script(
        &p,
        "run --name try",
        &format!("echo new > a; sleep 600 & {PAUSE}"),
    ));
    run.signal(Signal::SIGKILL);
    assert_eq!(run.wait().signal(), Some(Signal::SIGKILL as i32));
    p.forkfs("commit try").ok();
    assert_eq!(p.read("a"), "new\n");
}
