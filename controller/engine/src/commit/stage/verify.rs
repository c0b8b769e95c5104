//! The last look at a changeset before anything is written: what it would install, and where.

use std::collections::BTreeSet;

use crate::commit::changeset::{Changeset, Content, Item, Rules, Source};
use crate::commit::late;
use crate::error::{Error, Problem, Result};
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;
use crate::store::db::Sql;
use crate::store::record::{CommitKind, Purpose, VersionRecord};

impl Changeset {
    pub fn verify(&mut self, store: &Store, purpose: &Purpose, rules: &Rules) -> Result<()> {
        self.verify_bases(store, rules)?;
        if purpose.kind == CommitKind::Commit { Ok(()) } else { self.verify_versions(store) }
    }

    /// A base may have been moved to another filesystem, or encrypted, since it was forked. A rename
    /// stays in its directory's filesystem, and only a rewrite reaches a file on another.
    fn verify_bases(&self, store: &Store, rules: &Rules) -> Result<()> {
        let mut places = BTreeSet::new();
        for item in self.items.iter().filter(|it| it.before.is_some() || it.after.is_some()) {
            places.insert(item.target.parent());
            places.extend(rules.options.in_place.then(|| item.target.clone()));
        }
        let resolver = store.resolver();
        for key in places {
            match resolver.stat(&key)? {
                Some(stat) if stat.is_file() || stat.same_mount(&store.mount) => {
                    resolver.check_base(&key, &stat, &store.mount)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A version that has only grown has a late write, and lacks nothing. Any other change can't be
    /// told from damage.
    fn verify_versions(&mut self, store: &Store) -> Result<()> {
        let changed = store.db.read(|tables| {
            let if_changed = |item: &Item| {
                let Some(Content { source: Source::File(file, _), state, .. }) = &item.after else {
                    return Ok(None);
                };
                let version = tables.version_in(&item.target, file)?;
                Ok(version.filter(|it| it.fingerprint.digest != state.digest))
            };
            self.items.iter().map(if_changed).collect::<Sql<Vec<_>>>()
        })?;
        for (item, version) in self.items.iter_mut().zip(changed) {
            let Some(version) = version else { continue };
            if !store.on_worker(|worker| late::keeps_its_content(worker, &version))? {
                return Err(damaged(store, &version));
            } else if item.notices.iter().all(|it| it.kind != NoticeKind::LateVersion) {
                let predicate = "comes back with a late write, made to it after it was kept";
                let path = store.layout.path(&item.target);
                item.notices.push(Notice::about(NoticeKind::LateVersion, path, predicate));
            }
        }
        Ok(())
    }
}

fn damaged(store: &Store, version: &VersionRecord) -> Error {
    let predicate = format!(
        "can't be put back: its version {} is damaged, or was written over after it was kept",
        version.number
    );
    let hint = format!(
        "look at {}, and copy it yourself if it is what you want; `forkfs restore` takes any other version",
        store.layout.path(&version.file).display()
    );
    Error::Store(Problem::about(&store.layout.path(&version.path), predicate).with_hint(hint))
}
