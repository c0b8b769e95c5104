//! Others use the base or the fork during a commit, and after it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{Mode, OFlags, openat};

use super::fixture::{SAMPLE, notices_of};
use crate::faults::crash_matrix::Case;
use crate::holder::Holder;
use crate::invocation::Running;
use crate::project::{Project, items, notices, path_of};
use crate::races::stopped::resume_during;

const LINE: &str = "their line\n";
const CHANGE: &str = "echo new >a; rm -r docs; mkdir new; echo new >new/file";
const POINTS: [&str; 6] = [
    "commit.stage",
    "commit.intent",
    "commit.directory",
    "commit.exchange",
    "commit.finish",
    "commit.retire",
];

/// Stops a commit of [`CHANGE`] at each point, all at once because `gc` waits a second.
fn at_each_point(meddle: impl Fn(&Project, &Path, Running) + Sync) {
    let at = |point: &str| {
        let _case = Case(format!("stopped at {point}"));
        let p = Project::made_by(SAMPLE);
        let fork = p.fork_edited(". try", CHANGE);
        meddle(&p, &fork, p.forkfs("commit try --no-sync").stop_at(point));
    };
    std::thread::scope(|scope| POINTS.iter().for_each(|point| _ = scope.spawn(|| at(point))));
}

fn append(path: &Path) -> io::Result<()> {
    File::options().create(true).append(true).open(path)?.write_all(LINE.as_bytes())
}

/// Asserts that [`LINE`] is in the base, a fork or a late version, even after all has expired.
#[track_caller]
fn assert_line_is_kept(p: &Project, path: &str) {
    p.write(".forkfs/config.toml", "undo_window = 0\n");
    p.forkfs("gc --no-sync").ok();
    let (list, check) = (p.forkfs("list").json(0), p.forkfs("check --json").run().document());
    let forks = items(&list["forks"]).iter().map(|fork| path_of(&fork["path"]));
    let late = items(&check["findings"]).iter().map(|finding| path_of(&finding["file"]));
    let mut places = forks.chain(late).chain([p.root().to_owned()]);
    let has_line = |file: &Path| fs::read_to_string(file).is_ok_and(|text| text.ends_with(LINE));
    let is_kept = places.any(|place| has_line(&place) || has_line(&place.join(path)));
    assert!(is_kept, "the write to {path} is lost: {list} {check}");
}

fn assert_write_to_fork_is_kept(path: &str) {
    at_each_point(|p, fork, commit| {
        let (outcome, written) = resume_during(commit, || append(&fork.join(path)));
        assert!(matches!(outcome.status.code(), Some(0 | 3)), "{outcome}");
        assert_eq!(p.path("new/file").exists(), outcome.status.success());
        match written {
            Ok(()) => assert_line_is_kept(p, path),
            Err(error) => assert_eq!(error.kind(), io::ErrorKind::NotFound),
        }
    });
}

#[test]
fn write_to_a_changed_file_of_the_fork_during_commit_is_kept() {
    assert_write_to_fork_is_kept("a");
}

#[test]
fn write_to_an_unchanged_file_of_the_fork_during_commit_is_kept() {
    assert_write_to_fork_is_kept("src/lib");
}

#[test]
fn file_added_to_the_fork_during_commit_is_kept() {
    assert_write_to_fork_is_kept("src/deep/added");
}

#[test]
fn write_to_the_fork_after_its_commit_is_kept() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", CHANGE);
    let holder = Holder::appending(&p, fork.join("src/lib"));
    p.forkfs("commit try --mode force --timeout 0").ok();
    p.forkfs("gc").ok();
    holder.write_and_exit(LINE.trim_end());
    assert_line_is_kept(&p, "src/lib");
}

#[test]
fn file_made_in_a_directory_of_a_committed_fork_is_kept_or_refused() {
    let p = Project::made_by(SAMPLE);
    let directory = File::open(p.fork_edited(". try", CHANGE).join("src")).unwrap();
    p.forkfs("commit try").ok();
    match openat(&directory, "added", OFlags::CREATE | OFlags::WRONLY, Mode::RWXU) {
        Ok(file) => File::from(file).write_all(LINE.as_bytes()).unwrap(),
        Err(error) => return assert_eq!(error, rustix::io::Errno::NOENT),
    }
    assert_line_is_kept(&p, "src/added");
}

#[test]
fn file_added_to_a_directory_that_is_being_deleted_stays() {
    at_each_point(|p, _, commit| {
        let written = append(&p.path("docs/added"));
        let outcome = commit.resume();
        if written.is_ok() {
            outcome.exits(4);
            p.assert_tree("", &[SAMPLE, "echo their line >docs/added"]);
        } else {
            outcome.exits(0);
            p.assert_tree("", &[SAMPLE, CHANGE]);
        }
    });
}

#[test]
fn file_made_where_the_commit_adds_one_is_not_overwritten() {
    at_each_point(|p, _, commit| {
        fs::create_dir_all(p.path("new")).unwrap();
        let (outcome, written) = resume_during(commit, || append(&p.path("new/file")));
        written.unwrap();
        assert!(p.read("new/file").ends_with(LINE), "{outcome}");
        assert!(matches!(outcome.status.code(), Some(0 | 3 | 4)), "{outcome}");
        assert_eq!(p.path("docs/guide").exists(), !outcome.status.success(), "{outcome}");
    });
}

#[test]
fn removed_file_is_back_before_its_waiting_writer_is_let_in() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "rm a");
    // Rollback comes after the lease has ended, so it must find nothing left to move.
    let mut commit =
        p.forkfs("commit try").fault("commit.exchange=stop,rollback.path=kill").spawn();
    assert!(commit.wait_for_stop());
    let (outcome, written) = resume_during(commit, || append(&p.path("a")));
    written.unwrap();
    outcome.exits(3);
    assert_eq!(p.read("a"), format!("old a\n{LINE}"));
}

#[test]
fn directory_replaced_by_a_symlink_during_commit_leads_nothing_outside() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo new >docs/guide; mkdir docs/made; echo new >docs/made/f");
    let commit = p.forkfs("commit try").stop_at("commit.intent");
    p.edit("", "cp -a docs ../elsewhere; rm -r docs; ln -s ../elsewhere docs");
    commit.resume().exits(4);
    p.assert_tree("../elsewhere", &["echo old docs/guide >guide"]);
}

#[test]
fn of_two_commits_that_race_for_a_path_one_wins() {
    let rival = "echo rival >a; echo rival >b";
    for point in POINTS {
        let _case = Case(format!("stopped at {point}"));
        let p = Project::made_by(SAMPLE);
        p.fork_edited(". try", CHANGE);
        p.fork_edited(". rival", rival);
        let first = p.forkfs("commit try --no-sync").stop_at(point);
        let second = p.forkfs("commit rival --no-sync").run();
        let first = first.resume();
        match [first.status.code(), second.status.code()] {
            [Some(0), Some(3 | 4)] => p.assert_tree("", &[SAMPLE, CHANGE]),
            [Some(3 | 4), Some(0)] => p.assert_tree("", &[SAMPLE, rival]),
            _ => panic!("{first}\n{second}"),
        }
    }
}

#[test]
fn shell_in_the_base_sees_the_commit() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "rm -r src; mkdir src; echo new >src/main");
    let shell = p.forkfs("commit try --quiet").current_dir(p.path("src"));
    assert_eq!(shell.under(["sh", "-ec", r#""$0" "$@"; cat main"#]).ok().text(), "new\n");
}

#[test]
fn shell_in_a_fork_that_goes_away_gets_a_notice() {
    for command in ["commit try", "discard try"] {
        let p = Project::made_by(SAMPLE);
        let fork = p.fork_edited(". try", "echo new >a");
        let document = p.forkfs(command).current_dir(fork.join("src")).json(0);
        let said: String = notices(&document).iter().map(|it| notices_of(&document, it)).collect();
        assert!(said.contains("directory"), "{document}");
    }
}

#[test]
fn directory_that_is_made_private_during_commit_stays_so() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", CHANGE);
    let commit = p.forkfs("commit try").stop_at("commit.intent");
    p.chmod("docs", 0o700);
    commit.resume().exits(4);
    p.assert_tree("", &[SAMPLE, "chmod 700 docs"]);
}
