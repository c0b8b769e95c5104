//! People go on working between a crash and its recovery, and recovery destroys none of it.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::crash_matrix::Case;
use super::state::{
    BASES, COMMITTED, EDITED, Seen, assert_settled, fork_and_edit, observe, read_if_there,
    snapshot, text, unforked,
};
use crate::project::Project;

/// With no path exchanged, with one, and with both.
const POINTS: [&str; 3] = ["commit.exchange:1", "commit.exchange:2", "commit.flush-dirs"];

/// As after a power cut, which can keep the end record and lose the marker and the fork's move.
#[test]
fn committed_fork_that_comes_back_is_taken_away_again() {
    for edit in [None, Some("later\n")] {
        let project = Project::with(&[("a", "old\n")]);
        let fork = project.fork_with("a", "draft", "new\n");
        assert!(project.forkfs("commit draft").fault("commit.retire=kill").run().was_killed());
        for marker in fs::read_dir(project.path(".forkfs/work")).unwrap() {
            fs::remove_file(marker.unwrap().path()).unwrap();
        }
        edit.into_iter().for_each(|edit| project.write(&fork, edit));
        assert_eq!(project.forkfs("recover").json(0)["forks_found"], 0);
        project.forkfs("gc").ok();
        assert!(!fork.exists());
        assert_eq!(project.late_versions(), Vec::from_iter(edit));
    }
}

#[test]
fn base_edited_in_place_after_a_crash_is_kept() {
    each_base_after_each_crash(|project, base| project.write(base, "theirs\n"));
}

#[test]
fn base_edited_to_the_same_size_and_time_after_a_crash_is_kept() {
    each_base_after_each_crash(|project, base| {
        let before = project.stat(base);
        disguise(project, base, &before);
    });
}

#[test]
fn base_replaced_by_rename_after_a_crash_is_kept() {
    each_base_after_each_crash(|project, base| project.save_by_rename(base, "theirs\n"));
}

#[test]
fn base_deleted_after_a_crash_stays_deleted() {
    each_base_after_each_crash(|project, base| fs::remove_file(project.path(base)).unwrap());
}

#[test]
fn new_file_with_a_reused_inode_number_is_not_taken_for_the_old_one() {
    each_base_after_each_crash(|project, base| {
        let before = project.stat(base);
        fs::remove_file(project.path(base)).unwrap();
        create_with_inode(project, base, before.ino());
        disguise(project, base, &before);
    });
}

#[test]
fn fork_edited_after_a_crash_is_kept_and_does_not_reach_the_base() {
    for point in POINTS {
        let _case = Case(point.into());
        let (project, forks) = crashed("commit draft", point);
        forks.iter().for_each(|fork| project.write(fork, "more work\n"));
        for (base, seen) in BASES.iter().zip(observe(&project, &BASES)) {
            assert!(seen.has("more work\n") && seen.has(&text(base, "old")), "{seen:?}");
            assert_ne!(project.read(base), "more work\n");
        }
        assert_settled(&project);
        project.late_versions();
    }
}

#[test]
fn project_moved_after_a_crash_recovers_in_its_new_place() {
    for point in POINTS {
        let _case = Case(point.into());
        let ((project, _), moved) = (crashed("commit draft", point), Project::new());
        fs::remove_dir(moved.root())
            .and_then(|()| fs::rename(project.root(), moved.root()))
            .unwrap();
        assert_recovers_and_commits(&moved);
        assert!(!project.root().exists());
    }
}

#[test]
fn project_copied_after_a_crash_recovers_apart_from_its_original() {
    for point in POINTS {
        let _case = Case(point.into());
        let ((project, _), copy) = (crashed("commit draft", point), Project::new());
        project.program("cp").args(["-a", "."]).arg(copy.root()).ok();
        let original = snapshot(&project);
        assert_recovers_and_commits(&copy);
        assert_eq!(snapshot(&project), original);
        assert_recovers_and_commits(&project);
    }
}

#[test]
fn torn_write_is_saved_and_then_mended_in_the_same_inode() {
    let (project, _) = crashed("commit draft --in-place", "commit.rewrite:2");
    let torn = torn_base(&project);
    fs::hard_link(project.path(torn), project.path("link")).unwrap();
    let found = project.read(torn);
    assert_eq!(project.versions(torn), [found, text(torn, "old")], "it was not saved first");
    assert_eq!(project.read("link"), text(torn, "old"));
    project.forkfs("check").ok();
}

#[test]
fn edit_to_a_torn_file_is_kept() {
    let (project, _) = crashed("commit draft --in-place", "commit.rewrite:2");
    let torn = torn_base(&project);
    project.append(torn, "theirs\n");
    let edited = project.read(torn);
    for (base, seen) in BASES.iter().zip(observe(&project, &BASES)) {
        assert_has_old_and_new(base, &seen);
    }
    let late = project.late_versions();
    assert!(!late.is_empty(), "nobody was told");
    assert!(project.read(torn) == edited || late.contains(&edited), "{late:?}");
    assert_settled(&project);
}

#[test]
fn edit_to_a_base_rewritten_in_place_before_a_crash_is_kept() {
    let (project, _) = crashed("commit draft --in-place", "commit.exchanged:1");
    BASES.iter().for_each(|base| project.append(base, "theirs\n"));
    let edited = BASES.map(|base| project.read(base));
    for (seen, edited) in observe(&project, &BASES).into_iter().zip(edited) {
        assert_eq!(seen.live, Some(edited));
    }
    assert_settled(&project);
}

/// A project whose commit was killed at `point`, and its forks.
fn crashed(command: &str, point: &str) -> (Project, Vec<PathBuf>) {
    let project = unforked(&BASES);
    let forks = fork_and_edit(&project, &BASES);
    let outcome = project.forkfs(command).fault(&format!("{point}=kill")).run();
    assert!(outcome.was_killed(), "{outcome}");
    (project, forks)
}

fn each_base_after_each_crash(change: fn(&Project, &str)) {
    for point in POINTS {
        for [changed, other] in [BASES, [BASES[1], BASES[0]]] {
            let _case = Case(format!("{changed} changed after {point}"));
            let (project, _) = crashed("commit draft", point);
            assert_recovery_respects(&project, change, [changed, other]);
        }
    }
}

fn assert_recovery_respects(project: &Project, change: fn(&Project, &str), bases: [&str; 2]) {
    let [changed, other] = bases;
    let exchanged = bases.map(|base| project.read(base) != text(base, "old"));
    change(project, changed);
    let theirs = read_if_there(&project.path(changed));

    let seen = observe(project, &bases);
    assert_eq!(seen[0].live, theirs, "{seen:?}");
    // The change itself did away with the content that was live.
    let hidden = text(changed, if exchanged[0] { "old" } else { "the edit" });
    assert!(seen[0].has(&hidden), "{seen:?}");
    let went_forward = exchanged == [true; 2] && seen[1..] == COMMITTED.of(&[other]);
    let late = project.late_versions();
    if !went_forward {
        assert_eq!(seen[1..], EDITED.of(&[other]));
        assert_eq!(late.contains(&hidden), exchanged[0], "{late:?}");
    }
    assert_settled(project);
}

fn assert_recovers_and_commits(project: &Project) {
    if observe(project, &BASES) == EDITED.of(&BASES) {
        project.forkfs("commit draft").ok();
    }
    assert_eq!(observe(project, &BASES), COMMITTED.of(&BASES));
    assert_settled(project);
    project.forkfs("check").ok();
}

#[track_caller]
fn assert_has_old_and_new(base: &str, seen: &Seen) {
    assert!(seen.has(&text(base, "old")) && seen.has(&text(base, "the edit")), "{seen:?}");
}

fn torn_base(project: &Project) -> &'static str {
    let is_whole =
        |base| ["old", "the edit"].map(|word| text(base, word)).contains(&project.read(base));
    BASES.into_iter().find(|base| !is_whole(base)).expect("no base is torn")
}

/// Writes other content, with the size and time of `model`.
fn disguise(project: &Project, base: &str, model: &fs::Metadata) {
    project.write(base, "?".repeat(model.len().try_into().unwrap()));
    let file = File::open(project.path(base)).unwrap();
    file.set_modified(model.modified().unwrap()).unwrap();
}

/// ext4 and XFS soon hand a freed number out again. Where none does, any new file has to serve.
fn create_with_inode(project: &Project, base: &str, inode: u64) {
    let mut candidate = PathBuf::new();
    for attempt in 0..100 {
        candidate = project.path(format!("{base}.{attempt}"));
        project.write(&candidate, "");
        if project.stat(&candidate).ino() == inode {
            break;
        }
    }
    fs::rename(candidate, project.path(base)).unwrap();
}
