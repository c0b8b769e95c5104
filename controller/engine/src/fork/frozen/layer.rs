//! Making layers. One that has been recorded is never changed: a later state of the tree is a new
//! layer on top, with what differs.

use std::collections::HashSet;

use super::catalog::{self, Catalog};
use super::signature::{holds_objects, is_in_git, ways_to_git};
use super::{Source, fitness, verify};
use crate::database;
use crate::error::Result;
use crate::fork::method::Attempt;
use crate::fork::tree::TreePath;
use crate::fork::tree::copy::{Copied, detach_repositories};
use crate::fork::tree::entry::{Job, Product};
use crate::fork::tree::manifest::{self};
use crate::fork::tree::survey::Survey;
use crate::git;
use crate::key::Key;
use crate::notice::Notice;
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::Frozen;
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;

/// The most layers that a work tree has. Each costs every first lookup of a name.
pub const DEPTH: usize = forkfs_overlay::MOST_LAYERS - 1;

type Entries = Vec<(TreePath, Stat)>;

/// What a new layer has to hold.
struct Delta {
    changed: Entries,
    /// Paths of the layers beneath that stay only if they are copied again.
    replaced: Vec<TreePath>,
}

/// Returns the layers of the work tree, which are `former` if nothing has changed, and notices.
pub fn of_work_tree(
    store: &Store,
    source: &Source,
    survey: &Survey,
    former: &[OperationId],
) -> Attempt<(Vec<OperationId>, Vec<Notice>)> {
    let mut entries: Vec<_> = survey.entries.iter().filter(|it| !is_in_git(&it.0)).collect();
    entries.sort_unstable_by_key(|(path, _)| path);
    let mut beneath = former;
    let mut delta = Delta::between(store, beneath, &entries)?;
    if !former.is_empty() && delta.changed.is_empty() && delta.replaced.is_empty() {
        return Ok(Ok((former.to_vec(), Vec::new())));
    }
    if beneath.len() >= DEPTH {
        beneath = &former[former.len() - 1..];
        delta = Delta::between(store, beneath, &entries)?;
    }
    // A bottom layer of which little is left is not worth its space.
    let files =
        |entries: &mut dyn Iterator<Item = &Stat>| entries.filter(|it| !it.is_dir()).count();
    if !beneath.is_empty()
        && 2 * files(&mut delta.changed.iter().map(|it| &it.1))
            > files(&mut entries.iter().map(|it| &it.1))
    {
        beneath = &[];
        delta = Delta::between(store, beneath, &entries)?;
    }
    drop(entries);
    let made = make(store, source, delta, |_, _| Ok(Vec::new()))?;
    Ok(made.map(|(layer, notices)| ([&[layer], beneath].concat(), notices)))
}

/// The layer with every `.git`, made the forks' own. Objects are linked, as `git clone` links them.
pub fn of_git(
    store: &Store,
    source: &Source,
    survey: &Survey,
    frozen: &Frozen,
) -> Attempt<(OperationId, Vec<Notice>)> {
    let ways = ways_to_git(survey);
    let wanted = survey.entries.iter().filter(|(path, _)| is_in_git(path) || ways.contains(path));
    let delta = Delta { changed: wanted.cloned().collect(), replaced: Vec::new() };
    make(store, source, delta, |layer, lines| {
        let tree = &layer.layer_tree();
        for (dir, _) in survey.entries.iter().filter(|it| it.1.is_dir() && holds_objects(&it.0)) {
            let within = |root: &Key| store.layout.path(&root.down(dir));
            let former = frozen.git.map(|layer| within(&layer.layer_tree()));
            git::link_objects(&within(source.root), former.as_deref(), &within(tree))?;
        }
        let copies: Vec<_> = frozen.layers.iter().map(|layer| layer.layer_tree()).collect();
        let places = [source.root, tree, source.home];
        let notices = detach_repositories(store, &survey.repositories, places, &copies)?;
        verify::note_adapted(store, layer, lines).map(|()| notices)
    })
}

/// `adapt` is given the layer, and the manifest of the files that were copied into it.
fn make(
    store: &Store,
    source: &Source,
    Delta { changed, mut replaced }: Delta,
    adapt: impl FnOnce(OperationId, &[u8]) -> Result<Vec<Notice>>,
) -> Attempt<(OperationId, Vec<Notice>)> {
    if let Some(unavailable) = fitness::why_unavailable(store, source.root, &changed)? {
        return Ok(Err(unavailable));
    }
    let (resolver, layer, mut copied) = (store.resolver(), OperationId::fresh(), Copied::default());
    let (tree, find) = (layer.layer_tree(), |path: &TreePath| source.root.down(path));
    let mut job = Job::new(&find, &tree, Product::Layer)?;
    let dirs = job.copy_entries(store, changed, &mut copied)?;
    copied.notices.extend(adapt(layer, &copied.manifest)?);

    if !replaced.is_empty() {
        let mut made: HashSet<_> = manifest::decode(&copied.manifest).map(|it| it.path).collect();
        made.extend(dirs.iter().map(|(path, _)| path.clone()));
        replaced.retain(|path| !made.contains(path));
        hide(&resolver, &tree, &replaced, &dirs)?;
    }
    job.apply_dirs_metadata(store, &dirs, &mut copied)?;

    let mut unfit = None;
    let lines = manifest::decode(&copied.manifest).inspect(|line| {
        let path = || resolver.path(&find(&line.path));
        unfit = unfit.take().or_else(|| fitness::unavailable(path, &line.origin.meta.xattrs));
    });
    catalog::write(&resolver, layer, lines, &replaced)?;
    Ok(unfit.map_or(Ok((layer, copied.notices)), Err))
}

/// A whiteout hides all beneath it, and so does a file where a directory was.
fn hide(resolver: &PathResolver, tree: &Key, gone: &[TreePath], dirs: &Entries) -> Result<()> {
    let dirs: HashSet<_> = dirs.iter().map(|(path, _)| path.as_bytes()).chain([&b""[..]]).collect();
    for key in gone.iter().filter(|path| dirs.contains(path.split().0)).map(|path| tree.down(path))
    {
        resolver.at(&key, Dir::make_whiteout).map_err(resolver.cannot("make", &key))?;
    }
    Ok(())
}

impl Delta {
    /// `entries` are sorted.
    fn between(
        store: &Store,
        layers: &[OperationId],
        entries: &[&(TreePath, Stat)],
    ) -> Result<Self> {
        let (mut differs, mut known, mut gone) =
            (vec![true; entries.len()], vec![false; entries.len()], Vec::new());
        let mut next = 0;
        Catalog::open(&store.layout, layers.iter().copied())?.visit_rows(b"", |row| {
            next += entries[next..].iter().take_while(|it| it.0.as_bytes() < row.path).count();
            match entries.get(next) {
                Some((path, stat)) if path.as_bytes() == row.path => {
                    (known[next], differs[next]) = (true, !row.proves_source_unchanged(stat)?);
                    next += 1;
                }
                _ => gone.push(TreePath::new(row.path)),
            }
            Ok(())
        })?;
        if !layers.is_empty() {
            widen(entries, &mut differs, &gone);
        }
        let changed = entries.iter().zip(&differs).filter(|it| *it.1).map(|it| (*it.0).clone());
        let again = (0..entries.len()).filter(|&index| differs[index] && known[index]);
        gone.extend(again.map(|index| entries[index].0.clone()));
        Ok(Self { changed: changed.collect(), replaced: gone })
    }
}

/// Adds what must be copied along with a change: the rest of a database, the other links of a file,
/// and the directories above.
fn widen(entries: &[&(TreePath, Stat)], differs: &mut [bool], gone: &[TreePath]) {
    let changed = |differs: &[bool]| -> Vec<_> {
        entries.iter().zip(differs).filter(|it| *it.1).map(|it| *it.0).collect()
    };
    let place = |path: &TreePath| entries.binary_search_by(|(other, _)| other.cmp(path)).ok();
    let direct = changed(differs);
    for path in direct.iter().map(|(path, _)| path).chain(gone) {
        database::members_of(path).iter().filter_map(place).for_each(|index| differs[index] = true);
    }
    let linked = direct.iter().filter(|(_, stat)| stat.is_file() && stat.links > 1);
    let linked: HashSet<_> = linked.map(|(_, stat)| (stat.device, stat.ino)).collect();
    for (index, (_, stat)) in entries.iter().enumerate().filter(|_| !linked.is_empty()) {
        differs[index] |= linked.contains(&(stat.device, stat.ino));
    }
    for path in changed(differs).iter().map(|(path, _)| path).chain(gone) {
        path.ancestors()
            .skip(1)
            .filter_map(|above| place(&above))
            .for_each(|index| differs[index] = true);
    }
}
