//! SQLite databases in WAL mode, whose files make sense only together.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use crate::project::Project;

/// Moves money between two distant pages for ever, with frequent checkpoints. A copy that mixes
/// two instants has a wrong total.
const TRANSFERS: &str = "
import itertools, sqlite3
db = sqlite3.connect('app.db', isolation_level=None)
db.executescript('PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 20')
for n in itertools.count():
    db.executescript(f'''BEGIN;
        UPDATE account SET balance = balance - 1 WHERE id = {1 + n % 500};
        UPDATE account SET balance = balance + 1, note = randomblob({n % 3000})
            WHERE id = {1000 - n % 499};
        COMMIT''')
    if n == 100:
        print('ready', flush=True)
";

const ACCOUNTS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance, note);
    INSERT INTO account SELECT value, 10, randomblob(1000) FROM generate_series(1, 1000)";

const AUDIT: &str = "PRAGMA integrity_check; SELECT sum(balance) FROM account";

/// A process with the database open. Dropping it kills it, which leaves the log behind.
struct Client(Child);

impl Client {
    fn start(p: &Project, directory: &Path, program: &[&str], input: &str) -> Self {
        let invocation = p.program(program[0]).args(&program[1..]).current_dir(directory);
        let mut command = invocation.into_command();
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut client = Self(child.unwrap());
        client.0.stdin.as_mut().unwrap().write_all(input.as_bytes()).unwrap();
        let line = BufReader::new(client.0.stdout.as_mut().unwrap()).lines().next();
        assert_eq!(line.unwrap().unwrap(), "ready");
        client
    }

    /// Adds to one balance, in the log only.
    fn depositing(p: &Project, directory: &Path, id: u32, sum: u32) -> Self {
        let update = format!("UPDATE account SET balance = balance + {sum} WHERE id = {id}");
        Self::start(p, directory, &["sqlite3", "app.db"], &format!("{update}; SELECT 'ready';\n"))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn bank() -> Project {
    let p = Project::with(&[("other", "old\n")]);
    query(&p, p.root(), ACCOUNTS);
    p
}

fn query(p: &Project, directory: &Path, sql: &str) -> String {
    p.program("sqlite3").args(["app.db", sql]).current_dir(directory).ok().text()
}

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
