//! Recovery: ending every operation whose process has died. It runs before each operation, and
//! costs one query and one directory listing when there is nothing to do.

use crate::commit::recover::{self as commits, Outcome};
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::fork::{lazy, replace};
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;
use crate::store::layout::OperationId;

/// What recovery did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// Interrupted commits that were finished.
    pub rolled_forward: usize,
    /// Interrupted commits that were rolled back.
    pub rolled_back: usize,
    /// Other interrupted operations whose files were cleared away.
    pub cleaned: usize,
    /// Whether the registry was damaged or missing, and was made anew.
    pub rebuilt: bool,
    /// Forks that were put back in the registry.
    pub forks_found: usize,
    /// Versions that were put back in the registry.
    pub versions_found: usize,
}

/// One operation that can't be ended does not keep the others from it, and its paths stay claimed.
/// Returns what went wrong with those.
fn recover(store: &Store, recovery: &mut Recovery) -> Result<Vec<Error>> {
    let (unfinished, holding, locked, garbage) = store.db.read(|tables| {
        Ok((
            tables.unfinished_commits()?,
            tables.holding_operations(false)?,
            !tables.holding_operations(true)?.is_empty(),
            tables.has_garbage()?,
        ))
    })?;
    if locked && !store.is_read_only() {
        store.warn_on_error(store.drop_dead_locks());
    }
    let mut operation_ids = store.marked()?;
    operation_ids.extend(unfinished.iter().map(|commit| commit.operation_id).chain(holding));
    let failures = operation_ids
        .into_iter()
        .filter_map(|operation_id| resume(store, operation_id, recovery).err());
    let hint = "this came up while recovering; mend the cause, then run `forkfs recover`";
    let failures = failures.map(|error| error.hinting(hint)).collect();
    if garbage && !store.is_read_only() {
        store.warn_on_error(store.empty_garbage().map(drop));
    }
    Ok(failures)
}

/// For a caller who asked for recovery itself.
pub fn recover_fully(store: &Store, recovery: &mut Recovery) -> Result<()> {
    recover(store, recovery)?.into_iter().next().map_or(Ok(()), Err)?;
    lazy::mount_staging_dirs(store)
}

/// Before any other operation.
pub fn recover_in_passing(store: &Store) -> Result<()> {
    for error in recover(store, &mut Recovery::default())? {
        let path = error.problem().and_then(Problem::path).unwrap_or(&store.layout.dir).to_owned();
        let message = format!(
            "an interrupted operation may be half done: {error}; mend that, then run `forkfs recover`"
        );
        store.post(Notice { kind: NoticeKind::Unrecovered, path, message });
    }
    Ok(())
}

fn resume(store: &Store, operation_id: OperationId, recovery: &mut Recovery) -> Result<()> {
    let Some(operation) = store.adopt(operation_id)? else { return Ok(()) };
    // It may have ended by itself since it was listed.
    let resolver = store.resolver();
    let (unfinished, holding) = store
        .db
        .read(|tables| Ok((tables.unfinished_commits()?, tables.holding_operations(false)?)))?;
    let is_commit = resolver.exists(&operation_id.marker())?
        || unfinished.iter().any(|commit| commit.operation_id == operation_id);
    if !is_commit && !holding.contains(&operation_id) && !store.marked()?.contains(&operation_id) {
        return Ok(());
    }
    Step::RecoverBegin.pass().map_err(resolver.cannot("recover", &operation_id.marker()))?;
    let outcome = if is_commit { commits::resume(store, &operation)? } else { Outcome::Cleaned };
    replace::resume(store, operation_id)?;
    *match outcome {
        Outcome::RolledForward => &mut recovery.rolled_forward,
        Outcome::RolledBack => &mut recovery.rolled_back,
        Outcome::Cleaned => &mut recovery.cleaned,
    } += 1;
    Ok(())
}
