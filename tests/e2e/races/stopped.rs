//! A commit stops itself at each step in turn, and someone else uses its files meanwhile.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;

use crate::faults::crash_matrix::{Case, STEPS};
use crate::faults::state::{
    BASES, COMMITTED, EDITED, Seen, assert_nothing_to_recover, assert_settled, fork_and_edit,
    observe, text, unforked,
};
use crate::invocation::{Outcome, Running};
use crate::project::Project;

const LINE: &str = "their line\n";

/// A commit of [`BASES`], stopped.
pub struct Stopped<'a> {
    pub project: &'a Project,
    pub forks: Vec<PathBuf>,
    pub commit: Running,
}

#[test]
fn edit_to_base_during_commit_is_kept() {
    at_each_step("commit draft", assert_edit_to_base_is_kept);
}

#[test]
fn edit_to_base_during_commit_in_place_is_kept() {
    at_each_step("commit draft --in-place", assert_edit_to_base_is_kept);
}

#[test]
fn editors_rename_over_base_during_commit_is_kept() {
    at_each_step("commit draft", |Stopped { project, commit, .. }| {
        let exchanged = project.stat("a").len() != text("a", "old").len() as u64;
        project.save_by_rename("a", "theirs\n");
        let outcome = commit.resume();
        let seen = observe(project, &BASES);
        assert_eq!(project.read("a"), "theirs\n", "{outcome}");
        assert_other_base_followed(&outcome, &seen);
        if exchanged {
            assert!(seen[0].has(&text("a", "old")), "{seen:?}");
        } else {
            outcome.exits(4);
            assert_eq!(seen[0].fork, Some(text("a", "the edit")));
        }
    });
}

#[test]
fn opening_base_during_commit_kills_nobody_and_reads_a_whole_file() {
    at_each_step("commit draft", |Stopped { project, commit, .. }| {
        let (outcome, read) = resume_during(commit, || project.read("a"));
        assert!([text("a", "old"), text("a", "the edit")].contains(&read), "{read:?}");
        let expected = if outcome.status.success() { COMMITTED } else { EDITED };
        assert!(matches!(outcome.status.code(), Some(0 | 3)), "{outcome}");
        assert_eq!(observe(project, &BASES), expected.of(&BASES));
        project.forkfs("check").ok();
    });
}

#[test]
fn write_to_fork_during_commit_is_kept() {
    at_each_step("commit draft", |stopped| assert_write_to_fork_is_kept(stopped, append));
}

#[test]
fn write_to_fork_during_commit_that_keeps_it_is_kept() {
    at_each_step("commit draft --keep", |stopped| assert_write_to_fork_is_kept(stopped, append));
}

#[test]
fn editors_rename_over_fork_during_commit_is_kept() {
    let save = |fork: &Path| {
        let temporary = fork.with_file_name(".editor.tmp");
        fs::write(&temporary, LINE)?;
        fs::rename(temporary, fork)
    };
    at_each_step("commit draft", |stopped| assert_write_to_fork_is_kept(stopped, save));
}

#[test]
fn stopped_commit_is_not_recovered_and_blocks_no_other_file() {
    at_each_step("commit draft", |Stopped { project, commit, .. }| {
        assert_nothing_to_recover(project);
        project.forkfs("gc").ok();
        project.write("c", "old\n");
        project.fork_with("c", "other", "new\n");
        project.forkfs("commit c other").ok();
        assert_eq!(project.read("c"), "new\n");

        commit.resume().exits(0);
        assert_eq!(observe(project, &BASES), COMMITTED.of(&BASES));
        project.forkfs("check").ok();
    });
}

fn at_each_step(command: &str, meddle: impl Fn(Stopped)) {
    at_each_step_after(|_| (), command, meddle);
}

/// Stops `command` at the first pass of each step that it reaches, and between its two exchanges.
pub fn at_each_step_after(prepare: fn(&Project), command: &str, meddle: impl Fn(Stopped)) {
    let steps = STEPS.iter().map(String::as_str).filter(|step| step.starts_with("commit."));
    let mut reached = 0;
    for point in steps.chain(["commit.exchange:2"]) {
        let _case = Case(format!("`{command}` stopped at {point}"));
        let project = &unforked(&BASES);
        let forks = fork_and_edit(project, &BASES);
        prepare(project);
        let mut commit = project.forkfs(command).fault(&format!("{point}=stop")).spawn();
        if commit.wait_for_stop() {
            reached += 1;
            meddle(Stopped { project, forks, commit });
            assert_settled(project);
        }
    }
    assert!(reached >= 8, "`{command}` stopped only {reached} times");
}

fn assert_edit_to_base_is_kept(Stopped { project, commit, .. }: Stopped) {
    let (outcome, written) = resume_during(commit, || append(&project.path("a")));
    written.unwrap();
    let seen = observe(project, &BASES);
    let reported = [project.late_versions(), vec![project.read("a")]].concat();
    assert!(reported.iter().any(|content| content.ends_with(LINE)), "{seen:?}\n{outcome}");
    for word in ["old", "the edit"] {
        let is_there = |content: &String| content.starts_with(&text("a", word));
        assert!(seen[0].contents().any(is_there), "{word} is lost: {seen:?}\n{outcome}");
    }
    assert_other_base_followed(&outcome, &seen);
}

fn assert_write_to_fork_is_kept(stopped: Stopped, write: fn(&Path) -> io::Result<()>) {
    let Stopped { project, forks, commit } = stopped;
    let (outcome, written) = resume_during(commit, || write(&forks[0]));
    let seen = observe(project, &BASES);
    let mut reported = project.late_versions();
    reported.extend(seen[0].fork.clone());
    if outcome.status.success() {
        reported.push(project.read("a"));
    } else {
        assert_eq!(project.read("a"), text("a", "old"), "{outcome}");
    }
    match written {
        Ok(()) => assert!(reported.iter().any(|content| content.ends_with(LINE)), "{seen:?}"),
        // The fork is gone already, and the writer was told so.
        Err(error) => assert_eq!(error.kind(), io::ErrorKind::NotFound),
    }
    assert!(seen[0].has(&text("a", "old")), "{seen:?}");
    assert_eq!(seen[1].live == Some(text(BASES[1], "the edit")), outcome.status.success());
}

/// The base that nobody else touched is new if the commit succeeded, and old if it was refused.
#[track_caller]
fn assert_other_base_followed(outcome: &Outcome, seen: &[Seen]) {
    assert!(matches!(outcome.status.code(), Some(0 | 3 | 4)), "{outcome}");
    let expected = if outcome.status.success() { COMMITTED } else { EDITED };
    assert_eq!(seen[1..], expected.of(&BASES[1..]), "{outcome}");
}

fn append(path: &Path) -> io::Result<()> {
    File::options().append(true).open(path)?.write_all(LINE.as_bytes())
}

/// Continues the commit once `access` is either done or waiting in `open` for the commit's lease.
pub fn resume_during<T: Send>(commit: Running, access: impl FnOnce() -> T + Send) -> (Outcome, T) {
    thread::scope(|scope| {
        let access = scope.spawn(access);
        // The kernel announces a broken lease only to its holder, so others have to poll.
        while !access.is_finished() && !has_breaking_lease(&commit) {
            thread::yield_now();
        }
        (commit.resume(), access.join().unwrap())
    })
}

fn has_breaking_lease(holder: &Running) -> bool {
    let locks = fs::read_to_string("/proc/locks").unwrap();
    let breaking = locks.lines().filter(|lock| lock.contains("BREAKING"));
    breaking.filter_map(|lock| lock.split_whitespace().nth(4)).any(|pid| holder.is_done_by(pid))
}
