//! Making a former version the live file.

use std::path::Path;

use super::versions::History;
use crate::commit::changeset::{Content, Item, Refusal, Request, Rules, Target};
use crate::commit::{self, CommitOptions, CommitReport, Patience};
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::record::{CommitKind, Purpose};
use crate::sys::dir::Dir;
use crate::sys::{Errno, unless};

struct Restoration {
    target: Key,
    /// `None` for the live file itself.
    version: Option<Key>,
}

pub fn restore(
    store: &Store,
    path: &Path,
    number: u64,
    options: &CommitOptions,
    patience: Patience,
) -> Result<CommitReport> {
    let history = History::of(store, path)?;
    let version =
        history.former.iter().find(|version| version.number == number).map(|it| it.file.clone());
    if version.is_none() && (history.live.is_none() || number != history.live_number()) {
        return Err(history.no_such_version(store, number));
    }
    if version.is_some() && !options.dry_run {
        make_directories(store, &history.key)?;
    }
    let purpose =
        Purpose { kind: CommitKind::Restore, name: None, keeps_forks: false, undoes: None };
    commit::run(
        store,
        &purpose,
        &[Restoration { target: history.key, version }],
        options,
        patience,
        false,
    )
}

/// Brings back the directories of a file that was deleted with them. Anything else in their place is left
/// for the commit to refuse.
fn make_directories(store: &Store, file: &Key) -> Result<()> {
    let (site, mut missing) = (store.site(), Vec::new());
    for dir in file.ancestors().skip(1) {
        match site.stat(&dir)? {
            None if !dir.is_in_store() => missing.push(dir),
            Some(stat) if stat.is_dir() => break,
            _ => return Ok(()),
        }
    }
    for dir in missing.iter().rev() {
        unless(&[Errno::EXIST], site.at(dir, Dir::make_usual_dir))
            .map_err(site.cannot("make", dir))?;
    }
    if missing.is_empty() {
        return Ok(());
    }
    store.flush(Step::FlushDirs, &[], &missing.iter().map(Key::parent).collect())
}

impl Request for Restoration {
    fn target(&self) -> &Key {
        &self.target
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        let Some(file) = &self.version else { return Ok(Item::unchanged(&self.target)) };
        let target = Target::look(worker, &self.target, None, true, rules)?;
        let seen = worker.look_any(file, None)?.ok_or_else(|| {
            let problem = Problem::about(&worker.path(file), "is missing from the store");
            Error::NotFound(problem.with_hint("`forkfs check` lists what else is"))
        })?;
        target.change_to(worker, Some(Content::of_file(file, &seen, seen.state.clone())), rules)
    }
}
