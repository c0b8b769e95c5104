//! SQLite databases, which appear as dumps.

use super::{holds, project, shell};

const SCHEMA: &str = r#"
    PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name, password_hash, apiKey TEXT UNIQUE NOT NULL, ssn);
    INSERT INTO users VALUES (1, 'ann', 'hunter2', 'hunter2a', 'id-1'), (2, 'bob', NULL, 'hunter2b', 'id-2');
    CREATE TABLE options (option_name, option_value);
    INSERT INTO options VALUES ('title', 'Blog'), ('auth_salt', 'hunter2'), ('mail', '{"pass": "hunter2"}');
    INSERT INTO options VALUES ('stripe_key', 'hunter2'), ('env', 'export AWS_KEY=hunter2');
    INSERT INTO options VALUES ('ini', 'password' || char(9) || '= hunter2'), ('xml', '<pwd>hunter2</pwd>');
    CREATE TABLE "o""dd'; --" (x, y AS (1));
    INSERT INTO "o""dd'; --" VALUES ('it''s' || char(10)), (char(13, 0)), (x'00ff'), (0.1), (-9e999), (NULL);
    CREATE TABLE pairs (x, y); INSERT INTO pairs VALUES ('secret-hunter2', 'api_key');
    CREATE TRIGGER twice AFTER INSERT ON options BEGIN DELETE FROM users; END;
    CREATE VIRTUAL TABLE search USING fts5(body); INSERT INTO search VALUES ('hunter2');
"#;

#[test]
fn dump_loads_and_has_everything_but_credentials() {
    needs!(Program("sqlite3"));
    let script = r#"
        configure 'databases = ["d/app.db"]'; echo '*.db' >"$P/.gitignore"
        sqlite3 "$P/d/app.db" "$SCHEMA"; clone; is 'app.db b' ls "$P/d"
        is '.gitignore a d/app.db.sql d/b' git ls-files; is 0 kept hunter2
        sqlite3 -bail ../copy <d/app.db.sql
        is 'ann|id-1 bob|id-2 Blog' sqlite3 ../copy "SELECT name, ssn FROM users; SELECT option_value FROM options LIMIT 1"
        odd="SELECT typeof(x), hex(x) FROM \"o\"\"dd'; --\""; is "$(sqlite3 "$P/d/app.db" "$odd" | xargs)" sqlite3 ../copy "$odd"
        git pull -q; is 1 git rev-list --count HEAD
        configure 'databases = ["d/app.db"]' 'redact = ["SSN"]'; git fetch -q; is 0 kept id-1"#;
    shell(&project(), script).env("SCHEMA", SCHEMA).ok();
}

#[test]
fn dump_and_database_are_read_only_to_a_push() {
    needs!(Program("sqlite3"));
    holds(
        r#"
        configure 'databases = ["app.db"]'; sqlite3 "$P/app.db" 'PRAGMA synchronous = OFF; CREATE TABLE t (x)'; clone
        for file in app.db.sql app.db app.db-wal; do
            save $file pushed; refused "($file is" git push; git reset -q --hard HEAD~
        done
        git rm -q app.db.sql; git commit -qm gone; refused read-only git push; git reset -q --hard HEAD~
        sqlite3 "$P/app.db" 'PRAGMA synchronous = OFF; INSERT INTO t VALUES (7)'; save a new; git push -qf
        is '.forkfs a app.db d' ls -A "$P"; git pull -q; grep -q 'VALUES(7)' app.db.sql
        mv "$P/app.db" "$P/real"; ln -s real "$P/app.db"; refused 'is a symlink' git fetch"#,
    );
}

#[test]
fn dump_is_of_one_instant_while_a_writer_goes_on() {
    needs!(Program("sqlite3"));
    holds(
        r#"
        configure 'databases = ["app.db"]'
        sqlite3 "$P/app.db" "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE t (id INTEGER PRIMARY KEY, n, pad);
            INSERT INTO t SELECT value, 10, printf('%500d', 0) FROM generate_series(1, 200)"
        mkfifo ready
        { echo ".timeout 60000
            PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 20; UPDATE t SET n = n + 1;" | sed 's/^ *//'
          echo '.shell echo >ready'
          yes 'BEGIN; UPDATE t SET n = n - 1 WHERE id = 1; UPDATE t SET n = n + 1 WHERE id = 200; COMMIT;'
        } | sqlite3 "$P/app.db" >/dev/null &
        trap 'kill $!; wait' EXIT; read -r _ <ready; clone
        for _ in 1 2 3; do
            git pull -q; is 'a app.db.sql d/b' git ls-files
            is 2200 sqlite3 :memory: '.read app.db.sql' 'SELECT sum(n) FROM t'
        done"#,
    );
}
