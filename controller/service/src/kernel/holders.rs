//! Turns the programs' listing into holders.

use std::collections::HashSet;
use std::io;
use std::os::fd::BorrowedFd;

use forkfs_proto::maps::{DONE, Description, FAILED, Found, Holder, Request};
use rustix::fs::FileType;

use super::programs::{Programs, argument};

/// One open of a file, however many descriptors, mappings and processes share it by now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held {
    /// The opener, in the initial pid namespace. 0 if the open is counted but was not seen; the
    /// command is then empty, and the user and start mean nothing.
    pub pid: u32,
    /// When the opener started, in clock ticks since boot, as in `/proc/PID/stat`.
    pub started: u64,
    pub command: Vec<u8>,
    pub uid: u32,
    pub access: Access,
    /// Relative to the directory asked about, and empty for the very file asked about. `None` if
    /// it is too long, or if the file has lost the name that it was opened by but has another.
    pub path: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
    Execute,
}

/// A longer list of holders that are only counted would say nothing more.
const MOST_NAMELESS: u32 = 1024;

pub fn list(programs: &mut Programs, fd: BorrowedFd) -> io::Result<Option<Vec<Held>>> {
    programs.check_for_misses()?;
    let Some(mut found) = collect(programs, fd)? else { return Ok(None) };
    let nameless = nameless(&programs.describe(fd)?, &found);
    drop_fronted_backing_files(&mut found);
    Ok(Some(found.iter().map(|(found, names)| named(found, names)).chain(nameless).collect()))
}

/// A holder, and the names on its path.
type Listed = (Found, Vec<u8>);

fn collect(programs: &mut Programs, fd: BorrowedFd) -> io::Result<Option<Vec<Listed>>> {
    let (mut all, mut files, mut block) = (Vec::new(), HashSet::new(), 0);
    while block != DONE {
        block = programs.try_to(Request::List, argument(fd), block.into())?;
        if block == FAILED {
            return Ok(None);
        }
        let replies = std::iter::from_fn(|| programs.next_reply::<Found>());
        all.extend(replies.filter(|(found, _)| files.insert(found.file)));
    }
    Ok(Some(all))
}

fn is_backing(holder: &Holder) -> bool {
    holder.flags & Holder::BACKING != 0
}

/// An open on overlayfs makes two files. The lower one counts only once it is all that is left.
fn drop_fronted_backing_files(all: &mut Vec<Listed>) {
    let key = |holder: &Holder| (holder.dentry, holder.pid, access(holder));
    let holders = all.iter().map(|(found, _)| &found.holder);
    let fronts: HashSet<_> = holders.filter(|holder| !is_backing(holder)).map(key).collect();
    all.retain(|(Found { holder, .. }, _)| !is_backing(holder) || !fronts.contains(&key(holder)));
}

/// The opens of a file that its inode counts beyond those listed: through a link outside the
/// watch, or from before it.
fn nameless(file: &Description, all: &[Listed]) -> Vec<Held> {
    if FileType::from_raw_mode(file.mode.into()) != FileType::RegularFile {
        return Vec::new();
    }
    let (mut readers, mut writers) = (file.readers, file.writers);
    for holder in all.iter().map(|(found, _)| &found.holder).filter(|it| !is_backing(it)) {
        let count = if holder.flags & Holder::WRITE != 0 { &mut writers } else { &mut readers };
        *count = count.saturating_sub(1);
    }
    let held = |(access, count): (Access, u32)| {
        let path = Some(Vec::new());
        let held = Held { pid: 0, started: 0, command: Vec::new(), uid: 0, access, path };
        std::iter::repeat_n(held, count.min(MOST_NAMELESS) as usize)
    };
    [(Access::Write, writers), (Access::Read, readers)].into_iter().flat_map(held).collect()
}

fn named(found: &Found, names: &[u8]) -> Held {
    let holder = &found.holder;
    Held {
        pid: holder.pid,
        started: holder.started / (1_000_000_000 / rustix::param::clock_ticks_per_second()),
        command: holder.command.iter().copied().take_while(|&byte| byte != 0).collect(),
        uid: holder.uid,
        access: access(holder),
        path: (found.pathless == 0).then(|| path(names)),
    }
}

fn access(holder: &Holder) -> Access {
    match holder.flags & !Holder::BACKING {
        Holder::READ => Access::Read,
        Holder::WRITE => Access::Write,
        flags if flags & Holder::EXECUTE != 0 => Access::Execute,
        _ => Access::ReadWrite,
    }
}

fn path(names: &[u8]) -> Vec<u8> {
    let names: Vec<_> = names.rsplit(|&byte| byte == 0).filter(|name| !name.is_empty()).collect();
    names.join(&b'/')
}
