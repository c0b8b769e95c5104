//! Paths of one changeset that are hard links to one file.

use super::changeset::{Item, Rules, are_files};
use crate::error::{Conflict, ConflictReason, Result};
use crate::file::state::Kind;
use crate::notice::NoticeKind;
use crate::store::resolver::PathResolver;
use crate::sys::stat::Stat;

/// Makes the items agree on each such file, and returns the paths for which they can't.
pub fn reconcile(
    resolver: &PathResolver,
    items: &mut [Item],
    rules: &Rules,
) -> Result<Vec<Conflict>> {
    let mut conflicts = Vec::new();
    for (stat, links) in linked(resolver, items)? {
        let is_rewritten =
            |&at: &usize| are_files(items[at].before.as_ref(), items[at].after.as_ref());
        let after = |at: usize| items[at].after.as_ref().map(|content| &content.state);
        if !(rules.options.in_place && links.iter().any(is_rewritten)) {
            // With no link left out, none keeps the old content.
            for &at in links.iter().filter(|_| links.len() == stat.links as usize) {
                items[at].notices.retain(|notice| notice.kind != NoticeKind::HardLink);
            }
        } else if links.iter().all(|&at| after(at) == after(links[0])) {
            // One rewrite serves them all. A second would take the first for someone's edit.
            for &at in &links[1..] {
                (items[at].before, items[at].after) = (None, None);
            }
        } else {
            let paths = links.iter().map(|&at| resolver.path(&items[at].target));
            conflicts.extend(paths.map(|path| Conflict { path, reason: ConflictReason::Linked }));
        }
    }
    Ok(conflicts)
}

/// Each file that several items displace, with their indices.
fn linked(resolver: &PathResolver, items: &[Item]) -> Result<Vec<(Stat, Vec<usize>)>> {
    let numbered = items.iter().enumerate().filter_map(|(at, item)| {
        let before = item.before.as_ref().filter(|seen| seen.state.kind == Kind::File)?;
        Some((before.stamp.ino, at))
    });
    let mut numbered: Vec<_> = numbered.collect();
    numbered.sort_unstable();
    let mut found = Vec::new();
    for run in numbered.chunk_by(|one, next| one.0 == next.0).filter(|run| run.len() > 1) {
        // Files on different devices can have one number.
        let mut files: Vec<(Stat, Vec<usize>)> = Vec::new();
        for &(_, at) in run {
            let Some(stat) = resolver.stat(&items[at].target)? else { continue };
            match files.iter_mut().find(|(known, _)| known.same_inode(&stat)) {
                Some((_, links)) => links.push(at),
                None => files.push((stat, vec![at])),
            }
        }
        found.extend(files.into_iter().filter(|(_, links)| links.len() > 1));
    }
    Ok(found)
}
