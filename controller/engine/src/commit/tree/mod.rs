//! Planning the commit of a tree: each path that changed in the fork, compared three ways.

mod build_output;
mod inherited;
mod other_vcs;
mod overwrite;
mod rebase;
mod repositories;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use self::build_output::SetAside;
pub use self::repositories::leftovers;
use super::changeset::{Content, Item, Refusal, Rules, Special, Target, held_by_others};
use super::merge_meta;
use super::plan::Sides;
use crate::database;
use crate::error::{BusyReason, ConflictReason, Error, Problem, Result};
use crate::file::state::{Kind, ObservedFile, State};
use crate::fork::edit::Edit;
use crate::fork::select::Selected;
use crate::fork::tree::scan::{ChangeCandidate, Scan};
use crate::fork::tree::{TreePath, is_git_dir, is_within, place, template, vcs_dir_of};
use crate::globs::Globs;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::record::{Consumed, VersionRecord};
use crate::store::workers::{Found, Worker};
use crate::sys::stat;

/// What a commit does with one path that changed in the fork.
struct Step {
    /// What the fork has there.
    pub fork: Option<ObservedFile>,
    pub outcome: Result<Item, Refusal>,
}

struct Planner<'a> {
    tree: &'a Selected,
    scan: &'a Scan,
    rules: &'a Rules<'a>,
    /// The versions of the paths that may have to be merged.
    versions: HashMap<&'a TreePath, Vec<VersionRecord>>,
}

/// `skipped` are the targets that are to be left because they are busy.
pub fn plan(
    store: &Store,
    tree: &Selected,
    rules: &Rules,
    skipped: &BTreeSet<Key>,
) -> Result<Vec<Result<Item, Refusal>>, Refusal> {
    refuse_if_unfit(store, tree, rules)?;
    // Whatever is written to the fork from now on has a later time than all that the scan sees.
    let scanned = stat::next_tick();
    let scan = Scan::of(store, &tree.fork)?;
    if scan.guessed {
        let hint = "start the service (`forkfs daemon`); or have `forkfs path` fill it in, and look at it first";
        let problem = Problem::about(
            &store.layout.path(&tree.fork.file),
            "can't be mounted, and so can't be read exactly",
        );
        return Err(Error::Unsupported(problem.with_hint(hint)).into());
    }
    scan.verify_backing(store, &tree.fork)?;
    let only = Globs::new(&rules.options.only)?;
    let companions = scan.new_companions(store)?;
    let is_left = |ChangeCandidate { path, origin, stat, .. }: &ChangeCandidate| {
        let was_dir = origin.as_ref().is_some_and(|it| it.ancestor.state.kind == Kind::Directory);
        let is_dir = stat.map_or(was_dir, |stat| stat.is_dir());
        // A companion goes where its database goes.
        let owner = database::database_of(path).filter(|_| companions.contains(path));
        let path = owner.as_ref().unwrap_or(path);
        let is_skipped = || {
            let own =
                database::companions_of(path).into_iter().filter(|it| companions.contains(it));
            own.chain(path.ancestors()).any(|name| skipped.contains(&tree.target.down(&name)))
        };
        !skipped.is_empty() && is_skipped() || !only.is_empty() && !only.covers(path, is_dir)
    };
    // Like git's branch and index, another system's directory must not run ahead of the files.
    let others_left = scan.candidates.iter().filter(|it| is_left(it));
    let vcs_waits = scan.candidates.iter().any(|it| vcs_dir_of(&it.path).is_some())
        && !scan.changed_among(store, others_left.collect())?.is_empty();
    let (chosen, left) = choose(&scan, |it| match vcs_dir_of(&it.path) {
        Some(_) => vcs_waits,
        None => is_left(it),
    });
    let targets: Vec<_> = chosen
        .iter()
        .filter(|it| !it.stat.is_some_and(|stat| stat.is_dir()))
        .map(|it| tree.target.down(&it.path))
        .collect();
    let holds = store.db.read(|tables| {
        held_by_others(tables, targets.iter().map(|target| (target, None)), rules.forced)
    })?;
    if holds.iter().any(|hold| hold.reason == BusyReason::Claimed) {
        return Err(Refusal::Busy(holds));
    }

    let planner = Planner {
        tree,
        scan: &scan,
        rules,
        versions: versions_for_merging(store, tree, &chosen, rules)?,
    };
    let steps = store
        .each(Phase::Compare, &chosen, |worker, _, candidate| planner.step(worker, candidate))?;
    let mut steps: BTreeMap<TreePath, Step> =
        chosen.iter().zip(steps).filter_map(|(it, step)| Some((it.path.clone(), step?))).collect();
    // A database goes in as one file, so its companions are no part of the next ancestor.
    let databases: Vec<_> = scan.databases.iter().filter(|path| steps.contains_key(path)).collect();
    let companions = store
        .each(Phase::Compare, &databases, |it, _, path| scan.companions(it, &tree.fork, path))?;
    for path in companions.into_iter().flatten() {
        let outcome = Ok(Item::unchanged(&tree.target.down(&path)));
        steps.entry(path).or_insert(Step { fork: None, outcome });
    }
    let mirrored = planner.guard_other_vcs(store, &mut steps)?;
    let SetAside { dirs: contested, files: mut set_aside } =
        planner.guard_build_output(store, &mut steps)?;
    let is_orphan = rules.orphans.contains(&tree.fork.file);
    let inherited =
        if is_orphan { planner.guard_inherited(store, &only, &mut steps)? } else { None };
    if !rules.overwritten.is_empty() {
        let more = planner.clear_the_way(store, &steps)?;
        steps.extend(more);
    }

    let git_files = planner.git_files(store, &mut steps, &left)?;
    let left = scan.changed_among(store, left)?;
    let something_left = !left.is_empty();
    let stays = rules.options.keep || something_left || inherited.is_some();
    let mut notices = Vec::from_iter(inherited);
    notices.extend(contested.iter().map(|dir| planner.set_aside_notice(store, dir, stays)));
    let next = if stays {
        let repositories = planner.repositories_after(store, &steps, &left)?;
        Some(rebase::manifest(&scan.manifest, repositories, &steps)?)
    } else {
        notices.extend(planner.set_leftovers_aside(store, &mut set_aside)?);
        set_aside.sort();
        None
    };
    let mut outcomes: Vec<_> = steps.into_values().map(|step| step.outcome).collect();
    outcomes.retain(|outcome| {
        !outcome.as_ref().is_ok_and(|item| {
            !item.changes_anything() && !item.relied_on && item.notices.is_empty()
        })
    });
    let is_whole =
        |dir: &TreePath| !something_left && !contested.iter().any(|it| is_within(dir, it));
    outcomes.extend(
        planner.repositories(store, &git_files, &mirrored, is_whole, stays)?.into_iter().map(Ok),
    );
    let fork = &tree.fork;
    scan.confirm(store, fork)?;
    if something_left && !rules.options.keep {
        notices.push(Notice::about(
            NoticeKind::ForkKept,
            store.layout.path(&fork.file),
            "stays, with what was not committed",
        ));
    }
    let consumed = Consumed {
        base: fork.base.clone(),
        file: fork.file.clone(),
        pack: fork.pack,
        seen: fork.origin.ancestor.clone(),
    };
    let special = Special::Tree {
        record: Box::new(fork.clone()),
        target: tree.target.clone(),
        scanned,
        set_aside,
        next,
    };
    outcomes.push(Ok(Item {
        fork: Some(consumed),
        special: Some(Box::new(special)),
        notices,
        ..Item::unchanged(&fork.file)
    }));
    Ok(outcomes)
}

fn refuse_if_unfit(store: &Store, tree: &Selected, rules: &Rules) -> Result<(), Refusal> {
    let (resolver, fork) = (store.resolver(), &tree.fork);
    place::refuse_if_taken(&resolver, fork)?;
    let (holds, used) = store.db.read(|tables| {
        Ok((
            held_by_others(tables, [(&fork.file, None)].into_iter(), rules.forced)?,
            template::in_use(tables, &store.layout, fork)?,
        ))
    })?;
    if let Some(busy) = used {
        return Err(store.refuse(vec![busy]).into());
    } else if !holds.is_empty() && !rules.options.dry_run {
        return Err(Refusal::Busy(holds));
    }
    match resolver.stat_dir(&tree.target)? {
        None => Err(Refusal::conflict(&resolver, &tree.target, ConflictReason::Deleted)),
        Some(stat)
            if !stat.same_mount(&store.mount)
                && !rules.options.in_place
                && !rules.backed.iter().any(|root| is_within(&tree.target, root)) =>
        {
            let problem =
                Problem::about(&resolver.path(&tree.target), "is on another mount than its store");
            Err(Error::Unsupported(problem.with_hint("fork it with a store on its own mount"))
                .into())
        }
        Some(_) => Ok(()),
    }
}

/// Splits the change candidates into those to commit and those to leave. A new directory goes in
/// with anything in it, and a deleted one stays for anything in it.
fn choose(
    scan: &Scan,
    is_left: impl Fn(&ChangeCandidate) -> bool,
) -> (Vec<&ChangeCandidate>, Vec<&ChangeCandidate>) {
    let (mut needed, mut occupied) = (BTreeSet::new(), BTreeSet::new());
    let left: Vec<_> = scan.candidates.iter().map(is_left).collect();
    if left.contains(&true) {
        for (candidate, &left) in scan.candidates.iter().zip(&left) {
            match (left, candidate.stat) {
                (false, Some(_)) => needed.extend(candidate.path.ancestors().skip(1)),
                (true, None) => occupied.extend(candidate.path.ancestors().skip(1)),
                _ => {}
            }
        }
    }
    let mut left = left.into_iter();
    scan.candidates.iter().partition(|candidate| {
        let is_new_dir = candidate
            .origin
            .as_ref()
            .is_none_or(|origin| origin.ancestor.state.kind != Kind::Directory);
        let stays_dir = candidate.stat.is_some_and(|stat| stat.is_dir());
        let chosen = left.next() == Some(false) || is_new_dir && needed.contains(&candidate.path);
        chosen && (stays_dir || !occupied.contains(&candidate.path))
    })
}

fn versions_for_merging<'a>(
    store: &Store,
    tree: &Selected,
    chosen: &[&'a ChangeCandidate],
    rules: &Rules,
) -> Result<HashMap<&'a TreePath, Vec<VersionRecord>>> {
    let edited =
        chosen.iter().filter(|it| rules.options.merge && it.origin.is_some() && it.stat.is_some());
    store.db.read(|tables| {
        edited.map(|it| Ok((&it.path, tables.versions_of(&tree.target.down(&it.path))?))).collect()
    })
}

/// Only a failure ends the plan. Other refusals are gathered.
fn step(fork: Option<ObservedFile>, outcome: Result<Item, Refusal>) -> Result<Step> {
    match outcome {
        Err(Refusal::Failed(error)) => Err(error),
        outcome => Ok(Step { fork, outcome }),
    }
}

impl Planner<'_> {
    /// `None` if the path turns out to be untouched.
    fn step(&self, worker: &Worker, candidate: &ChangeCandidate) -> Result<Option<Step>> {
        let (source, target) =
            (self.scan.source(worker, &candidate.path)?, self.tree.target.down(&candidate.path));
        let origin = candidate.origin.as_deref();
        let probed = worker.probe(&source)?;
        let in_use = probed.in_use();
        let edit = match &probed.found {
            Found::File(open) => {
                Some(Edit::of_file(worker, &source, candidate.edited_from(), open)?)
            }
            Found::Busy => {
                return step(None, Err(Refusal::busy(&target, &source, BusyReason::Held)))
                    .map(Some);
            }
            Found::Other(_) | Found::Nothing => self.scan.edit(worker, candidate)?,
        };
        drop(probed);
        if edit.as_ref().map(|edit| &edit.state) == origin.map(|origin| &origin.ancestor.state) {
            return Ok(None);
        }
        let outcome = match in_use && !self.rules.forced {
            true => Err(Refusal::busy(&target, &source, BusyReason::Held)),
            false => self.three_ways(worker, candidate, edit.as_ref(), &source, &target),
        };
        let outcome = outcome.map(|mut item| {
            item.keeps_logs = candidate.has_ancestor_in_base;
            item.notices.extend(in_use.then(|| super::plan::forced_fork(worker, &target)));
            edit.iter().fold(item, |item, edit| super::plan::note_ignored_mode(worker, item, edit))
        });
        step(edit.map(Edit::into_content), outcome).map(Some)
    }

    fn three_ways(
        &self,
        worker: &Worker,
        candidate: &ChangeCandidate,
        edit: Option<&Edit>,
        source: &Key,
        key: &Key,
    ) -> Result<Item, Refusal> {
        let (ancestor, overwrite) =
            (candidate.origin.as_ref().map(|origin| &origin.ancestor), self.rules.overwrites(key));
        let target = Target::look(worker, key, ancestor, true, self.rules)?;
        let (base, fork) = (target.state(), edit.map(|edit| &edit.state));
        if is_git_dir(&candidate.path) && base.is_some() && fork.is_some() {
            return Err(target.conflict(worker, ConflictReason::Created));
        }
        if let (Some(ancestor), Some(edit)) = (ancestor, edit)
            && [Some(&ancestor.state), base, fork]
                .iter()
                .all(|state| state.is_some_and(|it| it.kind == Kind::File))
        {
            let versions = self.versions.get(&candidate.path).map_or(&[][..], Vec::as_slice);
            let read_ancestor = || self.scan.ancestor(worker, self.tree, candidate, versions);
            return Sides { ancestor, edit, source, read_ancestor: &read_ancestor }
                .plan(worker, target, self.rules);
        }
        let digest = |state: Option<&State>| state.map(|state| state.digest);
        let ancestor = ancestor.map(|seen| &seen.state);
        let meta = match (ancestor, base, fork) {
            (Some(ancestor), Some(base), Some(fork))
                if base.kind == fork.kind && ancestor.kind == fork.kind =>
            {
                merge_meta(&ancestor.meta, &base.meta, &fork.meta, overwrite)
            }
            // Both sides made it. For a directory that is no clash, whatever its modes.
            (_, Some(base), Some(fork)) if base.digest == fork.digest && !overwrite => {
                Some(base.meta.clone())
                    .filter(|_| base.kind == Kind::Directory || base.meta.mode == fork.meta.mode)
            }
            _ => fork.map(|fork| fork.meta.clone()),
        };
        if ![digest(ancestor), digest(fork)].contains(&digest(base)) && !overwrite {
            let reason = match (ancestor, base) {
                (None, _) => ConflictReason::Created,
                (Some(ancestor), Some(base)) if ancestor.kind != base.kind => {
                    ConflictReason::TypeChanged
                }
                _ => ConflictReason::Changed,
            };
            return Err(target.conflict(worker, reason));
        }
        let content = match (edit, meta) {
            (Some(edit), Some(meta)) => {
                Some(Content::of_file(source, &edit.seen, State { meta, ..edit.state }))
            }
            (Some(_), None) => return Err(target.conflict(worker, ConflictReason::Metadata)),
            (None, _) => None,
        };
        target.change_to(worker, content, self.rules)
    }

    /// Makes the base's `path` what the fork's is, whatever the ancestor was.
    fn impose(&self, worker: &Worker, path: &TreePath) -> Result<Step> {
        let (source, key) = (self.scan.source(worker, path)?, self.tree.target.down(path));
        let mut fork = self.scan.look(worker, path)?;
        // Its companions are not imposed, so a database takes its logs along.
        if fork.as_ref().is_some_and(|it| database::may_have_state(&it.state))
            && vcs_dir_of(path).is_none()
        {
            fork = database::look(worker, &source)?;
        }
        let content = fork.as_ref().map(|seen| Content::of_file(&source, seen, seen.state.clone()));
        let outcome = Target::look(worker, &key, None, true, self.rules)
            .and_then(|it| it.change_to(worker, content, self.rules));
        step(fork, outcome)
    }
}
