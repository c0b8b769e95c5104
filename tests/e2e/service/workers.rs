//! `--service always`: who gets a worker, and what it may do.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::panic::AssertUnwindSafe;
use std::thread;

use forkfs_proto::{Command, Connection, Reason, Refusal, Request};
use nix::sys::signal::{Signal, kill};
use rustix::process::Uid;

use super::{status_field, worker_of};
use crate::daemon::{Daemon, eventually};
use crate::holder::Holder;
use crate::project::{Project, STRANGER, items};

const NO_CAPABILITIES: [&str; 1] = ["0000000000000000"];

fn enabling_stranger() -> Daemon {
    Daemon::start(&format!("operations = [{STRANGER}]"))
}

/// Nothing is asked first, as the command would.
fn assert_run_is_denied(mut client: Connection) {
    let null = File::open("/dev/null").unwrap();
    let error = client.ask(&Request::Run { command: Command::default() }, &[null.as_fd(); 4]);
    assert_eq!(Refusal::of(&error.unwrap_err()).unwrap().reason, Reason::Denied);
}

#[test]
fn a_worker_has_the_clients_directory_environment_umask_and_streams() {
    let (p, daemon) = (Project::with(&[("sub/a", "old\n")]), Daemon::start(""));
    let fork =
        daemon.forkfs(&p, "fork --files-from - draft").stdin("a\n").current_dir(p.path("sub"));
    p.write(fork.env("FORKFS_STORE", p.path(".forkfs")).ok().text().trim_end(), "new\n");
    daemon.forkfs(&p, "commit nothing").exits(5).says("no fork called nothing");
    let commit = daemon.forkfs(&p, "commit --files-from /dev/fd/7 draft").stdin("sub/a\n");
    commit.after_shell("exec 7<&0 </dev/null").ok();
    daemon.forkfs(&p, "set-mode force").after_shell("umask 027").ok();

    assert_eq!(p.read("sub/a"), "new\n");
    assert_eq!(p.stat(p.outside("home/.config/forkfs/config.toml")).mode() & 0o777, 0o640);
    assert_eq!(daemon.counter("commands"), 4);
}

#[test]
fn a_worker_gets_none_of_the_services_descriptors() {
    let (p, mut daemon) = (Project::with(&[("a", "")]), Daemon::prepare(""));
    let secret = daemon.path("secret");
    daemon.launch(daemon.command().after_shell(&format!("exec 9>'{}'", secret.display())));
    let fork = daemon.forkfs(&p, "fork a draft").stop_at("fork.record");
    for entry in fs::read_dir(format!("/proc/{}/fd", worker_of(&daemon))).unwrap() {
        let target = fs::read_link(entry.unwrap().path()).unwrap();
        assert!(!target.starts_with(daemon.path("")), "{target:?}");
    }
    fork.resume().exits(0);
}

#[test]
fn a_worker_has_the_clients_ids_and_groups_and_no_way_to_more_as_root() {
    needs!(Root);
    let (p, daemon) = (Project::with(&[("a", "")]), enabling_stranger());
    p.give_all_away();
    let fork = daemon.forkfs(&p, "fork a draft").by_stranger(&[7, 54_330]).stop_at("fork.record");
    let field = |label| status_field(worker_of(&daemon), label);

    assert_eq!([field("Uid:"), field("Gid:")].concat(), vec![STRANGER.to_string(); 8]);
    assert_eq!(field("Groups:"), ["7", "54330"]);
    assert_eq!([field("CapPrm:"), field("CapEff:"), field("CapAmb:")], [NO_CAPABILITIES; 3]);
    assert_eq!(field("NoNewPrivs:"), ["1"]);
    fork.resume().exits(0);
    assert_eq!(p.stat(".forkfs").uid(), STRANGER);
}

#[test]
fn root_without_capabilities_gets_none_back_as_root() {
    needs!(Root);
    let (p, daemon) = (Project::with(&[("a", ""), ("secret", "")]), Daemon::start(""));
    let fork = daemon.forkfs(&p, "fork a draft").unprivileged().stop_at("fork.record");
    assert_eq!(status_field(worker_of(&daemon), "CapPrm:"), NO_CAPABILITIES);
    fork.resume().exits(0);

    p.chmod("secret", 0);
    daemon.forkfs(&p, "fork secret draft").unprivileged().exits(1).says("Permission denied");
    daemon.forkfs(&p, "fork secret draft").ok();
}

#[test]
fn a_user_reads_and_changes_nothing_beyond_their_rights_as_root() {
    needs!(Root);
    let (p, daemon) = (Project::with(&[("own", "")]), enabling_stranger());
    p.give_all_away();
    p.write("secret", "");
    p.chmod("secret", 0o600);
    p.write("etc/a", "old\n");
    let forkfs = |arguments| daemon.forkfs(&p, arguments).by_stranger(&[]);

    forkfs("fork secret draft").exits(1).says("Permission denied");
    p.write(forkfs("fork etc/a draft").ok().text().trim_end(), "new\n");
    forkfs("commit draft").exits(1);
    assert_eq!(p.read("etc/a"), "old\n");
}

#[test]
fn a_user_who_is_not_enabled_gets_no_worker_as_root() {
    needs!(Root);
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    p.give_all_away();
    daemon.forkfs(&p, "fork a draft").by_stranger(&[]).exits(1).says("not among the `operations`");
    let connect = || {
        rustix::thread::set_thread_uid(Uid::from_raw(STRANGER)).unwrap();
        daemon.connect()
    };
    assert_run_is_denied(thread::scope(|scope| scope.spawn(connect).join().unwrap()));

    let client = |arguments| daemon.client(&p, arguments).by_stranger(&[]);
    p.write(client("fork a draft").ok().text().trim_end(), "new\n");
    client("commit draft").ok();
    assert_eq!((daemon.counter("commands"), daemon.status().stores), (0, 0));
}

#[test]
fn a_client_in_a_namespace_of_its_own_gets_no_worker_as_root() {
    needs!(Mounts);
    let (p, daemon) = (Project::new(), Daemon::start(""));
    for namespace in ["--mount", "--pid", "--map-root-user"] {
        let list = daemon.forkfs(&p, "list").under(["unshare", "--fork", namespace]);
        list.exits(1).says("a namespace that the service is not in");
    }
    assert_eq!(daemon.counter("commands"), 0);
}

#[test]
fn ctrl_c_ends_a_waiting_worker_and_its_client() {
    let (p, daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
    p.fork_with("a", "draft", "new\n");
    let _holder = Holder::reading(&p, "a");
    let commit = daemon.forkfs(&p, "commit draft --mode interactive --timeout 1h");
    let commit = commit.under(["env", "--default-signal=INT"]).spawn();
    eventually("the worker runs", || daemon.counter("commands") == 1);

    commit.signal(Signal::SIGINT);
    assert_eq!(commit.wait().status.signal(), Some(Signal::SIGINT as i32));
    daemon.await_idle();
    assert_eq!(p.read("a"), "old\n");
}

#[test]
fn a_second_ctrl_c_ends_the_client_of_a_stalled_service() {
    let (p, daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
    p.fork_with("a", "draft", "new\n");
    let _holder = Holder::reading(&p, "a");
    let commit = daemon.forkfs(&p, "commit draft --mode interactive --timeout 1h");
    let commit = commit.under(["env", "--default-signal=INT"]).spawn();
    eventually("the worker runs", || daemon.counter("commands") == 1);

    kill(daemon.pid(), Signal::SIGSTOP).unwrap();
    let ended = std::panic::catch_unwind(AssertUnwindSafe(|| {
        eventually("the client ends", || {
            commit.signal(Signal::SIGINT);
            status_field(commit.pid(), "State:")[0] == "Z"
        });
    }));
    // Stopped, it could not be cleared away after a failure either.
    kill(daemon.pid(), Signal::SIGCONT).unwrap();
    assert!(ended.is_ok());
    assert_eq!(commit.wait().status.signal(), Some(Signal::SIGINT as i32));
    // The first one still reaches the worker.
    daemon.await_idle();
}

#[test]
fn more_clients_than_workers_commit_at_once_and_none_is_starved() {
    let names: Vec<_> = (0..80).map(|number| format!("f{number}")).collect();
    let (p, daemon) = (Project::new(), Daemon::start(""));
    names.iter().for_each(|name| p.write(name, "old\n"));
    p.fork_all(&names, "draft").iter().for_each(|fork| p.write(fork, "new\n"));

    let commit = |name| daemon.forkfs(&p, &format!("commit {name} draft --no-sync")).spawn();
    for running in names.iter().map(commit).collect::<Vec<_>>() {
        running.wait().exits(0);
    }
    assert!(names.iter().all(|name| p.read(name) == "new\n"));
    assert_eq!(items(&p.forkfs("log -n 100").json(0)["commits"]).len(), names.len());
}
