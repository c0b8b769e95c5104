//! Answers the service. Requests run in its thread, so they can look up its descriptors.

use forkfs_proto::maps::{DONE, Description, Request};

use crate::sys::maps::{WATCHES, reply};
use crate::sys::objects::{Dentry, File, Task};
use crate::{filter, gate, list, passes, table, watches};

/// `None` if the request could not be met.
#[inline(always)]
pub fn answer(request: u64, first: u64, second: u64) -> Option<u32> {
    let dentry = || Task::current().file(first).map(File::dentry);
    match Request::from_code(request)? {
        Request::List => return Some(list::list(dentry()?, second as u32)),
        Request::BeginPass => return Some(if passes::begin() { 0 } else { DONE }),
        Request::Expecting => return Some(gate::is_expecting(Dentry(first)).into()),
        Request::Describe => describe(dentry()?).then_some(())?,
        Request::Watch => watches::start(dentry()?).then_some(())?,
        Request::Unwatch => _ = WATCHES.remove(first),
        Request::Filter => filter::set(first, second != 0),
        Request::EndPass => passes::end(),
        Request::Distrust => distrust(first != 0),
        Request::Unmark => _ = gate::unmark(first as u32),
    }
    Some(DONE)
}

#[inline(never)]
fn describe(dentry: Dentry) -> bool {
    let inode = dentry.inode();
    let description = Description {
        dentry: dentry.0,
        inode: inode.0,
        parent: dentry.parent().inode().0,
        superblock: dentry.superblock().0,
        number: inode.number(),
        generation: inode.generation(),
        name_hash: dentry.name_hash(),
        readers: inode.readers(),
        writers: inode.writers(),
        mode: inode.mode(),
        leased: inode.is_leased().into(),
        asker: Task::current().pid(),
    };
    reply(&description, size_of::<Description>())
}

fn distrust(has_missed_closes: bool) {
    // Some slot may be of a file that is no longer open, and there is no telling which.
    if has_missed_closes {
        table::clear();
    }
    passes::unsettle_all();
}
