//! Several forkfs processes want the same thing at once.

use super::stopped::{Stopped, at_each_step_after};
use crate::faults::state::{assert_settled, kept, text};
use crate::invocation::{Outcome, Running};
use crate::project::{Project, items, path_of};

#[test]
fn commit_that_meets_a_stopped_rival_has_one_winner() {
    let prepare = |project: &Project| _ = project.fork_with("a", "rival", "rival\n");
    at_each_step_after(prepare, "commit draft", |Stopped { project, commit, .. }| {
        let rival = project.forkfs("commit a rival").run();
        let outcomes = [commit.resume(), rival];
        let entries = [("draft", text("a", "the edit")), ("rival", "rival\n".into())];
        assert_one_winner(project, &entries, &outcomes);
    });
}

#[test]
fn commits_racing_for_one_path_have_one_winner() {
    for _ in 0..10 {
        let project = Project::with(&[("a", &text("a", "old"))]);
        let entries = ["one", "two", "three"].map(|name| (name, text("a", name)));
        for (name, content) in &entries {
            project.fork_with("a", name, content);
        }
        let start = |(name, _): &(&str, _)| project.forkfs("commit a").arg(name).spawn();
        let outcomes = entries.each_ref().map(start).map(Running::wait);
        assert_one_winner(&project, &entries, &outcomes);
        assert_settled(&project);
    }
}

#[test]
fn one_fork_committed_twice_at_once_is_committed_once() {
    at_each_step_after(
        |_| (),
        "commit draft",
        |Stopped { project, commit, .. }| {
            let second = project.forkfs("commit draft").run();
            let outcomes = [commit.resume(), second];
            for outcome in &outcomes {
                assert!(matches!(outcome.status.code(), Some(0 | 3 | 4 | 5)), "{outcome}");
            }
            assert_eq!(project.versions("a"), [text("a", "old"), text("a", "the edit")]);
            project.forkfs("check").ok();
        },
    );
}

#[test]
fn processes_that_create_one_store_at_once_all_get_their_forks() {
    for _ in 0..5 {
        let project = Project::new();
        let bases: Vec<_> = (0..12).map(|index| format!("file-{index}")).collect();
        bases.iter().for_each(|base| project.write(base, base));
        let start = |base| project.forkfs("fork").arg(base).arg("draft").spawn();
        let running: Vec<_> = bases.iter().map(start).collect();
        for (base, fork) in bases.iter().zip(running) {
            assert_eq!(&project.read(fork.wait().exits(0).text().trim_end()), base);
        }
        assert_eq!(items(&project.forkfs("list").json(0)["forks"]).len(), bases.len());
        project.forkfs("check").ok();
        assert_settled(&project);
    }
}

/// `entries` holds the name and content of the fork of `a` behind each outcome.
fn assert_one_winner(project: &Project, entries: &[(&str, String)], outcomes: &[Outcome]) {
    let all: String = outcomes.iter().map(Outcome::to_string).collect();
    let winners = outcomes.iter().filter(|outcome| outcome.status.success());
    assert_eq!(winners.count(), 1, "{all}");
    for ((name, content), outcome) in entries.iter().zip(outcomes) {
        if outcome.status.success() {
            assert_eq!(&project.read("a"), content, "{all}");
        } else {
            assert!(matches!(outcome.status.code(), Some(3 | 4)), "{all}");
            let loser = project.forkfs("path a").arg(name).json(0);
            assert_eq!(&project.read(path_of(&loser["forks"][0]["path"])), content);
        }
    }
    assert_eq!(kept(project, "a"), [text("a", "old")]);
    project.forkfs("check").ok();
}
