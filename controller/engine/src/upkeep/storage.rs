//! How much space a store takes: what deleting it would give back.
//!
//! A block that several of its files share counts once, for the first [`Part`] that has it. A block
//! that a base shares does not count, and neither does a file that has a link elsewhere.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::PathBuf;

use crate::doctor::doctor;
use crate::error::Result;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::layout::{ANCESTORS, FORKS, LAYERS, LOST, OVERLAYS, TRASH, VERSIONS, WORK};
use crate::store::record::Method;
use crate::store::workers::{Found, Worker};
use crate::store::{Store, staging};
use crate::sys::dir::Access;
use crate::sys::stat::Stat;
use crate::sys::{Errno, fiemap};

/// How many entries are looked at together, which bounds the memory of a walk.
const BATCH: usize = 8192;

/// The space that a store takes, in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Storage {
    /// The store's directory.
    pub store: PathBuf,
    /// How a new fork of its project is made.
    pub method: Method,
    /// Space on the disk: shared blocks once, and none that a base shares. The registry is in it,
    /// beside the five parts below.
    pub used: u64,
    /// The sum of its files' sizes.
    pub apparent: u64,
    /// What forks take, those outside the store's directory too.
    pub forks: u64,
    /// What the frozen trees take that snapshots and lazy forks rest on.
    pub templates: u64,
    /// What versions take.
    pub versions: u64,
    /// What the records of forks' first contents take.
    pub ancestors: u64,
    /// What discarded and committed forks, unfinished work and `lost/` take.
    pub leftovers: u64,
}

#[derive(Clone, Copy)]
enum Part {
    Templates,
    Forks,
    Versions,
    Ancestors,
    Leftovers,
    Other,
}

const PARTS: usize = Part::Other as usize + 1;

impl Part {
    fn of(key: &Key) -> Self {
        let beneath = |dir: &str| key.beneath(dir.as_bytes());
        let is_retired = |rest: &[u8]| {
            let name = rest.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
            name.ends_with(b".fork") && staging::path_of(&Key::new(name)).is_none()
        };
        match beneath(VERSIONS) {
            Some(rest) if is_retired(rest) => Self::Leftovers,
            Some(rest) if rest.contains(&b'/') => Self::Versions,
            _ if beneath(LAYERS).is_some() => Self::Templates,
            _ if beneath(FORKS).or(beneath(OVERLAYS)).is_some() || !key.is_in_store() => {
                Self::Forks
            }
            _ if beneath(ANCESTORS).is_some() => Self::Ancestors,
            _ if [TRASH, WORK, LOST].into_iter().any(|dir| beneath(dir).is_some()) => {
                Self::Leftovers
            }
            _ => Self::Other,
        }
    }
}

pub fn status(store: &Store) -> Result<Storage> {
    let (method, maps) = method(store)?;
    let forks = store.db.read(|tables| tables.forks())?;
    let placed = forks.iter().map(|fork| fork.file.clone()).filter(|file| !file.is_in_store());
    let placed: BTreeSet<Key> = placed.collect();

    let mut tally = Tally::default();
    let mut bases: BTreeSet<Key> = forks.into_iter().map(|fork| fork.base).collect();
    bases.extend(store.db.read(|tables| tables.retired())?.into_iter().map(|tree| tree.target));
    bases.extend(
        store
            .db
            .read(|tables| tables.internal_templates())?
            .into_iter()
            .map(|it| it.0)
            .filter(|source| !source.is_in_store()),
    );
    let walk = Walk { store, maps, shunned: None };
    let tops = store.resolver().list(&Key::new("."))?.into_iter().chain(placed.iter().cloned());
    walk.visit(tops.collect(), |entry| {
        bases.extend(former_base(&entry.key));
        tally.add(entry);
    })?;
    tally.settle_links();

    let mut counted = Blocks::default();
    if tally.shared.iter().any(|ranges| !ranges.is_empty()) {
        let walk = Walk { shunned: Some(&placed), ..walk };
        walk.visit(outermost(&bases), |entry| {
            counted.add_all(entry.shared);
        })?;
    }
    let apparent = tally.apparent;
    let sizes = tally.sizes(counted);
    let [templates, forks, versions, ancestors, leftovers, _] = sizes;
    let (store, used) = (store.layout.dir.clone(), sizes.iter().sum());
    Ok(Storage { store, method, used, apparent, forks, templates, versions, ancestors, leftovers })
}

/// With whether files can share blocks.
fn method(store: &Store) -> Result<(Method, bool)> {
    match doctor(&store.layout.root, Some(store.layout.dir.clone()), &store.service) {
        // A full disk is just when this is asked, and the trial has to write a few blocks.
        Err(error) if error.has_errno(&[Errno::NOSPC, Errno::DQUOT, Errno::ROFS]) => {
            let forks = store.db.read(|tables| tables.forks())?;
            let newest = forks.iter().max_by_key(|fork| fork.pack);
            let method = newest.map_or(Method::Copy, |fork| fork.origin.method);
            Ok((method, method != Method::Copy))
        }
        diagnosis => diagnosis.map(|it| {
            (it.method, it.features.iter().any(|it| it.name == "reflink" && it.available))
        }),
    }
}

/// The base that an entry may share blocks with, although no fork names it any more.
fn former_base(key: &Key) -> Option<Key> {
    if key.parent().as_bytes() == TRASH.as_bytes() {
        return Some(Key::new(""));
    }
    let is_staging_file = key.parent().parent().as_bytes() == VERSIONS.as_bytes();
    is_staging_file.then(|| staging::path_of(key)).flatten().filter(|path| !path.is_in_store())
}

fn outermost(keys: &BTreeSet<Key>) -> Vec<Key> {
    let is_covered = |key: &Key| key.ancestors().skip(1).any(|above| keys.contains(&above));
    keys.iter().filter(|key| !is_covered(key)).cloned().collect()
}

struct Walk<'a> {
    store: &'a Store,
    /// Whether files can share blocks here, and so are worth opening.
    maps: bool,
    /// In a walk of bases: the forks that lie among them.
    shunned: Option<&'a BTreeSet<Key>>,
}

struct Entry {
    key: Key,
    stat: Stat,
    shared: Vec<Range<u64>>,
    children: Vec<Key>,
}

impl Walk<'_> {
    fn visit(&self, mut pending: Vec<Key>, mut take: impl FnMut(Entry)) -> Result<()> {
        let (maps, shunned) = (self.maps, self.shunned);
        let own = self.store.mount;
        while !pending.is_empty() {
            let batch = pending.split_off(pending.len().saturating_sub(BATCH));
            let entries = self.store.each(Phase::Upkeep, &batch, |worker, _, key| {
                let is_other = |stat: &Stat| match shunned {
                    Some(forks) => stat.same_inode(&own) || forks.contains(key),
                    None => false,
                };
                match look(worker, key, maps, |stat| stat.mount == own.mount && !is_other(stat)) {
                    // What a base hides from its user counts as the store's.
                    Err(error) if shunned.is_some() && error.has_errno(&[Errno::ACCESS]) => {
                        Ok(None)
                    }
                    entry => entry,
                }
            })?;
            for mut entry in entries.into_iter().flatten() {
                pending.append(&mut entry.children);
                take(entry);
            }
        }
        Ok(())
    }
}

fn look(
    worker: &Worker,
    key: &Key,
    maps: bool,
    counts: impl Fn(&Stat) -> bool,
) -> Result<Option<Entry>> {
    let stat = if key.as_bytes().is_empty() { worker.stat_dir(key)? } else { worker.stat(key)? };
    let Some(stat) = stat.filter(counts) else { return Ok(None) };
    let children = if stat.is_dir() { worker.list(key)? } else { Vec::new() };
    // The registry shares nothing, and closing it could drop SQLite's locks.
    let maps = maps && stat.allocated > 0 && !matches!(Part::of(key), Part::Other);
    let shared = if maps { shared_ranges(worker, key, stat)? } else { Vec::new() };
    Ok(Some(Entry { key: key.clone(), stat, shared, children }))
}

/// A file that can't be opened just now counts in full.
fn shared_ranges(worker: &Worker, key: &Key, stat: Stat) -> Result<Vec<Range<u64>>> {
    match worker.open_found(key, Some(stat), Access::Read) {
        Ok(Found::File(open)) => {
            fiemap::shared_ranges(&open.file).map_err(worker.cannot("map", key))
        }
        Err(error) if !error.has_errno(&[Errno::ACCESS]) => Err(error),
        _ => Ok(Vec::new()),
    }
}

#[derive(Default)]
struct Tally {
    apparent: u64,
    /// For each part, the space that no other file shares.
    own: [u64; PARTS],
    shared: [Vec<Range<u64>>; PARTS],
    /// Files with several links, by inode: one of the links, and how many were seen.
    linked: HashMap<((u32, u32), u64), (Entry, u32)>,
}

impl Tally {
    fn add(&mut self, entry: Entry) {
        let Stat { device, ino, links, size, .. } = entry.stat;
        self.apparent = self.apparent.saturating_add(if entry.stat.is_file() { size } else { 0 });
        if links > 1 && !entry.stat.is_dir() {
            self.linked.entry((device, ino)).or_insert((entry, 0)).1 += 1;
        } else {
            self.count(entry);
        }
    }

    fn count(&mut self, Entry { key, stat, shared, .. }: Entry) {
        let part = Part::of(&key) as usize;
        let shared_size: u64 = shared.iter().map(|range| range.end - range.start).sum();
        self.own[part] += stat.allocated.saturating_sub(shared_size);
        self.shared[part].extend(shared);
    }

    fn settle_links(&mut self) {
        for (entry, seen) in std::mem::take(&mut self.linked).into_values() {
            if seen >= entry.stat.links {
                self.count(entry);
            }
        }
    }

    fn sizes(self, mut counted: Blocks) -> [u64; PARTS] {
        let mut sizes = self.own;
        for (size, shared) in sizes.iter_mut().zip(self.shared) {
            *size += counted.add_all(shared);
        }
        sizes
    }
}

/// Ranges of the disk that neither overlap nor touch: the end of each, by its start.
#[derive(Default)]
struct Blocks(BTreeMap<u64, u64>);

impl Blocks {
    /// Returns how many bytes were not there yet.
    fn add_all(&mut self, ranges: Vec<Range<u64>>) -> u64 {
        ranges.into_iter().map(|range| self.add(range)).sum()
    }

    fn add(&mut self, Range { mut start, mut end }: Range<u64>) -> u64 {
        let mut known = 0;
        while let Some((&from, &to)) = self.0.range(..=end).next_back().filter(|it| *it.1 >= start)
        {
            self.0.remove(&from);
            known += to - from;
            (start, end) = (start.min(from), end.max(to));
        }
        self.0.insert(start, end);
        end - start - known
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_block_counts_once_however_ranges_overlap() {
        let mut blocks = Blocks::default();
        let added = [10..20, 30..40, 10..20, 15..35, 40..41, 0..50].map(|range| blocks.add(range));
        assert_eq!(added, [10, 10, 0, 10, 1, 19]);
    }
}
