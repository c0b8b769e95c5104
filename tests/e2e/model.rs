//! Seeded random sequences of operations and faults, checked against a model in memory.
//!
//! `FORKFS_TEST_SEEDS=500` runs the first 500 seeds, and `FORKFS_TEST_SEEDS=17..18` only seed 17.
//! A failure prints its seed and its steps.

mod operation;
mod reference;

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::thread;
use std::time::SystemTime;

use fastrand::Rng;

use crate::faults::crash_matrix::Case;
use crate::faults::state::{assert_settled, kept};
use crate::project::{Project, items, path_of};
use operation::{Change, Operation};
use reference::{BASES, Model, View};

const STEPS_PER_SEED: usize = 60;
const SEEDS_AT_ONCE: usize = 4;

#[test]
fn random_operations_and_faults_agree_with_the_model() {
    let seeds: Vec<_> = seeds().collect();
    for batch in seeds.chunks(SEEDS_AT_ONCE) {
        thread::scope(|scope| batch.iter().for_each(|&seed| _ = scope.spawn(move || run(seed))));
    }
}

pub fn seeds() -> Range<u64> {
    let setting = std::env::var("FORKFS_TEST_SEEDS").unwrap_or_else(|_| "4".into());
    let (start, end) = setting.split_once("..").unwrap_or(("0", &setting));
    let number = |text: &str| text.parse().expect("FORKFS_TEST_SEEDS is COUNT or START..END");
    number(start)..number(end)
}

fn run(seed: u64) {
    let mut story = Case(format!("FORKFS_TEST_SEEDS={seed}..{}", seed + 1));
    let mut rng = Rng::with_seed(seed);
    let project = Project::with(&BASES.map(|base| (base, base)));
    project.forkfs("dirmaxv -s 0 .").ok();
    let mut model = Model::new();
    for step in 0..STEPS_PER_SEED {
        if rng.u8(..5) < 2 {
            let change = Change::random(&mut rng, &model, step);
            story.0 += &format!("\n  {change:?}");
            make(&project, &change);
            model.change(&change);
        } else {
            let operation = Operation::random(&mut rng, &model);
            let fault = operation.random_fault(&mut rng);
            story.0 += &format!("\n  FORKFS_FAULT={fault} forkfs {}", operation.command());
            model = perform(&project, model, &operation, &fault);
        }
    }
    assert_settled(&project);
    project.forkfs("check").ok();
}

fn make(project: &Project, change: &Change) {
    let path = match change.fork {
        Some(name) => fork_path(project, change.base, name),
        None => project.path(change.base),
    };
    match &change.content {
        Some(content) if change.by_rename => project.save_by_rename(path, content),
        Some(content) => project.write(path, content),
        None => File::open(path).unwrap().set_modified(SystemTime::now()).unwrap(),
    }
}

/// Runs the operation, and returns the model of the state that it rightly left.
fn perform(project: &Project, old: Model, operation: &Operation, fault: &str) -> Model {
    let mut invocation = project.forkfs(&operation.command());
    if !fault.is_empty() {
        invocation = invocation.fault(fault);
    }
    let outcome = invocation.run();
    let seen = view(project);
    let mut model = match (old.after(operation), outcome.status.code()) {
        (Ok(new), Some(0)) => new,
        (Ok(new), None) if outcome.was_killed() && seen == new.view() => new,
        (_, None) if outcome.was_killed() => old,
        (_, Some(1)) if fault.contains("=E") => old,
        (Err(expected), Some(code)) if code == expected => old,
        (expected, _) => panic!("expected exit {}: {outcome}", expected.err().unwrap_or(0)),
    };
    if fault.contains("commit.rewrite") {
        model.adopt_torn_versions(&seen);
    }
    assert_eq!(seen, model.view(), "{outcome}");
    model
}

fn view(project: &Project) -> View {
    let list = project.forkfs("list").json(0);
    let forks = items(&list["forks"]).iter().map(|fork| {
        let base = path_of(&fork["base"]);
        let base = base.strip_prefix(project.root()).unwrap().display();
        let key = format!("{base} {}", fork["name"].as_str().unwrap());
        (key, (project.read(path_of(&fork["path"])), fork["base_changed"] == true))
    });
    View {
        forks: forks.collect(),
        live: BASES.map(|base| (base, project.read(base))).into(),
        kept: BASES.map(|base| (base, kept(project, base))).into(),
    }
}

fn fork_path(project: &Project, base: &str, name: &str) -> PathBuf {
    path_of(&project.forkfs("path").args([base, name]).json(0)["forks"][0]["path"])
}
