//! Databases in the forks of trees.

use super::*;

#[test]
fn database_that_is_being_written_is_whole_in_the_fork() {
    needs!(Program("sqlite3"), Program("python3"));
    let p = bank();
    let mut writer = Client::start(&p, p.root(), &["python3", "-c", TRANSFERS], "");
    for round in 0..6 {
        let fork = p.fork_tree(&format!(". try{round}"));
        assert_eq!(query(&p, &fork, AUDIT), "ok\n10000\n");
    }
    assert!(writer.0.try_wait().unwrap().is_none(), "the fork made the writer fail");
}

#[test]
fn fork_has_what_is_only_in_the_log_and_commits_around_the_open_database() {
    needs!(Program("sqlite3"));
    let p = bank();
    let _client = Client::depositing(&p, p.root(), 1, 5);
    assert_eq!(query(&p, &p.fork_tree(". reader"), AUDIT), "ok\n10005\n");
    p.fork_edited(". try", "echo new >other");
    query(&p, p.root(), "UPDATE account SET balance = 11 WHERE id = 2");
    assert_eq!(p.relative(&p.forkfs("commit try").json(0)["committed"]), ["other"]);
    assert_eq!(query(&p, p.root(), AUDIT), "ok\n10006\n");
}

#[test]
fn log_from_one_side_never_meets_the_database_from_the_other() {
    needs!(Program("sqlite3"));
    for log_is_in_fork in [true, false] {
        let p = bank();
        let fork = p.fork_tree(". try");
        let (logged, direct) = if log_is_in_fork { (&*fork, p.root()) } else { (p.root(), &*fork) };
        drop(Client::depositing(&p, logged, 1, 5));
        query(&p, direct, "DELETE FROM account WHERE id <= 500; VACUUM");
        p.forkfs("commit try").exits(4).says("app.db");
        p.forkfs("commit try --overwrite").ok();
        let expected = if log_is_in_fork { "ok\n10005\n" } else { "ok\n5000\n" };
        assert_eq!(query(&p, p.root(), AUDIT), expected);
    }
}

#[test]
fn undo_does_not_put_an_old_database_under_a_new_log() {
    needs!(Program("sqlite3"));
    let p = bank();
    query(&p, &p.fork_tree(". try"), "DELETE FROM account WHERE id <= 500; VACUUM");
    p.forkfs("commit try").ok();
    drop(Client::depositing(&p, p.root(), 900, 5));
    p.forkfs("undo").exits(4).says("app.db-wal");
    assert_eq!(query(&p, p.root(), AUDIT), "ok\n5005\n");
}

#[test]
fn only_takes_a_database_with_its_log() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork_edited(". try", "echo new >other");
    query(&p, &fork, "UPDATE account SET balance = 11 WHERE id = 900");
    drop(Client::depositing(&p, &fork, 1, 5));
    p.forkfs("commit try --only app.* --only !app.db").ok().says("--only matches nothing");
    p.forkfs("commit try --only app.db").ok();
    assert_eq!(query(&p, p.root(), AUDIT), "ok\n10006\n");
    assert_eq!(p.read("other"), "old\n");
}

#[test]
fn skip_busy_leaves_a_database_with_its_log() {
    needs!(Program("sqlite3"));
    let p = bank();
    let fork = p.fork_edited(". try", "echo new >other");
    drop(Client::depositing(&p, &fork, 1, 5));
    let _holder = crate::holder::Holder::reading(&p, "app.db");
    p.forkfs("commit try --skip-busy").exits(3);
    assert!(!p.path("app.db-wal").exists());
    assert_eq!(p.read("other"), "new\n");
}

#[test]
fn database_that_the_fork_only_read_is_no_change() {
    needs!(Program("sqlite3"));
    for method in ["auto", "copy"] {
        let p = bank_with_a_log();
        let fork = p.fork_edited(&format!(". try --method {method}"), "echo new >other");
        let _server = Client::depositing(&p, p.root(), 2, 1);
        assert_eq!(query(&p, &fork, AUDIT), "ok\n10005\n");
        assert_eq!(p.forkfs("diff try --name-status").ok().text(), "M\tother\n");
        assert_eq!(p.relative(&p.forkfs("commit try").json(0)["committed"]), ["other"]);
        assert_eq!(audit(&p), "ok\n10006\n");
    }
}

#[test]
fn database_that_the_base_only_read_is_no_conflict() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    let fork = p.fork_tree(". try");
    query(&p, p.root(), AUDIT);
    drop(Client::depositing(&p, &fork, 2, 1));
    assert_eq!(p.relative(&p.forkfs("commit try").json(0)["committed"]), ["app.db"]);
    assert_eq!(audit(&p), "ok\n10006\n");
}

#[test]
fn kept_fork_goes_on_from_the_content_that_it_committed() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    let fork = p.fork_tree(". try");
    for sum in [10006, 10007] {
        drop(Client::depositing(&p, &fork, 2, 1));
        p.forkfs("commit try --keep").ok();
        assert_eq!(audit(&p), format!("ok\n{sum}\n"));
        assert_eq!(p.forkfs("diff try").ok().text(), "");
    }
    query(&p, &fork, AUDIT);
    assert!(p.forkfs("commit try").json(0)["id"].is_null());
}

#[test]
fn deleted_database_takes_the_companions_of_the_base_along_and_comes_back_whole() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    p.fork_edited(". try", "rm app.db");
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", "ls"), "other\n");
    p.forkfs("undo").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
}

#[test]
fn moved_database_keeps_its_log() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    p.fork_edited(". try", "mkdir data; mv app.db* data");
    p.forkfs("commit try").ok();
    assert_eq!(peek(&p, Path::new("data/app.db"), AUDIT), "ok\n10005\n");
}

#[test]
fn database_that_is_set_aside_is_restored_with_its_log() {
    needs!(Program("sqlite3"), Program("git"));
    let p = bank();
    p.edit("", "git init -q; echo data >.gitignore; mkdir data; mv app.db data");
    let fork = p.fork_tree(". try");
    drop(Client::depositing(&p, &fork.join("data"), 1, 5));
    query(&p, &p.path("data"), SHRINK);
    p.forkfs("commit try").ok().says("ignored");
    p.forkfs("restore data/app.db 0").ok();
    assert_eq!(query(&p, &p.path("data"), AUDIT), "ok\n10005\n");
}

#[test]
fn database_that_a_kept_fork_made_can_be_committed_again() {
    needs!(Program("sqlite3"));
    let p = Project::with(&[("other", "old\n")]);
    let fork = p.fork_tree(". try");
    query(&p, &fork, ACCOUNTS);
    for sum in [10001, 10002, 10003] {
        drop(Client::depositing(&p, &fork, 2, 1));
        p.forkfs("commit try --keep").ok();
        assert_eq!(audit(&p), format!("ok\n{sum}\n"));
    }
}

#[test]
fn rollback_leaves_a_database_that_a_server_has_used_since_the_crash() {
    needs!(Program("sqlite3"));
    for (flags, server_lives) in [("", false), ("", true), ("--in-place", false)] {
        let p = bank_with_a_log();
        query(&p, &p.fork_edited(". try", "echo new >other"), SHRINK);
        let commit = p.forkfs(&format!("commit try {flags}")).fault("commit.exchanged:1=kill");
        assert!(commit.run().was_killed());
        let server = Some(Client::depositing(&p, p.root(), 2, 1)).filter(|_| server_lives);
        p.forkfs("recover").ok().says("is left as it is");
        drop(server);
        assert_eq!(audit(&p), "ok\n5006\n");
        p.forkfs("restore app.db 0").ok();
        assert_eq!(audit(&p), "ok\n10005\n");
    }
}

#[test]
fn exclusion_takes_a_database_with_its_companions_or_not_at_all() {
    needs!(Program("sqlite3"));
    let p = bank_with_a_log();
    assert_eq!(p.edit(p.fork_tree(". none --exclude *.db"), "ls"), "other\n");
    assert_eq!(query(&p, &p.fork_tree(". all --exclude *-wal"), AUDIT), "ok\n10005\n");
}

#[test]
fn only_goes_by_content_and_not_by_the_name_of_a_companion() {
    let p = Project::made_by("echo old >work");
    p.fork_edited(". try", "echo new | tee work >work-journal");
    assert_eq!(p.relative(&p.forkfs("commit try --only /work").json(0)["committed"]), ["work"]);
}

#[test]
fn database_in_an_ignored_directory_goes_with_the_code_both_ways() {
    needs!(Program("sqlite3"), Program("git"));
    let p = bank();
    p.edit("", "git init -q; echo data >.gitignore; mkdir data; mv app.db data");
    query(&p, &p.fork_edited(". try", "echo new >other").join("data"), SHRINK);
    p.write("data/server.log", "started\n");
    p.forkfs("commit try").ok();
    assert_eq!(query(&p, &p.path("data"), AUDIT), "ok\n5000\n");
    let server = crate::holder::Holder::reading(&p, "data/app.db");
    p.forkfs("undo").exits(3);
    drop(server);
    p.forkfs("undo").ok();
    assert_eq!(query(&p, &p.path("data"), AUDIT), "ok\n10000\n");
}
