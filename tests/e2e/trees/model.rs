//! Seeded random edits to a base and its forks, with operations and faults between them, checked
//! against a model in memory. `FORKFS_TEST_SEEDS` chooses the seeds, as for files.

mod edit;
mod reference;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::thread;

use fastrand::Rng;

use super::listing::{assert_same, listing};
use crate::faults::crash_matrix::Case;
use crate::faults::state::assert_settled;
use crate::project::{Project, items, path_of};
use edit::edit;
use reference::{Model, Operation};

const STEPS_PER_SEED: usize = 100;
const SEEDS_AT_ONCE: usize = 4;
const FIRST_EDITS: usize = 25;

#[test]
fn random_edits_on_both_sides_and_faults_agree_with_the_model() {
    let seeds: Vec<_> = crate::model::seeds().collect();
    for batch in seeds.chunks(SEEDS_AT_ONCE) {
        thread::scope(|scope| batch.iter().for_each(|&seed| _ = scope.spawn(move || run(seed))));
    }
}

struct Trial {
    project: Project,
    model: Model,
    /// Where each fork was when last listed.
    forks: BTreeMap<String, PathBuf>,
    rng: Rng,
    story: Case,
}

fn run(seed: u64) {
    let (project, mut rng) = (Project::new(), Rng::with_seed(seed));
    project.forkfs("dirmaxv -s 0 . --no-sync").ok();
    (0..FIRST_EDITS).for_each(|serial| _ = edit(&mut rng, project.root(), serial));
    let model = Model { base: listing(project.root()), forks: BTreeMap::new(), newest: None };
    let story = Case(format!("FORKFS_TEST_SEEDS={seed}..{}", seed + 1));
    let mut trial = Trial { project, model, forks: BTreeMap::new(), rng, story };
    for step in 0..STEPS_PER_SEED {
        if trial.rng.u8(..10) < 7 { trial.edit(FIRST_EDITS + step) } else { trial.operate() }
    }
    assert_settled(&trial.project);
    trial.project.forkfs("check").ok();
}

impl Trial {
    fn edit(&mut self, serial: usize) {
        let name = self.rng.choice(["x", "x", "y", "y", "base"]).unwrap();
        let (root, tree) = match self.model.forks.get_mut(name) {
            Some(fork) => (self.forks[name].as_path(), &mut fork.tree),
            None if name == "base" => (self.project.root(), &mut self.model.base),
            None => return,
        };
        self.story.0 += &format!("\n  in {name}: {}", edit(&mut self.rng, root, serial));
        *tree = listing(root);
    }

    fn operate(&mut self) {
        let operation = self.choose();
        let (command, fault) = (self.command(operation), self.fault(operation));
        self.story.0 += &format!("\n  FORKFS_FAULT={fault} forkfs {command}");
        let outcome = self.project.forkfs(&command).arg("--no-sync").fault(&fault).run();
        self.list();
        match (self.model.after(operation), outcome.status.code()) {
            (Some(new), Some(0)) => self.model = new,
            (Some(new), None) if outcome.was_killed() => self.settle_kill(new, operation),
            (None, None) if outcome.was_killed() => (),
            (_, Some(1)) if fault.contains("=E") => (),
            (None, Some(4)) => (),
            (new, _) => panic!("expected exit {}: {outcome}", if new.is_some() { 0 } else { 4 }),
        }
        assert_same(&listing(self.project.root()), &self.model.base);
        assert!(self.forks.keys().eq(self.model.forks.keys()), "{:?}", self.forks);
        for (name, fork) in &self.model.forks {
            assert_same(&listing(&self.forks[*name]), &fork.tree);
        }
    }

    /// A killed command may have gone either way.
    fn settle_kill(&mut self, new: Model, operation: Operation) {
        let is_there = |(name, fork): (&&str, &reference::Fork)| {
            self.forks.get(*name).is_some_and(|path| listing(path) == fork.tree)
        };
        let looks_new = listing(self.project.root()) == new.base
            && self.forks.len() == new.forks.len()
            && new.forks.iter().all(is_there);
        if !looks_new {
            return;
        }
        // A fork that stays may look the same both ways, with another ancestor. Repeating the
        // command leaves no doubt.
        if let Operation::Reset(_) | Operation::Commit { keep: true, .. } = operation
            && new.base == self.model.base
        {
            self.project.forkfs(&self.command(operation)).arg("--no-sync").ok();
        }
        self.model = new;
    }

    fn choose(&mut self) -> Operation {
        let name = self.rng.choice(["x", "y"]).unwrap();
        let commit = Operation::Commit { name, keep: self.rng.u8(..3) == 0 };
        match self.rng.u8(..10) {
            0 | 1 if self.model.can_undo() => Operation::Undo,
            _ if !self.model.forks.contains_key(name) => Operation::Fork(name),
            2 => Operation::Discard(name),
            // A fork in conflict would otherwise stay so for most of the run.
            3..7 if self.model.after(commit).is_none() => Operation::Reset(name),
            _ => commit,
        }
    }

    fn command(&self, operation: Operation) -> String {
        match operation {
            Operation::Fork(name) => format!("fork . {name}"),
            Operation::Reset(name) => format!("reset {name}"),
            Operation::Discard(name) => format!("discard {name}"),
            Operation::Commit { name, keep: false } => format!("commit {name}"),
            Operation::Commit { name, keep: true } => format!("commit {name} --keep"),
            Operation::Undo => {
                format!("undo {}", self.project.forkfs("log -n 1").json(0)["commits"][0]["id"])
            }
        }
    }

    fn fault(&mut self, operation: Operation) -> String {
        let points = match operation {
            Operation::Fork(_) => "fork.copy:2 fork.publish fork.record",
            Operation::Reset(_) => "fork.copy reset.exchange reset.record",
            Operation::Discard(_) => "discard.record collect.remove",
            Operation::Commit { .. } | Operation::Undo => {
                "commit.stage commit.intent commit.exchange commit.exchange:2 commit.exchanged \
                 commit.exchanged:3 commit.directory commit.directory:2 commit.flush-dirs \
                 commit.finish commit.retire"
            }
        };
        let point = self.rng.choice(points.split(' ').collect::<Vec<_>>()).unwrap();
        match self.rng.u8(..5) {
            0 => format!("{point}=kill"),
            1 => format!("{point}=EIO"),
            _ => String::new(),
        }
    }

    /// Opens the store, and so recovers it.
    fn list(&mut self) {
        let list = self.project.forkfs("list --no-sync").json(0);
        let forks = items(&list["forks"]).iter();
        let forks = forks.map(|it| (it["name"].as_str().unwrap().into(), path_of(&it["path"])));
        self.forks = forks.collect();
    }
}
