//! Limits and versions follow a directory that is renamed.
//!
//! The rename and the registry can't change as one. So both paths have the limits until the rename is
//! durable, and after a crash the directory is protected wherever it is.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::{VersionRecorder, users};
use crate::error::{Error, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::store::db::Durability;
use crate::sys::Errno;

/// The rename of a directory that has a history.
pub struct Moving {
    from: PathBuf,
    /// One, or two for an exchange.
    moves: Vec<[Key; 2]>,
    /// The directories that have a limit only for the time being.
    lent: Vec<Key>,
}

impl VersionRecorder {
    /// Before a rename by `user`. One that would take a history out of its store, or other users' files
    /// under a lower limit, fails with `EXDEV`, on which `mv` copies and deletes.
    pub fn prepare_move(
        &self,
        [from, to]: [PathBuf; 2],
        exchanges: bool,
        user: u32,
    ) -> Result<Option<Moving>> {
        self.about(&from, |store, key| {
            let other = store.layout.key(&to);
            let mut moves = vec![[key.clone(), other.clone()]];
            moves.extend(exchanges.then_some([other, key]));
            for pair in &moves {
                if users::move_lowers_limit(store, pair, user)? {
                    let verb = "move other users' files under a lower limit with";
                    return Err(Error::io(verb, &from, Errno::XDEV.into()));
                }
            }
            if !store.db.read(|tables| tables.has_history_in(moves.iter().map(|it| &it[0])))? {
                return Ok(None);
            } else if self.store_of(to.parent().unwrap_or(&to))?.as_ref() != Some(&store.layout.dir)
            {
                return Err(Error::io("move to another store", &from, Errno::XDEV.into()));
            }
            let lent =
                store.db.write_urgently(Durability::Now, |tables| tables.lend_limits(&moves))?;
            Ok(Some(Moving { from: from.clone(), moves, lent }))
        })
    }

    /// After that rename, whether it was made or not.
    pub fn end_move(&self, Moving { from, moves, lent }: &Moving, renamed: bool) -> Result<()> {
        self.about(from, |store, _| {
            let parents: BTreeSet<_> = moves.iter().flatten().map(Key::parent).collect();
            store.flush(Step::FlushDirs, &[], &parents)?;
            store.db.write_urgently(Durability::Now, |tables| {
                lent.iter().try_for_each(|dir| tables.remove_limit(dir))?;
                if renamed { tables.move_history(moves) } else { Ok(()) }
            })
        })
    }
}
