//! The operations that are swept, each with its state before and after.

use std::collections::BTreeSet;
use std::fs;

use nix::libc;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::crash_matrix::{STEPS, Workload};
use super::state::{BASES, COMMITTED, EDITED, State, UNFORKED, fork_and_edit, text};
use crate::project::Project;

const COMMIT: Workload = Workload {
    bases: &BASES,
    prepare: |project, bases| _ = fork_and_edit(project, bases),
    command: "commit draft",
    first_fault: None,
    resumes: false,
    old: EDITED,
    new: COMMITTED,
    steps: &[
        "commit.stage",
        "commit.flush-content",
        "commit.intent",
        "commit.claim",
        "commit.exchange",
        "commit.exchanged",
        "commit.flush-dirs",
        "commit.finish",
        "commit.retire",
    ],
};

/// The steps of every kind of commit.
const TRANSACTION: &[&str] = &[
    "commit.stage",
    "commit.flush-content",
    "commit.intent",
    "commit.claim",
    "commit.exchange",
    "commit.exchanged",
    "commit.flush-dirs",
    "commit.finish",
];

const COMMIT_ONE: Workload = Workload { bases: &["a"], ..COMMIT };

const COMMIT_KEEPING: Workload = Workload {
    command: "commit draft --keep",
    new: State { fork: Some("the edit"), ..COMMITTED },
    steps: TRANSACTION,
    ..COMMIT
};

const COMMIT_IN_PLACE: Workload = Workload {
    command: "commit draft --in-place",
    steps: &["commit.rewrite", "commit.exchanged"],
    ..COMMIT
};

const COMMIT_BY_RENAMES: Workload = Workload { steps: &["commit.rename"], ..COMMIT };

const FORK: Workload = Workload {
    prepare: |project, _| _ = project.forkfs("dirmaxv -s 0 . --no-sync").ok(),
    command: "fork a sub/b draft",
    old: UNFORKED,
    new: State { fork: Some("old"), ..UNFORKED },
    steps: &["fork.copy", "fork.publish", "fork.flush", "fork.record"],
    ..COMMIT
};

const RESET: Workload = Workload {
    prepare: |project, bases| {
        fork_and_edit(project, bases);
        bases.iter().for_each(|base| project.write(base, text(base, "theirs")));
    },
    command: "reset draft",
    old: State { live: Some("theirs"), base_changed: true, ..EDITED },
    new: State { live: Some("theirs"), fork: Some("theirs"), ..UNFORKED },
    steps: &["fork.copy", "reset.exchange", "reset.record"],
    ..COMMIT
};

const DISCARD: Workload =
    Workload { command: "discard draft", new: UNFORKED, steps: &["discard.record"], ..COMMIT };

const UNDO: Workload = Workload {
    prepare: commit,
    command: "undo",
    old: COMMITTED,
    new: State { kept: &["old", "the edit"], ..UNFORKED },
    steps: TRANSACTION,
    ..COMMIT
};

const RESTORE_DELETED: Workload = Workload {
    bases: &["a"],
    prepare: commit_and_delete,
    command: "restore a 0",
    old: State { live: None, ..COMMITTED },
    new: State { kept: &["old"], ..UNFORKED },
    ..UNDO
};

const UNDO_RESTORE: Workload = Workload {
    prepare: |project, bases| {
        commit_and_delete(project, bases);
        project.forkfs("restore a 0 --no-sync").ok();
    },
    command: "undo",
    old: RESTORE_DELETED.new,
    new: State { live: None, kept: &["old", "old"], ..UNFORKED },
    steps: &["commit.intent", "commit.exchange", "commit.finish"],
    ..RESTORE_DELETED
};

const COLLECTED: State = State { fork: Some("unsaved"), kept: &[], ..COMMITTED };

const GC: Workload = Workload {
    bases: &["a"],
    prepare: |project, bases| {
        commit(project, bases);
        for base in bases {
            project.fork_with(base, "changed", text(base, "unsaved"));
        }
        project.forkfs("fork a unchanged --no-sync").ok();
        project.write(".forkfs/config.toml", "undo_window = 0\nfork_max_age = 0\n");
    },
    command: "gc",
    resumes: true,
    old: COLLECTED,
    new: COLLECTED,
    steps: &["collect.remove"],
    ..COMMIT
};

const ROLLBACK: Workload = Workload {
    first_fault: Some("commit.exchanged:2=EIO"),
    steps: &["rollback.path", "rollback.flush", "rollback.finish"],
    ..COMMIT
};

const ROLLBACK_IN_PLACE: Workload = Workload { command: COMMIT_IN_PLACE.command, ..ROLLBACK };

const RECOVER_BACK: Workload = Workload {
    prepare: |project, bases| crash(project, bases, "commit draft", "commit.exchange:2"),
    command: "recover",
    new: EDITED,
    steps: &["recover.begin", "rollback.path", "rollback.flush", "rollback.finish"],
    ..COMMIT
};

const RECOVER_TORN: Workload = Workload {
    prepare: |project, bases| crash(project, bases, COMMIT_IN_PLACE.command, "commit.rewrite:2"),
    ..RECOVER_BACK
};

const RECOVER_RENAMES: Workload = Workload {
    prepare: |project, bases| crash(project, bases, "commit draft", "commit.rename:3"),
    ..RECOVER_BACK
};

const RECOVER_FORWARD: Workload = Workload {
    prepare: |project, bases| crash(project, bases, "commit draft", "commit.flush-dirs"),
    old: COMMITTED,
    new: COMMITTED,
    steps: &["recover.begin"],
    ..RECOVER_BACK
};

fn commit(project: &Project, bases: &[&str]) {
    fork_and_edit(project, bases);
    project.forkfs("commit draft --no-sync").ok();
}

fn commit_and_delete(project: &Project, bases: &[&str]) {
    commit(project, bases);
    bases.iter().for_each(|base| fs::remove_file(project.path(base)).unwrap());
}

fn crash(project: &Project, bases: &[&str], command: &str, point: &str) {
    fork_and_edit(project, bases);
    let outcome = project.forkfs(command).fault(&format!("{point}=kill")).run();
    assert!(outcome.was_killed(), "{outcome}");
}

/// Sweeps as on a filesystem whose rename takes no flags. The filter binds only the new thread
/// and the processes that it starts.
fn sweep_without_exchange(workload: &Workload) {
    let has_flags = SeccompCondition::new(4, SeccompCmpArgLen::Dword, SeccompCmpOp::Ne, 0);
    let rule = SeccompRule::new(vec![has_flags.unwrap()]).unwrap();
    let filter = SeccompFilter::new(
        [(libc::SYS_renameat2, vec![rule])].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EINVAL.unsigned_abs()),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            workload.crash_matrix();
        });
    });
}

/// Makes a test of each crash matrix, and lists their workloads.
macro_rules! sweeps {
    ($($test:ident: $crash_matrix:path, $workload:ident;)+) => {
        const SWEPT: &[Workload] = &[$($workload),+];
        $(#[test]
        fn $test() {
            $crash_matrix(&$workload);
        })+
    };
}

sweeps! {
    fork_makes_all_forks_or_none: Workload::crash_matrix, FORK;
    reset_resets_all_forks_or_none: Workload::crash_matrix, RESET;
    discard_drops_all_forks_or_none: Workload::crash_matrix, DISCARD;
    commit_of_one_file_is_all_or_nothing: Workload::crash_matrix, COMMIT_ONE;
    commit_of_many_files_is_all_or_nothing: Workload::crash_matrix, COMMIT;
    commit_that_keeps_its_forks_is_all_or_nothing: Workload::crash_matrix, COMMIT_KEEPING;
    commit_in_place_is_all_or_nothing: Workload::crash_matrix, COMMIT_IN_PLACE;
    commit_without_exchange_is_all_or_nothing: sweep_without_exchange, COMMIT_BY_RENAMES;
    undo_is_all_or_nothing: Workload::crash_matrix, UNDO;
    restore_of_a_deleted_file_is_all_or_nothing: Workload::crash_matrix, RESTORE_DELETED;
    undo_that_deletes_a_file_is_all_or_nothing: Workload::crash_matrix, UNDO_RESTORE;
    interrupted_gc_spares_changed_forks_and_can_be_resumed: Workload::crash_matrix, GC;
    rollback_survives_a_second_fault: Workload::crash_matrix, ROLLBACK;
    rollback_in_place_survives_a_second_fault: Workload::crash_matrix, ROLLBACK_IN_PLACE;
    rollback_without_exchange_survives_a_second_fault: sweep_without_exchange, ROLLBACK;
    recovery_backward_survives_a_second_fault: Workload::crash_matrix, RECOVER_BACK;
    recovery_forward_survives_a_second_fault: Workload::crash_matrix, RECOVER_FORWARD;
    recovery_of_a_torn_write_survives_a_second_fault: Workload::crash_matrix, RECOVER_TORN;
    recovery_without_exchange_survives_a_second_fault: sweep_without_exchange, RECOVER_RENAMES;
    ctrl_c_during_fork_leaves_all_forks_or_none: Workload::sweep_with_interrupts, FORK;
    ctrl_c_during_commit_leaves_old_or_new: Workload::sweep_with_interrupts, COMMIT;
}

/// Each crash matrix fails unless it reaches the steps that its workload names.
#[test]
fn every_listed_step_is_swept() {
    let on_files = SWEPT.iter().flat_map(|workload| workload.steps);
    let on_trees = super::trees::SWEPT.iter().flat_map(|workload| workload.steps);
    let swept: BTreeSet<_> = on_files.chain(on_trees).copied().collect();
    assert_eq!(swept, STEPS.iter().map(String::as_str).collect());
}
