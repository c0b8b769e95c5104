//! SQLite databases, whose files make sense only together. SQLite itself says what they hold.

mod files;
mod history;
mod logs;
mod trees;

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

/// The same on a copy, since opening a database changes its files.
fn peek(p: &Project, database: &Path, sql: &str) -> String {
    let copy = p.outside("peek");
    let script = r#"rm -rf "$2"; mkdir "$2"
        for suffix in "" -wal -journal; do [ ! -e "$1$suffix" ] || cp "$1$suffix" "$2/app.db$suffix"; done"#;
    p.program("sh").args(["-ec", script, "sh"]).arg(p.path(database)).arg(&copy).ok();
    query(p, &copy, sql)
}

fn audit(p: &Project) -> String {
    peek(p, Path::new("app.db"), AUDIT)
}

/// A bank whose server was killed with a deposit of 5 in its log.
fn bank_with_a_log() -> Project {
    let p = bank();
    drop(Client::depositing(&p, p.root(), 1, 5));
    assert!(p.stat("app.db-wal").len() > 0);
    p
}

const SHRINK: &str = "DELETE FROM account WHERE id > 500; VACUUM";
