//! Faults in a transaction of several waves, with far fewer descriptors than paths.

use super::crash_matrix::Case;
use super::state::{assert_settled, fork_and_edit, kept, text, unforked};
use crate::invocation::Invocation;
use crate::project::Project;

const FILES: usize = 620;

#[test]
fn commit_of_several_waves_is_all_or_nothing_with_few_descriptors() {
    let names: Vec<_> = (0..FILES).map(|index| format!("{}/{index}", index % 90)).collect();
    let bases: Vec<_> = names.iter().map(String::as_str).collect();
    let project = unforked(&bases);
    let forks = fork_and_edit(&project, &bases);

    for faults in [
        "commit.stage:400=ENOSPC",
        "commit.claim:300=EIO",
        "commit.exchange:610=kill",
        "commit.exchanged:600=EIO,rollback.path:300=kill",
    ] {
        let _case = Case(faults.into());
        strike_and_recover(&project, "commit draft", faults);
        assert_all(&project, &bases, "old");
        for (base, fork) in bases.iter().zip(&forks) {
            assert_eq!(project.read(fork), text(base, "the edit"));
        }
    }

    strike_and_recover(&project, "commit draft", "commit.flush-dirs=kill");
    assert_all(&project, &bases, "the edit");
    assert_eq!(kept(&project, bases[300]), [text(bases[300], "old")]);

    strike_and_recover(&project, "undo", "commit.exchanged:520=kill");
    assert_all(&project, &bases, "the edit");
    limited(&project, "undo").ok();
    assert_all(&project, &bases, "old");
}

fn strike_and_recover(project: &Project, command: &str, faults: &str) {
    let outcome = limited(project, command).fault(faults).run();
    if faults.ends_with("=kill") {
        assert!(outcome.was_killed(), "{outcome}");
    } else {
        assert!(!outcome.exits(1).stderr.contains("Too many open files"));
    }
    limited(project, "check").ok();
    assert_settled(project);
}

fn limited(project: &Project, command: &str) -> Invocation {
    project.forkfs_locally(command).under(["sh", "-c", r#"ulimit -n 64 && exec "$@""#, "sh"])
}

#[track_caller]
fn assert_all(project: &Project, bases: &[&str], word: &str) {
    for base in bases {
        assert_eq!(project.read(base), text(base, word));
    }
}
