//! Real programs, with versioning on.

use super::View;

#[test]
fn each_save_of_an_editor_is_one_version_and_its_draft_none() {
    needs!(Fuse, Program("vim"));
    let v = View::versioned(20, &[("a", "0\n")]);
    let vim = |settings| {
        format!("vim -Nu NONE -i NONE -nes -c 'set {settings}' -c 'exe \"normal \\<C-A>\"' -c wq a")
    };
    v.sh(&vim("nowritebackup"));
    v.sh(&vim("writebackup backupskip= backupcopy=yes"));
    v.sh(&vim("writebackup backupskip= backupcopy=no"));
    let before = v.p.files_under(".forkfs/versions").len();
    v.sh("sed -i s/3/4/ a");
    assert_eq!(v.versions("a"), ["0\n", "1\n", "2\n", "3\n", "4\n"]);
    assert_eq!(v.p.files_under(".forkfs/versions").len(), before + 1);
}

#[test]
fn git_keeps_its_repository_sound() {
    needs!(Fuse, Program("git"));
    let v = View::versioned(5, &[("a", "one"), ("d/b", "one")]);
    v.sh("git init -qb main; git add .; git commit -qm one; git switch -qc other; printf two >a; git mv d e");
    v.sh("git commit -qam two; git switch -q main; git gc -q; git fsck --strict");
    assert_eq!(v.sh("git status --short; cat d/b a#1"), "onetwo");
}

#[test]
fn rsync_copies_everything_and_then_finds_nothing_to_do() {
    needs!(Fuse, Program("rsync"));
    let v = View::versioned(5, &[]);
    v.sh("cd ../home; mkdir -p s/d; echo 1 >s/a; ln s/a s/d/b; ln -s a s/l; mkfifo s/p; truncate -s 9M s/h; echo 1 >s/c");
    let rsync = "rsync -aHXS --delete --itemize-changes ../home/s/ copy";
    v.sh(&format!("{rsync}; echo 22 >../home/s/c; {rsync}"));
    assert_eq!(v.sh(&format!("{rsync} --checksum; cat copy/c#0")), "1\n");
}

#[test]
fn sqlite_writers_wait_for_each_other() {
    needs!(Fuse, Program("sqlite3"));
    let v = View::versioned(3, &[]);
    for mode in ["wal", "delete"] {
        let script = format!(
            "db={mode}.db; sqlite3 $db 'pragma journal_mode={mode}; create table t(n); insert into t values (0)' >/dev/null
            for _ in 1 2 3; do yes 'update t set n = n + 1;' | head -n 15 | sqlite3 -cmd '.timeout 60000' $db & done
            wait; sqlite3 $db 'pragma integrity_check; select n from t'"
        );
        assert_eq!(v.sh(&script), "ok\n45\n");
    }
}

#[test]
fn version_of_a_database_has_the_rows_of_its_log() {
    needs!(Fuse, Program("sqlite3"));
    let v = View::versioned(5, &[]);
    let rows = "pragma journal_mode=wal; create table t(n); insert into t values (1)";
    v.p.edit(
        "",
        &format!("cd ../home; sqlite3 -cmd '.dbconfig no_ckpt_on_close on' app.db '{rows}'"),
    );
    v.sh("cp ../home/app.db-wal ../home/app.db .; sqlite3 app.db 'delete from t'; cp app.db#0 ../home/old.db");
    assert_eq!(v.sh("sqlite3 ../home/old.db 'select n from t'"), "1\n");
}

#[test]
fn with_toolchain_cargo_builds_and_sees_an_edit() {
    needs!(Fuse, Probed("cargo", std::env::var_os("CARGO").is_some()));
    let manifest = "[package]\nname = 'x'\nedition = '2024'\n[workspace]";
    let v = View::versioned(
        3,
        &[("Cargo.toml", manifest), ("src/main.rs", r#"fn main() { print!("old") }"#)],
    );
    let run = || {
        let mut cargo = std::process::Command::new(std::env::var_os("CARGO").unwrap());
        let output = cargo
            .args(["run", "--offline", "--target-dir", "target"])
            .current_dir(v.path(""))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        (
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8_lossy(&output.stderr).contains("Compiling"),
        )
    };
    assert_eq!([run(), run()], [("old".into(), true), ("old".into(), false)]);
    v.sh("sed -i s/old/new/ src/main.rs");
    assert_eq!(run(), ("new".into(), true));
}
