//! Deleting from the store. The registry durably lets go of a file first, so that no record ever
//! names a file that is gone, and notes it as garbage, so that a crash leaves no file behind.

use std::collections::BTreeSet;

use super::Store;
use super::db::Durability;
use super::layout::{ANCESTORS, forks_dir_of};
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::sys::dir::Dir;
use crate::sys::{Errno, unless};

impl Store {
    /// Deletes the garbage, and returns the bytes that it took up.
    pub fn empty_garbage(&self) -> Result<u64> {
        let garbage = self.db.read(|tables| tables.garbage())?;
        if garbage.is_empty() {
            return Ok(0);
        }
        let outcomes = self.each(Phase::Upkeep, &garbage, |worker, _, file| {
            let passed = Step::CollectRemove.pass().map_err(worker.cannot("remove", file));
            let size = passed
                .and_then(|()| worker.stat(file))
                .map(|stat| stat.map_or(0, |it| it.allocated));
            Ok(size.and_then(|size| worker.throw_away(file).map(|()| size)))
        })?;
        // What can't be deleted stays garbage, and does not hold up the rest.
        let gone = || garbage.iter().zip(&outcomes).filter(|it| it.1.is_ok()).map(|it| it.0);
        // Were a fork to come back with its pack, `recover` would think that the registry had lost it.
        let (packs, resolver) = (Key::new(ANCESTORS), self.resolver());
        let mut dirs = BTreeSet::new();
        for dir in gone().map(Key::parent).collect::<BTreeSet<_>>() {
            if dir == packs || forks_dir_of(&dir).is_some() && resolver.exists(&dir)? {
                dirs.insert(dir);
            }
        }
        if !dirs.is_empty() {
            self.flush(Step::CollectRemove, &[], &dirs)?;
        }
        self.prune_dirs(gone())?;
        self.db.write_urgently(Durability::Eventually, |tables| {
            gone().try_for_each(|file| tables.remove_garbage(file))
        })?;
        outcomes.into_iter().sum()
    }

    /// Removes the directories that forks at `files` have left empty.
    pub fn prune_dirs<'k>(&self, files: impl IntoIterator<Item = &'k Key>) -> Result<()> {
        let parents: BTreeSet<_> = files.into_iter().map(Key::parent).collect();
        let in_forks = |dir: &Key| forks_dir_of(dir).is_some();
        let dirs: BTreeSet<_> =
            parents.iter().flat_map(|dir| dir.ancestors().take_while(in_forks)).collect();
        let resolver = self.resolver();
        for dir in dirs.iter().rev() {
            let removed = unless(&[Errno::NOENT, Errno::NOTDIR], resolver.at(dir, Dir::remove_dir));
            let occupied = &[Errno::NOTEMPTY, Errno::EXIST, Errno::BUSY];
            let stays =
                unless(occupied, removed).map_err(resolver.cannot("remove", dir))?.is_none();
            if stays
                && forks_dir_of(dir).as_ref() == Some(dir)
                && !self.db.read(|tables| tables.has_forks_in(dir))?
            {
                let predicate = "holds files that were not forks; they stay for the undo window";
                self.notify(NoticeKind::Leftover, dir, predicate);
            }
        }
        Ok(())
    }
}
