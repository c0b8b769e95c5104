//! A database that is forked as a file.

use super::*;
use crate::holder::Holder;

#[test]
fn fork_has_the_rows_of_the_log_and_its_commit_leaves_no_old_log() {
    needs!(Program("sqlite3"));
    for flags in ["", "--in-place", "--keep", "--merge"] {
        let p = bank_with_a_log();
        let fork = p.fork("app.db", "try");
        let beside = fork.parent().unwrap();
        assert_eq!(query(&p, beside, AUDIT), "ok\n10005\n");
        query(&p, beside, SHRINK);
        p.forkfs(&format!("commit try {flags}")).ok();
        assert_eq!(audit(&p), "ok\n5005\n", "{flags}");
        assert!(p.late_versions().is_empty());
    }
}

#[test]
fn rows_in_the_log_of_the_fork_are_committed() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork("app.db", "try");
    drop(Client::depositing(&p, fork.parent().unwrap(), 1, 5));
    assert_eq!(p.forkfs("list").json(0)["forks"][0]["changes"]["modified"], 1);
    assert_eq!(p.relative(&p.forkfs("commit try --dry-run").json(0)["committed"]), ["app.db"]);
    p.forkfs("commit try").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
}

#[test]
fn rows_in_the_log_of_the_base_are_a_conflict() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork("app.db", "try");
    query(&p, fork.parent().unwrap(), SHRINK);
    drop(Client::depositing(&p, p.root(), 1, 5));
    assert_eq!(p.forkfs("list").json(0)["forks"][0]["base_changed"], true);
    p.forkfs("commit try --merge").exits(4);
    assert_eq!(audit(&p), "ok\n10005\n");
    p.forkfs("commit try --overwrite").ok();
    assert_eq!(audit(&p), "ok\n5000\n");
    p.forkfs("undo").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
}

#[test]
fn log_that_comes_after_the_plan_is_a_conflict() {
    needs!(Program("sqlite3"));
    let p = bank();
    query(&p, p.fork("app.db", "try").parent().unwrap(), SHRINK);
    let commit = p.forkfs("commit try").stop_at("commit.intent");
    drop(Client::depositing(&p, p.root(), 900, 5));
    commit.resume().exits(4);
    assert_eq!(audit(&p), "ok\n10005\n");
}

#[test]
fn database_is_old_or_new_after_a_crash_even_before_recovery() {
    needs!(Program("sqlite3"));
    let steps = ["stage:1", "stage:2", "stage:3", "intent", "exchange", "exchanged", "finish"];
    for step in steps {
        let p = bank_with_a_log();
        query(&p, p.fork("app.db", "try").parent().unwrap(), SHRINK);
        let outcome = p.forkfs("commit try").fault(&format!("commit.{step}=kill")).run();
        assert!(outcome.was_killed(), "{step}: {outcome}");
        let before_recovery = audit(&p);
        assert!(["ok\n10005\n", "ok\n5005\n"].contains(&&*before_recovery), "{step}");
        p.forkfs("recover").ok();
        assert_eq!(audit(&p), before_recovery, "{step}");
    }
}

#[test]
fn companions_stand_for_their_database() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    let forks = p.fork_all(&["app.db-shm", "app.db", "app.db-wal"], "try");
    assert!(forks.len() == 1 && forks[0].ends_with("app.db"), "{forks:?}");
    query(&p, forks[0].parent().unwrap(), SHRINK);
    p.forkfs("commit app.db-wal app.db try").ok();
    assert_eq!(audit(&p), "ok\n5005\n");
}

#[test]
fn reset_leaves_no_log_beside_the_fresh_fork() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork("app.db", "try");
    drop(Client::depositing(&p, fork.parent().unwrap(), 900, 5));
    query(&p, p.root(), SHRINK);
    p.forkfs("reset try").ok();
    assert_eq!(peek(&p, &fork, AUDIT), "ok\n5000\n");
}

#[test]
fn forced_commit_takes_the_log_away_with_the_database() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    query(&p, p.fork("app.db", "try").parent().unwrap(), SHRINK);
    let holder = Holder::reading(&p, "app.db");
    p.forkfs("commit try --mode force --timeout 0").ok();
    drop(holder);
    assert_eq!(audit(&p), "ok\n5005\n");
    p.forkfs("purge app.db-wal -k 0").exits(1).says("purge that version of the database");
    p.forkfs("restore app.db-wal 0").exits(1).says("restore the database");
    p.forkfs("restore app.db 0").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
    p.forkfs("purge app.db -k 1").ok();
    assert_eq!(
        crate::project::items(&p.forkfs("versions app.db-wal").json(0)["versions"]).len(),
        1
    );
}

#[test]
fn fork_of_a_database_that_is_being_written_is_whole() {
    needs!(Program("sqlite3"), Program("python3"));
    for journal_mode in ["WAL", "DELETE"] {
        let p = bank();
        query(&p, p.root(), &format!("PRAGMA journal_mode = {journal_mode}"));
        let _writer = Client::start(&p, p.root(), &["python3", "-c", TRANSFERS], "");
        for round in 0..6 {
            let fork = p.fork("app.db", &format!("try{round}"));
            assert_eq!(peek(&p, &fork, AUDIT), "ok\n10000\n");
        }
    }
}

#[test]
fn file_that_only_has_the_name_of_a_companion_is_an_ordinary_file() {
    needs!(Program("sqlite3"));
    for base in ["app.db app.db-wal", "."] {
        let p = bank();
        let fork = p.fork_tree(&format!("{} first", base.split(' ').next().unwrap()));
        query(&p, if fork.is_dir() { &fork } else { fork.parent().unwrap() }, SHRINK);
        p.write("app.db-wal", "my notes\n");
        p.forkfs("commit first").ok();
        let fork = p.fork_tree(&format!("{base} second"));
        p.append(
            if fork.is_dir() { &fork } else { fork.parent().unwrap() }.join("app.db-wal"),
            "more\n",
        );
        p.forkfs("commit second").ok();
        assert_eq!(p.read("app.db-wal"), "my notes\nmore\n");
    }
}

#[test]
fn fork_that_gains_a_log_during_its_commit_stays() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork("app.db", "try");
    query(&p, fork.parent().unwrap(), SHRINK);
    let commit = p.forkfs("commit try").stop_at("commit.flush-dirs");
    drop(Client::depositing(&p, fork.parent().unwrap(), 1, 5));
    commit.resume().exits(0).says("stays");
    p.forkfs("commit try").ok();
    assert_eq!(audit(&p), "ok\n5005\n");
}

#[test]
fn reset_drops_the_log_of_a_database_that_was_made_in_the_fork() {
    needs!(Program("sqlite3"));
    let p = Project::with(&[("app.db", "")]);
    let fork = p.fork("app.db", "try");
    query(&p, fork.parent().unwrap(), ACCOUNTS);
    drop(Client::depositing(&p, fork.parent().unwrap(), 900, 5));
    query(&p, p.root(), &format!("{ACCOUNTS}; {SHRINK}"));
    p.forkfs("reset try").ok();
    assert_eq!(peek(&p, &fork, AUDIT), "ok\n5000\n");
}
