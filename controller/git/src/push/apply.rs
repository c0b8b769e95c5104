//! Changing the directories, and then the refs.
//!
//! New forks are made first, and taken back if the transaction is refused. Forks are discarded last,
//! since that can't be taken back.

use forkfs::adapter::{self, Change, Expected};
use forkfs::{Fork, ForkOptions};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::plan::{Step, Write};
use super::quarantine::Quarantine;
use super::wire::Verdict;
use super::{Rejection, discard};
use crate::branch::Branch;
use crate::error::{Error, Result};
use crate::listing::{Entry, Mode};
use crate::remote::Remote;
use crate::repository::Turn;

pub fn apply(
    remote: &mut Remote,
    turn: &Turn,
    mut quarantine: Quarantine,
    mut branches: Vec<Branch>,
    plan: &[Step],
) -> Result<Vec<Verdict>, Rejection> {
    let writes: Vec<_> = plan
        .iter()
        .filter_map(|step| if let Step::Write(it) = step { Some(it) } else { None })
        .collect();
    let mut made = Vec::new();
    let _held = transact(remote, &mut quarantine, &branches, plan, &writes, &mut made)
        .inspect_err(|_| made.iter().for_each(|fork| discard::take_back(remote, fork)))?;
    let (mut made, mut gone, mut verdicts) = (made.into_iter(), Vec::new(), Vec::new());
    for step in plan {
        verdicts.push(match step {
            Step::Delete(index) => {
                let branch = &branches[*index];
                discard::delete(remote, branch).map(|()| gone.push(branch.name.clone()))
            }
            Step::Write(Write { branch, new: None, tip, .. }) => {
                branches[*branch].tip = *tip;
                Ok(())
            }
            Step::Write(Write { new: Some((name, _)), tip, .. }) => {
                branches.extend(made.next().map(|fork| Branch {
                    name: name.clone(),
                    dir: fork.path.clone(),
                    fork: Some(fork),
                    tip: *tip,
                    fault: None,
                }));
                Ok(())
            }
        });
    }
    branches.retain(|branch| !gone.contains(&branch.name));
    let recorded = quarantine.release(&remote.repository, turn).and_then(|()| {
        let mut state = remote.repository.state()?.unwrap_or_default();
        remote.publish(turn, &branches, &mut state, writes.iter().any(|write| write.rewinds))?;
        remote.repository.note_delivered(writes.iter().map(|write| write.tip))
    });
    // The directories have the push, so it must not be called rejected.
    if let Err(Error { message, .. }) = recorded {
        remote
            .warn(format!("the files are in place, but their commits may not be kept: {message}"));
    }
    Ok(verdicts)
}

fn transact(
    remote: &mut Remote,
    quarantine: &mut Quarantine,
    branches: &[Branch],
    plan: &[Step],
    writes: &[&Write],
    made: &mut Vec<Fork>,
) -> Result<HeldSignals, Rejection> {
    let changes =
        writes.iter().map(|write| changes(quarantine, write)).collect::<Result<Vec<_>>>()?;
    let mut trees = Vec::new();
    for (write, changes) in writes.iter().zip(changes) {
        let mut dir = branches[write.branch].dir.clone();
        if let Some((_, name)) = &write.new {
            let mut options = ForkOptions::default();
            options.from = branches[write.branch].fork.as_ref().map(|fork| fork.name.clone());
            let forks = remote.registry.fork_many(&[&remote.base], name, &options);
            for fork in remote.explain(forks)? {
                dir.clone_from(&fork.path);
                made.push(fork);
            }
        }
        trees.push((dir, changes));
    }
    // That may have taken long, and this is the last chance to reject every ref.
    for (command, step) in plan.iter().enumerate().filter(|_| !writes.is_empty()) {
        if let Step::Delete(index) = step {
            discard::check_again(remote, &branches[*index])
                .map_err(|error| Rejection { command: Some(command), error })?;
        }
    }
    let held = HeldSignals::new();
    let outcome = adapter::push(&remote.registry, &trees, &quarantine.directory());
    // A write through a mapping may have moved no stamp, and no fetch would ever show it.
    if matches!(outcome, Err(forkfs::Error::Conflict(_))) {
        writes
            .iter()
            .try_for_each(|it| remote.repository.forget_stamps(&branches[it.branch].name))?;
    }
    Ok(remote.explain(outcome).map(|_| held)?)
}

fn changes(quarantine: &mut Quarantine, write: &Write) -> Result<Vec<Change>> {
    let news: Vec<_> = write.changes.iter().filter_map(|(_, new)| new.as_ref()).collect();
    let mut files = quarantine.extract(&news)?.into_iter();
    let expected = |Entry { mode, id, .. }: &Entry| Expected {
        id: id.0,
        symlink: *mode == Mode::Symlink,
        executable: *mode == Mode::Executable,
    };
    let change = |(old, new): &(Option<Entry>, Option<Entry>)| {
        let path = old.as_ref().or(new.as_ref())?.path.clone();
        let after = new.as_ref().and_then(|_| files.next());
        Some(Change { path, before: old.as_ref().map(expected), after })
    };
    Ok(write.changes.iter().filter_map(change).collect())
}

/// Ctrl-C would leave the directories half changed until the next command, or ahead of their refs.
struct HeldSignals(Option<SigSet>);

impl HeldSignals {
    fn new() -> Self {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        Self(signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).ok())
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // Setting a mask fails only for an invalid argument.
        self.0.map(|mask| mask.thread_set_mask());
    }
}
