//! Reading directories. The kernel opens none of them here, which saves two requests for each.
//!
//! So a position must mean the same at any time. Entries come in the order of their names' hashes, and
//! the position after one is its hash: none is missed or repeated, whatever else comes and goes.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use fuser::ReplyDirectoryPlus;
use parking_lot::Mutex;

use super::lookup::{Described, attributes};
use super::nodes::Id;
use super::{Caller, Tree};
use crate::lower::{Name, Place};

/// How many directories may be half read before one has to be listed again.
const REMEMBERED: usize = 16;
const AFTER_DOTS: u64 = 2;

type Listing = Arc<[(u64, OsString)]>;

#[derive(Default)]
pub struct Listings {
    hasher: RandomState,
    under_way: Mutex<VecDeque<(Id, Listing)>>,
}

impl Tree {
    fn listing(&self, id: Id, dir: &Place, is_fresh: bool) -> io::Result<Listing> {
        let known =
            self.listings.under_way.lock().iter().find(|it| it.0 == id).map(|it| Arc::clone(&it.1));
        if let Some(listing) = known.filter(|_| !is_fresh) {
            return Ok(listing);
        }
        let mut names = dir.names()?;
        if self.shows_versions {
            self.files.await_closing();
            names.extend(self.hooks.versions.names_in(dir)?);
        }
        let position =
            |name: &OsString| (self.listings.hasher.hash_one(name) >> 2) + AFTER_DOTS + 1;
        let mut listing: Vec<_> = names.into_iter().map(|name| (position(&name), name)).collect();
        listing.sort_unstable();
        listing.dedup();
        let (listing, mut under_way) = (Listing::from(listing), self.listings.under_way.lock());
        under_way.retain(|it| it.0 != id);
        under_way.truncate(REMEMBERED - 1);
        under_way.push_front((id, Arc::clone(&listing)));
        Ok(listing)
    }

    pub(super) fn list(
        &self,
        caller: Caller,
        id: Id,
        after: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> io::Result<()> {
        let dir = self.enter(id)?;
        let listing = self.listing(id, &dir, after == 0)?;
        let parent =
            self.nodes.lock().get(id).and_then(|node| Some(node.names.last()?.0)).unwrap_or(id);
        for (position, (name, id)) in
            (1..).zip([(".", id), ("..", parent)]).filter(|it| it.0 > after)
        {
            let attributes = attributes(id, &dir.stat);
            if reply.add(
                attributes.ino,
                position,
                name,
                &Default::default(),
                &attributes,
                fuser::Generation(0),
            ) {
                return Ok(());
            }
        }
        let rest = &listing[listing.partition_point(|it| it.0 <= after)..];
        if rest.is_empty() {
            self.listings.under_way.lock().retain(|it| it.0 != id);
        }
        let mut has_counted = false;
        for (position, name) in rest {
            let found = match self.look_at_entry(caller, id, &dir, name) {
                Ok(Some(found)) => found,
                Ok(None) => continue,
                // The kernel must get what has been counted. The next request starts with the error.
                Err(_) if has_counted => break,
                Err(cause) => return Err(cause),
            };
            let Described { attributes, generation, attributes_last, name_lasts } = found;
            if reply.add_with_ttls(
                attributes.ino,
                *position,
                name,
                &attributes_last,
                &name_lasts,
                &attributes,
                generation,
            ) {
                self.forget(attributes.ino.0, 1);
                break;
            }
            has_counted = true;
        }
        Ok(())
    }

    fn look_at_entry(
        &self,
        caller: Caller,
        id: Id,
        dir: &Place,
        name: &OsString,
    ) -> io::Result<Option<Described>> {
        match self.look_at(id, dir, name)? {
            None if self.shows_versions => {
                self.look_at_version(caller, &Name { dir: dir.clone(), name: name.clone() })
            }
            found => Ok(found),
        }
    }
}
