//! Where the branch of a new fork starts.
//!
//! On the tip of a base that has changed since the fork was made, the branch would seem to take those
//! changes back, and a merge of it would. So it starts at a commit with the fork's ancestor.

use std::collections::HashMap;

use forkfs::Fork;
use forkfs::adapter::{self, Edited};

use super::MESSAGE;
use super::read::Root;
use crate::branch::Branch;
use crate::error::Result;
use crate::listing::{Entry, Id, Mode, differences};
use crate::policy::{Kind, Withheld};
use crate::remote::Remote;
use crate::repository::{Importer, fields};

impl Remote {
    /// Returns the new branch's tip. That of `target`, which the fork commits into, may move too.
    pub(super) fn branch_off(
        &mut self,
        target: &mut Branch,
        name: &str,
        fork: &Fork,
        root: &Root,
    ) -> Result<Id> {
        let repository = self.repository.clone();
        let (theirs, mut importer) = (repository.listing(target.tip)?, Importer::new(&repository));
        let own = self.read_tree(root, &theirs, &mut importer)?;
        importer.finish()?;
        let ancestor = self.ancestor(fork, &own, target.tip, &theirs)?;
        let is_current = differences(&ancestor, &theirs).is_empty();
        let start = if is_current { target.tip } else { self.graft(target, &ancestor)? };
        let tip = match &differences(&ancestor, &own)[..] {
            [] => start,
            changes => Importer::new(&repository).commit(MESSAGE, &[start], changes)?,
        };
        repository.set_stamps(name, tip, &own).map(|()| tip)
    }

    /// Each side has the ancestor of what only the other changed. Where both changed a path and the
    /// history of `tip` lacks its ancestor, it is left out, so that a merge stops at it.
    fn ancestor(
        &self,
        fork: &Fork,
        own: &[Entry],
        tip: Id,
        theirs: &[Entry],
    ) -> Result<Vec<Entry>> {
        let edits = self.explain(adapter::edits(&self.registry, fork))?;
        let edits: HashMap<_, _> = edits.iter().map(|it| (&it.path[..], it)).collect();
        let contested = |entry: &Entry| match self.policy.of_entry(&entry.path, Kind::File) {
            // No merge can change a dump.
            Some(Withheld::Dump) => Some(false),
            _ => edits.get(&entry.path[..]).map(|edit| edit.contested),
        };
        let untouched = own.iter().filter(|entry| contested(entry).is_none());
        let replaced = theirs.iter().filter(|entry| contested(entry) == Some(false));
        let mut ancestor: Vec<_> = untouched.chain(replaced).cloned().collect();
        ancestor.extend(self.recall(tip, edits)?);
        ancestor.sort_by(|one, other| one.path.cmp(&other.path));
        ancestor.dedup_by(|one, other| one.path == other.path);
        Ok(ancestor)
    }

    /// The ancestors of contested files, among what the newest commits replaced.
    fn recall(&self, tip: Id, mut wanted: HashMap<&[u8], &Edited>) -> Result<Vec<Entry>> {
        const MOST_BLOBS: usize = 500;
        wanted.retain(|_, edit| edit.contested);
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let log = "log --max-count=100 --first-parent --format= --raw --no-abbrev --no-renames \
            --diff-filter=DMT -z";
        let output = self.repository.git(log).arg(tip).run()?;
        let (mut fields, mut found, mut tried) = (fields(&output, 0), Vec::new(), 0);
        while let Some((change, path)) =
            fields.next().zip(fields.next()).filter(|_| tried < MOST_BLOBS)
        {
            // `:OLD-MODE NEW-MODE OLD-ID NEW-ID STATUS`
            let change = change.trim_ascii_start();
            let old =
                change.get(1..7).and_then(Mode::parse).zip(change.get(15..55).and_then(Id::parse));
            let Some(((mode, id), edit)) = old.zip(wanted.get(path)) else { continue };
            tried += 1;
            // One that is too large to read is too large to merge.
            if self
                .repository
                .git("cat-file blob")
                .arg(id)
                .run()
                .is_ok_and(|it| edit.started_as(&it))
            {
                wanted.remove(path);
                found.push(Entry { path: path.to_vec(), mode, id, stamp: None });
            }
        }
        Ok(found)
    }

    /// A commit in the history of `target` that has this listing. If there is none, one is merged in,
    /// and changes no file.
    fn graft(&self, target: &mut Branch, listing: &[Entry]) -> Result<Id> {
        let importer = || Importer::new(&self.repository);
        let root = importer().commit("Snapshot at fork time", &[], &differences(&[], listing))?;
        let trees = |tip| self.repository.git("log --max-count=1000 --format=%T%H").arg(tip).run();
        let (own, recent) = (trees(root)?, trees(target.tip)?);
        let same = own
            .get(..40)
            .and_then(|tree| fields(&recent, b'\n').find_map(|it| it.strip_prefix(tree)));
        if let Some(commit) = same.and_then(Id::parse) {
            return Ok(commit);
        }
        target.tip = importer().commit("Note where a fork started", &[target.tip, root], &[])?;
        Ok(root)
    }
}
