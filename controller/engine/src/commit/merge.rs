//! Three-way merges. A part that changed on one side takes that side.

use std::collections::BTreeSet;

use crate::file::content::is_text;
use crate::file::meta::Meta;
use crate::sys::xattr::Xattrs;

/// Merges the mode, the owner, the group and each attribute apart. `None` if one of them changed
/// differently on both sides, unless `fork_wins`.
pub fn merge_meta(ancestor: &Meta, base: &Meta, fork: &Meta, fork_wins: bool) -> Option<Meta> {
    let mut xattrs = Xattrs::new();
    for name in base.xattrs.keys().chain(fork.xattrs.keys()).collect::<BTreeSet<_>>() {
        let [ancestor, base, fork] = [ancestor, base, fork].map(|meta| meta.xattrs.get(name));
        xattrs.extend(
            pick(ancestor, base, fork, fork_wins)?.map(|value| (name.clone(), value.clone())),
        );
    }
    Some(Meta {
        mode: pick(ancestor.mode, base.mode, fork.mode, fork_wins)?,
        uid: pick(ancestor.uid, base.uid, fork.uid, fork_wins)?,
        gid: pick(ancestor.gid, base.gid, fork.gid, fork_wins)?,
        xattrs,
    })
}

fn pick<T: PartialEq>(ancestor: T, base: T, fork: T, fork_wins: bool) -> Option<T> {
    if fork == ancestor {
        Some(base)
    } else {
        (base == ancestor || base == fork || fork_wins).then_some(fork)
    }
}

/// `None` if the edits overlap, or one of the three is not text.
pub fn merge_text(ancestor: &[u8], base: &[u8], fork: &[u8]) -> Option<Vec<u8>> {
    let all_text = [ancestor, base, fork].into_iter().all(is_text);
    all_text.then(|| diffy::merge_bytes(ancestor, base, fork).ok()).flatten()
}
