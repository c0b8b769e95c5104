//! What the command knows of holders with the service. None of it comes from a scan, which a command
//! that is not on a terminal never makes.

use std::fs;

use serde_json::Value;

use crate::daemon::{Daemon, eventually};
use crate::holder::Holder;
use crate::project::{Project, items, notices, path_of};

/// One service for all, since loading its programs takes longer than any of them.
#[test]
#[ignore = "needs a guest"]
fn holders_are_known() {
    let daemon = super::daemon("");
    refusal_names_a_holder_from_before_the_fork(&daemon);
    tree_lists_its_holders_and_is_not_discarded_under_them(&daemon);
    forks_that_the_service_never_saw_have_their_holders_named(&daemon);
    file_that_cannot_be_leased_is_checked(&daemon);
    waiting_commit_sleeps_until_the_last_close(&daemon);
}

fn refusal(daemon: &Daemon, p: &Project, command: &str) -> Value {
    daemon.client(p, command).json(3)["error"].take()
}

fn refusal_names_a_holder_from_before_the_fork(daemon: &Daemon) {
    let p = Project::with(&[("a", "old")]);
    let holder = Holder::appending(&p, "a");
    p.write(daemon.client(&p, "fork a draft").ok().text().trim_end(), "new");
    let error = refusal(daemon, &p, "commit draft");
    let [named] = items(&error["holders"]) else { panic!("{error}") };
    assert_eq!((&named["pid"], &named["access"]), (&holder.pid().into(), &"write".into()));
    assert_eq!((&named["command"], path_of(&named["path"])), (&"sh".into(), p.path("a")));
    let unnamed = daemon.client(&p, "commit draft --service off").json(3);
    assert!(items(&unnamed["error"]["holders"]).is_empty());
}

fn tree_lists_its_holders_and_is_not_discarded_under_them(daemon: &Daemon) {
    let p = Project::with(&[("src/deep/a", "old")]);
    let fork = p.path(daemon.client(&p, "fork . try").ok().text().trim_end());
    let holder = Holder::reading(&p, fork.join("src/deep/a"));
    let listed = daemon.client(&p, "holders").arg(&fork).json(0);
    let [named] = items(&listed["holders"]) else { panic!("{listed}") };
    assert_eq!(named["pid"], holder.pid());
    assert_eq!(path_of(&named["path"]), fork.join("src/deep/a"));
    daemon.client(&p, "discard try").exits(3).says("has it open for reading: src/deep/a");
    drop(holder);
    daemon.client(&p, "discard try").ok();
}

fn forks_that_the_service_never_saw_have_their_holders_named(daemon: &Daemon) {
    let names = ["a", "b", "c", "d", "e", "f"];
    let p = Project::with(&names.map(|name| (name, "old")));
    let forks = daemon.client(&p, "fork a b c d e f draft --service off").ok().text();
    forks.lines().for_each(|fork| p.write(fork, "new"));
    let holders = names.map(|name| Holder::appending(&p, name));
    assert_eq!(items(&refusal(daemon, &p, "commit draft")["holders"]).len(), holders.len());

    let p = Project::with(&[("a", "old")]);
    let fork = p.path(daemon.client(&p, "fork . try --service off").ok().text().trim_end());
    let holder = Holder::reading(&p, fork.join("a"));
    assert_eq!(refusal(daemon, &p, "discard try")["holders"][0]["pid"], holder.pid());
}

fn file_that_cannot_be_leased_is_checked(daemon: &Daemon) {
    let p = Project::with(&[("a", "old")]);
    p.give_away("a");
    let forkfs = |arguments| {
        let without_leases = ["setpriv", "--bounding-set=-lease", "--inh-caps=-all"];
        daemon.client(&p, arguments).under(without_leases)
    };
    p.write(forkfs("fork a draft").ok().text().trim_end(), "new");
    let unchecked = forkfs("commit draft --dry-run --service off").json(0);
    assert_eq!(notices(&unchecked), ["holders_unchecked"]);
    let holder = Holder::appending(&p, "a");
    forkfs("commit draft").exits(3);
    drop(holder);
    daemon.client(&p, "holders a").ok();
    assert_eq!(notices(&forkfs("commit draft").json(0)), [""; 0]);
    assert_eq!(p.read("a"), "new");
}

fn waiting_commit_sleeps_until_the_last_close(daemon: &Daemon) {
    let p = Project::with(&[("a", "old")]);
    p.write(daemon.client(&p, "fork a draft").ok().text().trim_end(), "new");
    let holder = Holder::reading(&p, "a");
    refusal(daemon, &p, "commit draft");
    let waits = daemon.counter("waits");
    let commit = daemon.client(&p, "commit draft --mode interactive --timeout 10m").spawn();
    eventually("the commit waits in the service", || daemon.counter("waits") > waits);
    assert_eq!(fs::read_to_string(p.path("a")).unwrap(), "old");
    drop(holder);
    commit.wait().exits(0);
    assert_eq!(p.read("a"), "new");
}
