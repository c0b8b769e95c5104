//! Known stores: whose they are, how they are collected, and when they are forgotten.

use std::fs;

use crate::daemon::{Daemon, eventually};
use crate::project::{Project, STRANGER};

const OFTEN: &str = "gc_interval = '20ms'";

fn commit(daemon: &Daemon, p: &Project) {
    p.fork_with("a", "draft", "new\n");
    daemon.client(p, "commit draft").ok();
}

/// One that began after this call.
fn await_collection(daemon: &Daemon) {
    let before = daemon.counter("collections");
    eventually("it is collected", || daemon.counter("collections") > before + 2);
}

#[test]
fn collection_keeps_to_the_users_own_undo_window() {
    let (p, daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(OFTEN));
    let config = p.outside("home/.config/forkfs/config.toml");
    p.write(&config, "undo_window = '1d'");
    commit(&daemon, &p);
    await_collection(&daemon);
    assert_eq!(p.versions("a"), ["old\n", "new\n"]);

    p.write(&config, "undo_window = 0");
    await_collection(&daemon);
    assert_eq!(p.versions("a"), ["new\n"]);
    assert_eq!(daemon.counter("recoveries"), 0);
}

#[test]
fn a_deleted_store_is_forgotten_and_not_made_again() {
    let (p, mut daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
    commit(&daemon, &p);
    assert_eq!(daemon.status().stores, 1);
    fs::remove_dir_all(p.path(".forkfs")).unwrap();
    daemon.configure(OFTEN);
    daemon.restart();

    eventually("it is forgotten", || daemon.status().stores == 0);
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn a_store_that_has_become_someone_elses_is_left_alone_as_root() {
    needs!(Root);
    let (p, mut daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
    commit(&daemon, &p);
    p.write(".forkfs/config.toml", "undo_window = 0");
    p.give_all_away();
    let before = p.files_under(".");
    daemon.configure(OFTEN);
    daemon.restart();

    eventually("both chores fail", || daemon.counter("failed_chores") >= 2);
    assert_eq!(p.files_under("."), before);
}

#[test]
fn a_store_that_someone_else_could_swap_is_left_alone_as_root() {
    needs!(Root);
    let expose: [fn(&Project); 3] =
        [|p| p.give_away("."), |p| p.chmod("..", 0o757), |p| p.chmod(".", 0o775)];
    for expose in expose {
        let (p, mut daemon) = (Project::with(&[("a", "old\n")]), Daemon::start(""));
        commit(&daemon, &p);
        expose(&p);
        daemon.restart();

        eventually("the chore ends", || {
            daemon.counter("failed_chores") + daemon.counter("recoveries") == 1
        });
        assert_eq!(daemon.counter("recoveries"), 0);
    }
}

#[test]
fn a_store_that_someone_could_swap_by_an_acl_is_left_alone_as_root() {
    needs!(Root, Program("setfacl"));
    // The mask shows as the bits of the user's own group, which may write.
    for (entry, recoveries) in [("u:7:rwx", 0), ("g:7:rwx", 0), ("u:7:rx,g::rwx", 1)] {
        let p = Project::with(&[("a", "old\n")]);
        let mut daemon = Daemon::start(&format!("operations = [{STRANGER}]"));
        p.give_all_away();
        let forkfs = |arguments| daemon.client(&p, arguments).by_stranger(&[]);
        p.write(forkfs("fork a draft").ok().text().trim_end(), "new\n");
        forkfs("commit draft").ok();
        p.program("setfacl").args(["-m", entry, ".."]).ok();
        daemon.restart();

        eventually("the chore ends", || {
            daemon.counter("failed_chores") + daemon.counter("recoveries") == 1
        });
        assert_eq!(daemon.counter("recoveries"), recoveries, "{entry}");
    }
}

#[test]
fn recovery_has_only_the_rights_of_the_stores_user_as_root() {
    needs!(Root);
    let p = Project::with(&[("a", "old\n"), ("sub/b", "old\n")]);
    let mut daemon = Daemon::start(&format!("operations = [{STRANGER}]\nrecovery_delay = '1d'"));
    p.give_all_away();
    let forkfs = |arguments| daemon.client(&p, arguments).by_stranger(&[]);
    forkfs("fork a sub/b draft").ok().text().lines().for_each(|fork| p.write(fork, "new\n"));
    assert!(forkfs("commit draft").fault("commit.exchange:2=kill").run().was_killed());
    let (contents, dirs) = (|| ["a", "sub/b"].map(|base| p.read(base)), [".", "sub"]);
    let half = contents();
    assert_ne!(half[0], half[1]);

    dirs.iter().for_each(|dir| p.chmod(dir, 0o555));
    daemon.restart();
    eventually("recovery fails", || daemon.counter("failed_chores") == 1);
    assert_eq!(contents(), half);

    dirs.iter().for_each(|dir| p.chmod(dir, 0o755));
    daemon.restart();
    eventually("it is recovered", || daemon.counter("recoveries") == 1);
    assert_eq!(contents()[0], contents()[1]);
}
