//! Directories that fold case find a name under any spelling. In a tree, a path counts as there only
//! if it is spelled as the directory lists it, so that a change of case alone is a rename.

use std::collections::{HashMap, HashSet};

use super::Worker;
use crate::error::Result;
use crate::key::{Key, anchor_of};
use crate::sys::{Errno, unless};

/// For each directory that was asked about, its names if it may fold case.
pub type Listings = HashMap<Key, Option<HashSet<Vec<u8>>>>;

impl Worker<'_> {
    /// Whether each name on the way to `key`, which was found, is spelled as its directory has it.
    pub fn is_spelled_as_listed(&self, key: &Key) -> Result<bool> {
        let mut listings = self.listings.borrow_mut();
        for entry in key.ancestors().filter(|it| !anchor_of(it.as_bytes()).1.is_empty()) {
            let (dir, name) = (entry.parent(), entry.split().1);
            if name.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic()) {
                continue;
            }
            if !listings.contains_key(&dir) {
                listings.insert(dir.clone(), self.names_if_folding(&dir, name)?);
            }
            if listings[&dir].as_ref().is_some_and(|names| !names.contains(name)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Not every filesystem that folds has a flag for it, so this tries another spelling of `name`.
    fn names_if_folding(&self, dir: &Key, name: &[u8]) -> Result<Option<HashSet<Vec<u8>>>> {
        let swap = |byte: &u8| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { *byte };
        if !self.exists(&dir.join(Vec::from_iter(name.iter().map(swap))))? {
            return Ok(None);
        }
        let names = unless(&[Errno::ACCESS], self.dir(dir.as_bytes()).and_then(|it| it.names()));
        Ok(names.map_err(self.cannot("list", dir))?.map(HashSet::from_iter))
    }
}
