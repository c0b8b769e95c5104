//! The listing of a directory as it is now.

use std::io::{BufWriter, Write};
use std::path::Path;

use forkfs::adapter;

use super::read::{self, Reader, Root, Spool};
use super::survey::{Found, Surveyed, survey};
use crate::dump;
use crate::error::{Context, Error, Result, if_present};
use crate::listing::{self, Entry, Mode, above, as_path};
use crate::policy::{DUMP, Kind, Withheld};
use crate::remote::Remote;
use crate::repository::Importer;

impl Remote {
    /// The repository has the blobs of `known`, and `importer` is given any others.
    pub(super) fn read_tree(
        &mut self,
        root: &Root,
        known: &[Entry],
        importer: &mut Importer,
    ) -> Result<Vec<Entry>> {
        let base = Some(self.base.as_path()).filter(|_| root.path != self.shown);
        let Surveyed { found, stores } = survey(root, base, &self.policy, known)?;
        for store in stores {
            let is_own = root.path.join(as_path(&store)).symlink_metadata().is_ok();
            self.policy.admit_nested(if is_own { &root.path } else { &self.base }, &store)?;
        }
        let mut reader = Reader::new(root, &self.repository.dir);
        let (mut listing, mut olds) = (Vec::with_capacity(found.len()), known.iter().peekable());
        for Found { path, stamp } in found {
            while olds.next_if(|old| old.path < path).is_some() {}
            match olds.next_if(|old| old.path == path) {
                Some(old) if stamp.is_some() && old.stamp == stamp => {
                    listing.push(Entry { path, ..*old });
                }
                old => {
                    if let Some((mode, stamp, content)) = reader.read(&path)? {
                        listing.push(Entry {
                            path,
                            mode,
                            stamp,
                            id: content.import(old, importer)?,
                        });
                    }
                }
            }
        }
        for database in self.policy.databases.clone() {
            if let Some(dump) = self.read_database(&root.path, &database, known, importer)? {
                listing.insert(listing.partition_point(|entry| entry.path < dump.path), dump);
            }
        }
        Ok(listing)
    }

    fn read_database(
        &mut self,
        dir: &Path,
        database: &[u8],
        known: &[Entry],
        importer: &mut Importer,
    ) -> Result<Option<Entry>> {
        let path = [database, DUMP].concat();
        let kinds = [database, &path].map(|path| self.policy.of_path(path, Kind::File));
        if kinds != [Some(Withheld::Database), Some(Withheld::Dump)] {
            return Ok(None);
        }
        // What a link leads to would be exported as it is.
        let mut places = above(database).chain([database]).map(|part| dir.join(as_path(part)));
        if let Some(link) = places.find(|place| place.is_symlink()) {
            let message = format!("{} is a symlink on the path of a database", link.display());
            return Err(Error::new(message, "give the real path under `databases` in config.toml"));
        }
        let (file, old) = (dir.join(as_path(database)), listing::find(known, &path));
        let stamp_of = |suffix: &[u8]| {
            let file = dir.join(as_path(&[database, suffix].concat()));
            if_present(read::stamp_at(&file)).cannot("look at", &file)
        };
        let Some(own) = stamp_of(b"")? else { return Ok(None) };
        let log = stamp_of(b"-wal")?.unwrap_or(Some([0; 4]));
        let stamp = own
            .zip(log)
            .map(|(own, log)| std::array::from_fn(|at| own[at] ^ log[at].rotate_left(32)));
        if stamp.is_some() && old.is_some_and(|old| old.stamp == stamp) {
            return Ok(old.cloned());
        }
        match self.dump(&file) {
            Ok(text) => {
                Ok(Some(Entry { path, mode: Mode::File, stamp, id: text.import(old, importer)? }))
            }
            Err(error) => {
                self.warn(format!("{} has no new dump: {}", file.display(), error.message));
                Ok(old.cloned())
            }
        }
    }

    fn dump(&self, file: &Path) -> Result<Spool> {
        let incoming = self.repository.dir.join("incoming");
        let folder = tempfile::tempdir_in(&incoming).cannot("write in", &incoming)?;
        let copy = folder.path().join("database");
        adapter::copy_database(&self.registry, &forkfs::mount::lower_path(file.into())?, &copy)?;
        let mut spool = Spool::new(&self.repository.dir);
        let mut text = BufWriter::new(&mut spool.content);
        dump::write(&copy, &self.policy.redact, &mut text)
            .and_then(|()| text.flush())
            .cannot("dump", file)?;
        drop(text);
        folder.close().cannot("clear", &incoming).map(|()| spool)
    }
}
