//! forkfs applies a log as SQLite does, to the byte.

use super::*;

/// Works at random on a database of a random kind, and dies in a transaction that has spilled.
const CRASH: &str = "
import os, random, sqlite3, sys
random.seed(int(sys.argv[1]))
db = sqlite3.connect('app.db', isolation_level=None)
def run(*choices): db.execute(random.choice(choices)).fetchall()
run(*(f'PRAGMA page_size = {size}' for size in (512, 4096, 65536)))
run('PRAGMA auto_vacuum = NONE', 'PRAGMA auto_vacuum = FULL')
run(*(f'PRAGMA journal_mode = {mode}' for mode in ('WAL', 'WAL', 'DELETE', 'PERSIST')))
run('PRAGMA synchronous = OFF', 'PRAGMA synchronous = NORMAL')
run('PRAGMA cache_size = 2')
run('CREATE TABLE t (x)')
def edit():
    run(f'INSERT INTO t SELECT zeroblob({random.randrange(90000)}) || 1 FROM (VALUES (1), (2), (3))',
        f'INSERT INTO t VALUES (printf(\"%.{random.randrange(300000)}c\", \"x\"))',
        f'DELETE FROM t WHERE rowid % 3 = {random.randrange(3)}',
        'UPDATE t SET x = rowid || x')
for _ in range(12):
    edit()
    run('SELECT 1', 'SELECT 1', 'SELECT 1', 'VACUUM', 'PRAGMA wal_checkpoint')
run('BEGIN')
for _ in range(5): edit()
for log in ('app.db-wal', 'app.db-journal'):
    if os.path.exists(log) and random.random() < 0.3:
        with open(log, 'ab') as file: file.write(random.randbytes(70000))
os._exit(0)
";

#[test]
fn fork_of_a_crashed_database_is_what_sqlite_recovers() {
    needs!(Program("sqlite3"), Program("python3"));
    let mut differed = 0;
    for seed in 0..16 {
        let p = Project::new();
        p.program("python3").args(["-c", CRASH, &seed.to_string()]).ok();
        let (fork, file) = (p.bytes(p.fork_tree("app.db try")), p.bytes("app.db"));
        assert_eq!(query(&p, p.root(), "PRAGMA integrity_check"), "ok\n", "seed {seed}");
        assert!(fork == p.bytes("app.db"), "seed {seed}");
        differed += usize::from(fork != file);
    }
    assert!(differed >= 8, "only {differed} of the logs had anything in them");
}

#[test]
fn writer_who_comes_during_the_copy_of_an_unopened_database_does_not_tear_it() {
    needs!(Program("sqlite3"));
    for base in ["app.db", ". --method copy"] {
        let p = bank();
        std::fs::remove_file(p.path("other")).unwrap();
        // It stops with the database's size known, and no `-shm` to lock.
        let fork = p.forkfs(&format!("fork --json {base} try")).stop_at("fork.copy");
        let grow = "INSERT INTO account SELECT id + 1000, 10, note FROM account";
        query(&p, p.root(), &format!("{grow}; PRAGMA wal_checkpoint(TRUNCATE)"));
        query(&p, p.root(), "UPDATE account SET balance = 11 WHERE id = 1");
        let path = crate::project::path_of(&fork.resume().exits(0).document()["forks"][0]["path"]);
        let database = if path.is_dir() { path.join("app.db") } else { path };
        assert_eq!(peek(&p, &database, AUDIT), "ok\n20001\n", "{base}");
    }
}
