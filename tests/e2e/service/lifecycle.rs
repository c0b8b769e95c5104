//! Starting, asking and stopping.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use nix::sys::signal::{Signal, kill};
use serde_json::json;

use crate::daemon::{Daemon, NO_SOCKET, eventually};
use crate::project::Project;

#[test]
fn without_bpf_it_runs_and_says_why() {
    let (p, daemon) = (Project::new(), Daemon::start(""));
    daemon.await_idle();
    let status = daemon.client(&p, "daemon status").json(0);
    assert_eq!(status["pid"], daemon.pid().as_raw());
    assert_eq!(status["operations"], json!({ "available": true, "why_not": null }));
    assert_eq!([&status["watches"], &status["counters"]["commands"]], [0, 0]);
    assert!(status["clients"].as_u64() >= Some(1));
    for ability in ["holders", "gate"] {
        assert_eq!(status[ability]["available"], false);
        assert!(status[ability]["why_not"].as_str().unwrap().contains("switched off"));
    }
    let text = p.forkfs("daemon status --socket").arg(daemon.socket()).ok().text();
    assert!(text.contains("holders     no: BPF is switched off"), "{text}");
    assert!(daemon.log().contains("BPF is switched off"));
}

#[test]
fn with_no_service_status_and_always_say_so() {
    let p = Project::with(&[("a", "old\n")]);
    for command in
        ["daemon status", "fork a draft --service always", "lock a --service always -- true"]
    {
        let forkfs = p.forkfs_locally(command).env("FORKFS_SOCKET", NO_SOCKET);
        forkfs.exits(1).says("no service is running");
    }
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn a_second_service_is_refused_and_the_first_goes_on() {
    let (first, second) = (Daemon::start(""), Daemon::prepare(""));
    first.command().exits(1).says("a service is running there");
    fs::copy(first.path("config"), second.path("config")).unwrap();
    second.command().exits(1).says("another service is using it");
    assert_eq!(first.status().pid.cast_signed(), first.pid().as_raw());
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let mut daemon = Daemon::prepare("");
    fs::write(daemon.socket(), "precious").unwrap();
    daemon.command().exits(1).says("no socket");
    assert_eq!(fs::read(daemon.socket()).unwrap(), b"precious");

    fs::remove_file(daemon.socket()).unwrap();
    let _isolated = Project::new();
    let listener = UnixListener::bind(daemon.socket()).unwrap();
    daemon.command().exits(1).says("a service is running there");
    drop(listener);
    daemon.launch(daemon.command());
    daemon.restart();
    daemon.status();
}

#[test]
fn bad_settings_keep_it_from_starting() {
    let daemon = Daemon::prepare("gc_interval = 'soon'");
    daemon.command().exits(1).says("config: gc_interval").says("hint:");
    let error = daemon.command().json(1)["error"].take();
    assert!(error["message"].as_str().unwrap().contains("gc_interval"), "{error}");
    daemon.configure("");
    fs::create_dir(daemon.path("state")).unwrap();
    fs::set_permissions(daemon.path("state"), fs::Permissions::from_mode(0o777)).unwrap();
    daemon.command().exits(1).says("another user can write to it");
    assert!(!daemon.socket().exists());
}

#[test]
fn it_serves_a_passed_socket_and_leaves_it_in_place() {
    let (_isolated, mut daemon) = (Project::new(), Daemon::prepare(""));
    let listener = UnixListener::bind(daemon.socket()).unwrap();
    let mut early = daemon.connect();
    let activate =
        daemon.command().after_shell("exec 3<&0 </dev/null; export LISTEN_FDS=1 LISTEN_PID=$$");
    daemon.launch_command(activate.into_command().stdin(OwnedFd::from(listener)));

    assert_eq!(early.status().unwrap().pid.cast_signed(), daemon.pid().as_raw());
    assert!(daemon.end(Signal::SIGTERM).success());
    assert!(daemon.socket().exists());
}

#[test]
fn a_stop_lets_commands_finish_and_starts_no_more() {
    let (p, mut daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
    p.fork_with("a", "draft", "new\n");
    let commit = daemon.forkfs(&p, "commit draft").stop_at("commit.exchange");
    kill(daemon.pid(), Signal::SIGTERM).unwrap();
    eventually("it is stopping", || daemon.log().contains("stopping"));

    daemon.forkfs(&p, "list").exits(1).says("the service is stopping");
    commit.resume().exits(0);
    assert!(daemon.wait().success());
    assert_eq!(p.read("a"), "new\n");
    assert!(!daemon.socket().exists());
}
