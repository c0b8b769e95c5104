//! Strikes operations on trees at every pass of every step.
//!
//! A project serves until a run gets through, so each run is also the retry of the one before.

use std::thread;

use super::crash_matrix::{Case, STEPS};
use super::state::assert_settled;
use crate::invocation::Outcome;
use crate::project::{Project, items, path_of};
use crate::trees::fixture::{EVERY_CHANGE, SAMPLE, result_of};
use crate::trees::listing::{Listing, assert_same, listing};

#[derive(Clone, Copy)]
pub struct Workload {
    /// Takes a project from [`SAMPLE`] to the state `old`, but for `crash`.
    prepare: fn(&Project),
    /// A command that is killed before each run, and the point at which.
    crash: Option<(&'static str, &'static str)>,
    command: &'static str,
    /// A fault that strikes in every run, to make the command roll back.
    first_fault: Option<&'static str>,
    old: State,
    new: State,
    /// The steps that it must reach. Any others that it reaches are swept too.
    pub steps: &'static [&'static str],
}

/// Each tree is given by the script that makes it from [`SAMPLE`].
#[derive(Clone, Copy)]
struct State {
    base: &'static str,
    fork: Option<&'static str>,
    /// What [`GIT_STATE`] prints, if the base is a repository.
    git: Option<&'static str>,
}

#[derive(PartialEq)]
struct Seen {
    base: Listing,
    fork: Option<Listing>,
    git: Option<String>,
}

const GIT_STATE: &str = "git log --format=%s; git status --porcelain";
const GIT_COMMIT: &str = "git add -A; git -c user.name=T -c user.email=t@example.org commit -qm";

const UNFORKED: State = State { base: "", fork: None, git: None };
const EDITED: State = State { fork: Some(EVERY_CHANGE), ..UNFORKED };
const COMMITTED: State = State { base: EVERY_CHANGE, ..UNFORKED };

const COMMIT: Workload = Workload {
    prepare: |project| _ = project.fork_edited(". try", EVERY_CHANGE),
    crash: None,
    command: "commit try",
    first_fault: None,
    old: EDITED,
    new: COMMITTED,
    steps: &[
        "commit.stage",
        "commit.flush-content",
        "commit.intent",
        "commit.claim",
        "commit.directory",
        "commit.exchange",
        "commit.exchanged",
        "commit.flush-dirs",
        "commit.finish",
    ],
};

const COMMIT_KEEPING: Workload = Workload {
    prepare: |project| _ = project.fork_edited(". try", "echo new >a; mkdir d"),
    command: "commit try --keep",
    old: State { fork: Some("echo new >a; mkdir d"), ..UNFORKED },
    new: State { base: "echo new >a; mkdir d", fork: Some("echo new >a; mkdir d"), git: None },
    ..COMMIT
};

const COMMIT_WITH_GIT: Workload = Workload {
    prepare: |project| {
        project.edit("", &format!("git init -q --template=; {GIT_COMMIT} first"));
        project.fork_edited(". try", &format!("echo new >a; {GIT_COMMIT} second"));
    },
    old: State { fork: Some("echo new >a"), git: Some("first\n"), ..UNFORKED },
    new: State { base: "echo new >a", fork: None, git: Some("second\nfirst\n") },
    steps: &["commit.intent", "commit.finish", "commit.git"],
    ..COMMIT
};

const UNDO: Workload = Workload {
    prepare: |project| {
        (COMMIT.prepare)(project);
        project.forkfs("commit try --no-sync").ok();
    },
    command: "undo",
    old: COMMITTED,
    new: UNFORKED,
    ..COMMIT
};

const FORK: Workload = Workload {
    prepare: |project| _ = project.forkfs("dirmaxv -s 0 . --no-sync").ok(),
    command: "fork . try",
    old: UNFORKED,
    new: State { fork: Some(""), ..UNFORKED },
    steps: &["fork.copy", "fork.publish", "fork.flush", "fork.record"],
    ..COMMIT
};

const FORK_ELSEWHERE: Workload = Workload { command: "fork . try --at ../place", ..FORK };

const RESET: Workload = Workload {
    command: "reset try",
    new: FORK.new,
    steps: &["reset.exchange", "reset.record"],
    ..COMMIT
};

const DISCARD: Workload =
    Workload { command: "discard try", new: UNFORKED, steps: &["discard.record"], ..COMMIT };

const FORK_LAZILY: Workload =
    Workload { command: "fork . try --method lazy", steps: &["fork.copy", "fork.mount"], ..FORK };

const FILL: Workload = Workload {
    prepare: |project| {
        project.fork_edited(". try --method lazy", EVERY_CHANGE);
        project.unmount_forks();
    },
    command: "path try",
    first_fault: Some("fork.mount=EIO"),
    new: EDITED,
    steps: &["fork.fill", "reset.exchange", "reset.record"],
    ..COMMIT
};

const ROLLBACK: Workload = Workload {
    first_fault: Some("commit.flush-dirs=EIO"),
    steps: &["rollback.path", "rollback.flush", "rollback.finish"],
    ..COMMIT
};

const RECOVER_BACK: Workload = Workload {
    crash: Some(("commit try", "commit.exchange:7")),
    command: "recover",
    new: EDITED,
    steps: &["recover.begin", "rollback.path", "rollback.flush", "rollback.finish"],
    ..COMMIT
};

const RECOVER_FORWARD: Workload = Workload {
    crash: Some(("commit try", "commit.retire")),
    old: COMMITTED,
    new: COMMITTED,
    steps: &["recover.begin"],
    ..RECOVER_BACK
};

const RECOVER_UNDO: Workload = Workload {
    prepare: UNDO.prepare,
    crash: Some(("undo", "commit.exchange:7")),
    old: COMMITTED,
    new: COMMITTED,
    ..RECOVER_BACK
};

const RECOVER_FORK: Workload = Workload {
    prepare: FORK.prepare,
    crash: Some((FORK.command, "fork.record")),
    old: UNFORKED,
    new: UNFORKED,
    ..RECOVER_FORWARD
};

impl State {
    fn expected(self) -> Seen {
        let tree = |script| result_of(&[SAMPLE, script]);
        Seen { base: tree(self.base), fork: self.fork.map(tree), git: self.git.map(Into::into) }
    }
}

/// The runs of one workload with one kind of fault.
struct Sweep<'a> {
    workload: &'a Workload,
    effect: &'a str,
    old: Seen,
    new: Seen,
    /// A project that is still in the state `old`.
    spare: Option<Project>,
    /// The others, each with its last run. `check` would wait a second for each, were it fresh.
    used: Vec<(String, Project)>,
}

impl Workload {
    fn crash_matrix(&self) {
        if self.new.git.is_some() {
            needs!(Program("git"));
        }
        if self.steps.iter().any(|step| ["fork.mount", "fork.fill"].contains(step)) {
            needs!(Mounts);
        }
        let start = |effect| {
            let (old, new) = (self.old.expected(), self.new.expected());
            Sweep { workload: self, effect, old, new, spare: None, used: Vec::new() }
        };
        let mut kills = start("kill");
        let (points, reached) = std::sync::mpsc::channel::<String>();
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut errors = start("EIO");
                reached.into_iter().for_each(|point| _ = errors.strike(&[point]));
                errors.finish();
            });
            kills.each_point(move |point| _ = points.send(point));
            kills.finish();
        });
    }
}

impl Sweep<'_> {
    /// Kills at each point that the command reaches, and tells `found` of it.
    fn each_point(&mut self, found: impl Fn(String)) {
        let Workload { first_fault, steps, command, .. } = *self.workload;
        for step in steps {
            assert!(self.each_pass(step, &found) > 0, "`{command}` never reached {step}");
        }
        // The commit's other steps belong to the crash matrix of the plain commit.
        let is_variant = first_fault.is_some() || self.new.git.is_some();
        let is_covered =
            |it: &str| steps.contains(&it) || (is_variant && it.starts_with("commit."));
        let mut others: Vec<_> = STEPS.iter().filter(|step| !is_covered(step)).cloned().collect();
        // A run that gets through costs a new project, so rule steps out a family at a time.
        others.sort();
        if self.strike(&others).was_killed() {
            for family in others.chunk_by(|a, b| a.split('.').next() == b.split('.').next()) {
                if self.strike(family).was_killed() {
                    family.iter().for_each(|step| _ = self.each_pass(step, &found));
                }
            }
        }
    }

    fn each_pass(&mut self, step: &str, found: &impl Fn(String)) -> usize {
        let points = (1..).map(|pass| format!("{step}:{pass}"));
        let reached = points.take_while(|it| self.strike(std::slice::from_ref(it)).was_killed());
        reached.map(found).count()
    }

    fn strike(&mut self, points: &[String]) -> Outcome {
        let Workload { first_fault, command, .. } = *self.workload;
        let faults = points.iter().map(|point| format!("{point}={}", self.effect));
        let faults: Vec<_> = first_fault.map(String::from).into_iter().chain(faults).collect();
        let case = Case(format!("FORKFS_FAULT={} forkfs {command}", faults.join(",")));
        let project = self.project();
        let outcome = project.forkfs(command).arg("--no-sync").fault(&faults.join(",")).run();
        assert!(outcome.was_killed() || matches!(outcome.status.code(), Some(0 | 1)), "{outcome}");

        let seen = self.observe(&project);
        let is_new = outcome.status.success() || (outcome.was_killed() && seen == self.new);
        seen.assert_is(if is_new { &self.new } else { &self.old }, &outcome);
        // A commit that recovery finished has left no fork to crash on again.
        let lacks_fork =
            matches!(self.workload.crash, Some(("commit try", _))) && seen.fork.is_none();
        // Looking at a lazy fork has mounted it.
        if seen == self.old && !lacks_fork && first_fault != FILL.first_fault {
            self.spare = Some(project);
        } else {
            assert_settled(&project);
            self.used.push((case.0.clone(), project));
        }
        outcome
    }

    fn project(&mut self) -> Project {
        let project = self.spare.take().unwrap_or_else(|| {
            let project = Project::made_by(SAMPLE);
            (self.workload.prepare)(&project);
            project
        });
        if let Some((command, point)) = self.workload.crash {
            let crash = project.forkfs(command).arg("--no-sync").fault(&format!("{point}=kill"));
            assert!(crash.run().was_killed(), "`{command}` never reached {point}");
        }
        project
    }

    /// Opens the store, and so recovers it, and then looks.
    fn observe(&self, project: &Project) -> Seen {
        let list = project.forkfs("list --no-sync").json(0);
        let fork = items(&list["forks"]).first().map(|fork| listing(&path_of(&fork["path"])));
        assert!(fork.is_some() || !project.outside("place").exists(), "half a fork is left");
        let git = self.new.git.as_ref().map(|_| project.edit("", GIT_STATE));
        Seen { base: listing(project.root()), fork, git }
    }

    /// The project that has borne the last faults must still get to the new state.
    fn finish(mut self) {
        let project = self.project();
        let outcome = project.forkfs(self.workload.command).arg("--no-sync").ok();
        self.observe(&project).assert_is(&self.new, &outcome);
        assert_settled(&project);
        for (case, project) in self.used.into_iter().chain([(outcome.to_string(), project)]) {
            let _case = Case(case);
            project.forkfs("check --no-sync").ok();
        }
    }
}

impl Seen {
    #[track_caller]
    fn assert_is(&self, expected: &Self, outcome: &Outcome) {
        let _case = Case(outcome.to_string());
        assert_same(&self.base, &expected.base);
        assert_eq!(self.fork.is_some(), expected.fork.is_some(), "whether there is a fork");
        self.fork.iter().zip(&expected.fork).for_each(|(seen, fork)| assert_same(seen, fork));
        assert_eq!(self.git, expected.git);
    }
}

/// Makes a test of each crash matrix, and lists their workloads.
macro_rules! sweeps {
    ($($test:ident: $workload:ident;)+) => {
        pub const SWEPT: &[Workload] = &[$($workload),+];
        $(#[test]
        fn $test() {
            $workload.crash_matrix();
        })+
    };
}

sweeps! {
    fork_is_whole_or_absent: FORK;
    fork_at_a_given_place_is_whole_or_absent: FORK_ELSEWHERE;
    as_root_lazy_fork_is_whole_or_absent: FORK_LAZILY;
    as_root_lazy_fork_is_filled_in_or_left_as_it_is: FILL;
    reset_is_all_or_nothing: RESET;
    discard_is_all_or_nothing: DISCARD;
    commit_of_every_kind_of_change_is_all_or_nothing: COMMIT;
    commit_that_keeps_its_fork_is_all_or_nothing: COMMIT_KEEPING;
    commit_moves_files_and_branch_together: COMMIT_WITH_GIT;
    undo_is_all_or_nothing: UNDO;
    rollback_survives_a_second_fault: ROLLBACK;
    recovery_backward_survives_a_second_fault: RECOVER_BACK;
    recovery_forward_survives_a_second_fault: RECOVER_FORWARD;
    recovery_of_an_undo_survives_a_second_fault: RECOVER_UNDO;
    recovery_of_a_fork_survives_a_second_fault: RECOVER_FORK;
}
