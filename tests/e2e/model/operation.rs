//! The steps of a random sequence: a user's changes to files, and forkfs commands.

use fastrand::Rng;

use super::reference::{BASES, Model, Name};
use crate::faults::crash_matrix::STEPS;

const NAMES: [Name; 2] = ["x", "y"];

/// An edit of a base or of one of its forks; without content, a touch.
#[derive(Debug)]
pub struct Change {
    pub base: Name,
    pub fork: Option<Name>,
    pub content: Option<String>,
    pub by_rename: bool,
}

impl Change {
    /// Contents are all of one size, so that a size never gives a change away.
    pub fn random(rng: &mut Rng, model: &Model, step: usize) -> Self {
        let fork = rng.choice(model.forks()).filter(|_| rng.u8(..5) > 0);
        Self {
            base: fork.map_or_else(|| pick(rng, &BASES), |(base, _)| base),
            fork: fork.map(|(_, name)| name),
            content: (rng.u8(..8) > 0).then(|| format!("{step:04} edit {step:04}")),
            by_rename: rng.bool(),
        }
    }
}

/// The forks of one name, of some bases.
pub struct Selection {
    pub bases: Vec<Name>,
    pub name: Name,
}

impl Selection {
    /// Mostly bases that have such a fork, or that lack one; now and then any, to be refused.
    fn random(rng: &mut Rng, model: &Model, forked: bool) -> Self {
        let forks = model.forks();
        let fork = rng.choice(&forks).filter(|_| forked);
        let name = fork.map_or_else(|| pick(rng, &NAMES), |(_, name)| name);
        let fits = |base: &Name| forks.contains(&(base, name)) == forked && rng.u8(..4) > 0;
        let mut bases: Vec<_> = BASES.into_iter().filter(fits).collect();
        if bases.is_empty() {
            bases.push(pick(rng, &BASES));
        }
        Self { bases, name }
    }

    fn arguments(&self) -> String {
        format!("{} {}", self.bases.join(" "), self.name)
    }
}

#[derive(Clone, Copy)]
pub struct Flags {
    pub keep: bool,
    pub overwrite: bool,
    pub in_place: bool,
}

impl Flags {
    fn random(rng: &mut Rng) -> Self {
        let [keep, overwrite, in_place] = [(); 3].map(|()| rng.u8(..4) == 0);
        Self { keep, overwrite, in_place }
    }

    fn arguments(self) -> String {
        let all = [
            (self.keep, " --keep"),
            (self.overwrite, " --overwrite"),
            (self.in_place, " --in-place"),
        ];
        all.iter().filter_map(|(set, flag)| set.then_some(*flag)).collect()
    }
}

pub enum Operation {
    Fork(Selection),
    Commit(Selection, Flags),
    Reset(Selection),
    Discard(Selection),
    Undo,
    Restore(Name, usize),
    Gc,
}

impl Operation {
    pub fn random(rng: &mut Rng, model: &Model) -> Self {
        match rng.u8(..20) {
            _ if model.forks().is_empty() => Self::Fork(Selection::random(rng, model, false)),
            0..4 => Self::Fork(Selection::random(rng, model, false)),
            4..12 => Self::Commit(Selection::random(rng, model, true), Flags::random(rng)),
            12..14 => Self::Reset(Selection::random(rng, model, true)),
            14 => Self::Discard(Selection::random(rng, model, true)),
            15..17 => Self::Undo,
            17..19 => Self::Restore(pick(rng, &BASES), rng.usize(..3)),
            _ => Self::Gc,
        }
    }

    pub fn command(&self) -> String {
        match self {
            Self::Fork(forks) => format!("fork {}", forks.arguments()),
            Self::Commit(forks, flags) => {
                format!("commit {}{}", forks.arguments(), flags.arguments())
            }
            Self::Reset(forks) => format!("reset {}", forks.arguments()),
            Self::Discard(forks) => format!("discard {}", forks.arguments()),
            Self::Undo => "undo".into(),
            Self::Restore(base, number) => format!("restore {base} {number}"),
            Self::Gc => "gc".into(),
        }
    }

    /// A value for `FORKFS_FAULT`: nothing, one fault, or one that strikes in another's rollback.
    pub fn random_fault(&self, rng: &mut Rng) -> String {
        let family = match self {
            Self::Fork(_) => "fork.",
            Self::Reset(_) => "reset.",
            Self::Discard(_) => "discard.",
            Self::Gc => "collect.",
            Self::Commit(..) | Self::Undo | Self::Restore(..) => "commit.",
        };
        match rng.u8(..8) {
            0..4 => String::new(),
            4..7 => fault(rng, family),
            _ => format!("{},{}", fault(rng, family), fault(rng, "rollback.")),
        }
    }
}

fn fault(rng: &mut Rng, family: &str) -> String {
    let steps: Vec<_> = STEPS.iter().filter(|step| step.starts_with(family)).collect();
    let (step, pass) = (pick(rng, &steps), pick(rng, &[1, 1, 1, 2]));
    format!("{step}:{pass}={}", pick(rng, &["kill", "kill", "EIO", "ENOSPC"]))
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
