//! An `open` meets a commit that is held still between its last look and its exchange.

use std::fs;

use nix::sys::signal::Signal;

use crate::daemon::Daemon;
use crate::invocation::Running;
use crate::project::Project;
use crate::races::stopped::resume_during;

#[test]
#[ignore = "needs a guest"]
fn racing_open_reaches_the_file_that_has_the_name() {
    let mut daemon = super::daemon("");
    opener_is_sent_to_the_new_file(&daemon);
    opener_of_another_link_makes_the_commit_give_way(&daemon);
    opener_of_a_removed_file_makes_the_commit_give_way(&daemon);
    killed_client_blocks_nobody(&daemon);
    killed_service_blocks_nobody_and_loses_nothing(&mut daemon);
}

fn stopped(daemon: &Daemon, p: &Project) -> Running {
    p.write(daemon.client(p, "fork a draft").ok().text().trim_end(), "new\n");
    daemon.client(p, "commit draft").stop_at("commit.exchange")
}

fn opener_is_sent_to_the_new_file(daemon: &Daemon) {
    let p = Project::with(&[("a", "old\n")]);
    resume_during(stopped(daemon, &p), || p.append("a", "line\n")).0.exits(0);
    assert_eq!(p.versions("a"), ["old\n", "new\nline\n"]);
}

fn opener_of_another_link_makes_the_commit_give_way(daemon: &Daemon) {
    let p = Project::with(&[("a", "old\n")]);
    fs::hard_link(p.path("a"), p.path("link")).unwrap();
    resume_during(stopped(daemon, &p), || p.append("link", "line\n")).0.exits(3);
    assert_eq!(p.read("a"), "old\nline\n");
}

fn opener_of_a_removed_file_makes_the_commit_give_way(daemon: &Daemon) {
    let p = Project::with(&[("dir/a", "old\n")]);
    let fork = daemon.client(&p, "fork dir draft").ok().text();
    fs::remove_file(p.path(fork.trim_end()).join("a")).unwrap();
    let commit = daemon.client(&p, "commit draft").stop_at("commit.exchange");
    resume_during(commit, || p.append("dir/a", "line\n")).0.exits(3);
    assert_eq!(p.read("dir/a"), "old\nline\n");
}

fn killed_client_blocks_nobody(daemon: &Daemon) {
    let p = Project::with(&[("a", "old\n")]);
    drop(stopped(daemon, &p));
    p.append("a", "line\n");
    daemon.await_idle();
    p.forkfs("check").ok();
    assert_eq!(p.read("a"), "old\nline\n");
}

fn killed_service_blocks_nobody_and_loses_nothing(daemon: &mut Daemon) {
    let p = Project::with(&[("a", "old\n")]);
    let commit = stopped(daemon, &p);
    daemon.end(Signal::SIGKILL);
    resume_during(commit, || p.append("a", "line\n")).0.exits(3);
    assert_eq!(p.read("a"), "old\nline\n");
}
