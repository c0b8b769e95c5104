//! Recovery: ending every operation whose process has died. It runs before each operation, and
//! costs one query and one directory listing when there is nothing to do.

use std::collections::BTreeSet;

use crate::commit::recover::{self as commits, Outcome};
use crate::error::Result;
use crate::fault::Step;
use crate::fork::reset;
use crate::store::Store;
use crate::store::key::Key;
use crate::store::layout::{Token, WORK};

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

/// The operations that have a marker, alive or not.
pub fn marked(store: &Store) -> Result<BTreeSet<Token>> {
    let markers = store.site().list(&Key::new(WORK))?;
    Ok(markers.iter().filter_map(|marker| Token::of_name(marker.split().1)).collect())
}

pub fn recover(store: &Store, recovery: &mut Recovery) -> Result<()> {
    let (unfinished, garbage) =
        store.db.read(|tables| Ok((tables.unfinished_commits()?, tables.has_garbage()?)))?;
    let mut tokens = marked(store)?;
    tokens.extend(unfinished.iter().map(|commit| commit.token));
    for token in tokens {
        resume(store, token, recovery).map_err(|error| {
            error
                .hinting("this came up while recovering; mend the cause, then run `forkfs recover`")
        })?;
    }
    if garbage {
        store.tolerate(store.empty_garbage().map(drop));
    }
    Ok(())
}

fn resume(store: &Store, token: Token, recovery: &mut Recovery) -> Result<()> {
    let Some(operation) = store.adopt(token)? else { return Ok(()) };
    // It may have ended by itself since it was listed.
    let site = store.site();
    let unfinished = store.db.read(|tables| tables.unfinished_commits())?;
    let is_commit =
        site.exists(&token.marker())? || unfinished.iter().any(|commit| commit.token == token);
    if !is_commit && !marked(store)?.contains(&token) {
        return Ok(());
    }
    Step::RecoverBegin.pass().map_err(site.cannot("recover", &token.marker()))?;
    let outcome = if is_commit { commits::resume(store, &operation)? } else { Outcome::Cleaned };
    store.tolerate(reset::resume(store, token));
    *match outcome {
        Outcome::RolledForward => &mut recovery.rolled_forward,
        Outcome::RolledBack => &mut recovery.rolled_back,
        Outcome::Cleaned => &mut recovery.cleaned,
    } += 1;
    Ok(())
}
