//! Versions of a database, and the ways back to them.

use super::*;
use crate::project::path_of;

/// A bank that had a log, and was then shrunk by a commit.
fn shrunk() -> Project {
    let p = bank_with_a_log();
    query(&p, &p.fork_tree(". try"), SHRINK);
    p.forkfs("commit try").ok();
    p
}

#[test]
fn version_is_a_whole_database() {
    needs!(Program("sqlite3"));
    let p = shrunk();
    let version = path_of(&p.forkfs("versions app.db").json(0)["versions"][0]["path"]);
    assert_eq!(peek(&p, &version, AUDIT), "ok\n10005\n");
}

#[test]
fn restore_over_a_log_keeps_its_rows_in_a_version() {
    needs!(Program("sqlite3"));
    let p = shrunk();
    drop(Client::depositing(&p, p.root(), 2, 1));
    p.forkfs("restore app.db 0").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
    p.forkfs("undo").ok();
    assert_eq!(audit(&p), "ok\n5006\n");
}

#[test]
fn restore_removes_the_log_of_a_database_that_was_deleted() {
    needs!(Program("sqlite3"));
    let p = shrunk();
    drop(Client::depositing(&p, p.root(), 2, 1));
    p.edit("", "rm app.db");
    p.forkfs("restore app.db 0").ok();
    assert_eq!(audit(&p), "ok\n10005\n");
}

#[test]
fn undo_is_not_held_up_by_a_reader_and_can_overwrite_a_writer() {
    needs!(Program("sqlite3"));
    let p = bank();
    drop(Client::depositing(&p, &p.fork_tree(". try"), 1, 5));
    p.forkfs("commit try").ok();
    assert_eq!(query(&p, p.root(), AUDIT), "ok\n10005\n");
    let undo = p.forkfs("undo").json(0)["id"].to_string();
    drop(Client::depositing(&p, p.root(), 2, 1));
    p.forkfs("undo").arg(&undo).exits(4);
    p.forkfs("undo --overwrite").arg(undo).ok();
    assert_eq!(audit(&p), "ok\n10005\n");
    p.forkfs("restore app.db 2").ok();
    assert_eq!(audit(&p), "ok\n10001\n");
}
