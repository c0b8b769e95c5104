//! Lists the holders at or under a dentry, from the blocks that its watch hints at.

use core::ops::ControlFlow::{Break, Continue};

use forkfs_proto::maps::{BLOCK_SLOTS, DONE, FAILED, Found, LONGEST_PATH, NAME_ROOM};

use crate::sys::maps::{BLOCK_COUNT, Claimed, REPLY_ROOM, reply};
use crate::sys::objects::{Dentry, File, Inode};
use crate::sys::repeat::repeat;
use crate::table::{self, Block};
use crate::watches::{self, Nearest, Watch};

/// A request stops after the block in which it has seen this many holders. That bounds the time
/// for which it keeps the processor, and leaves room in the ring for every reply.
const BATCH: u64 = 40;
const _: () = assert!((BATCH as usize + BLOCK_SLOTS as usize) * size_of::<Reply>() < REPLY_ROOM);

#[repr(C)]
struct Reply {
    found: Found,
    names: [u8; LONGEST_PATH + NAME_ROOM],
}

/// It is kept off the stack, so the verifier assumes nothing about it from one round to the next.
struct Listing {
    asked: Inode,
    watched: Inode,
    block: u32,
    seen: u64,
    has_failed: bool,
    /// Whether the block has a holder under `watched`.
    is_block_in_use: bool,
    /// Whether the holder is under `asked`.
    is_match: bool,
    names_length: u64,
    reply: Reply,
}

/// Requests come one at a time.
static LISTING: Claimed<Listing> = Claimed::zeroed();

pub fn list(asked: Dentry, first_block: u32) -> u32 {
    let Nearest::Watched(watched) = watches::nearest(asked, Watch::is_settled) else {
        return FAILED;
    };
    let Some(watch) = watches::at(watched.inode()) else { return FAILED };
    table::await_close();
    if asked.inode().is_idle() {
        return DONE;
    }
    LISTING.with(|listing| {
        (listing.asked, listing.watched) = (asked.inode(), watched.inode());
        (listing.block, listing.seen, listing.has_failed) = (first_block, 0, false);
        repeat(BLOCK_COUNT.load(), |_| {
            listing.advance(watch);
            let is_over = listing.block >= BLOCK_COUNT.load() || listing.seen >= BATCH;
            if is_over { Break(()) } else { Continue(()) }
        });
        match listing.block {
            _ if listing.has_failed => FAILED,
            block if block >= BLOCK_COUNT.load() => DONE,
            block => block,
        }
    })
}

impl Listing {
    #[inline(always)]
    fn advance(&mut self, watch: &Watch) {
        match watch.hints_from(self.block) {
            0 => self.block |= 63,
            hints if hints & 1 != 0 => self.search_block(watch),
            _ => {}
        }
        self.block += 1;
    }

    /// An open fills its slot and then sets the hint, so the hint must go before the search.
    #[inline(always)]
    fn search_block(&mut self, watch: &Watch) {
        watch.forget_hint(self.block);
        let Some(block) = table::occupied(self.block) else { return };
        self.is_block_in_use = false;
        repeat(BLOCK_SLOTS, |slot| {
            if let Some(file) = block.file(slot) {
                self.examine(block, slot, file);
            }
            Continue(())
        });
        if self.is_block_in_use || self.has_failed {
            watch.hint(self.block);
        }
    }

    #[inline(always)]
    fn examine(&mut self, block: &Block, slot: u32, file: File) {
        self.seen += 1;
        block.holder(slot).with(|holder| self.reply.found.holder = *holder);
        self.reply.found.file = file.0;
        let dentry = Dentry(self.reply.found.holder.dentry);
        self.has_failed |= !self.place(dentry);
        if !self.is_match {
            return;
        }
        let is_asked = dentry.inode() == self.asked;
        // A deleted file is no longer part of its tree. Nor is one whose dentry has lost its inode,
        // which a close can bring about just before it frees the slot.
        if !is_asked && dentry.inode().is_deleted() {
            return;
        }
        self.reply.found.pathless = u64::from(!is_asked && dentry.is_unlinked());
        self.copy_names(dentry);
        // If the file has been closed meanwhile, the dentries that were read may have been freed.
        if block.file(slot).is_some_and(|still| still.0 == file.0) {
            let length = size_of::<Found>() + self.names_length as usize;
            self.has_failed |= !reply(&self.reply, length);
        }
    }

    /// Finds whether the dentry is under the asked inode, and the watched one. False if too deep.
    #[inline(always)]
    fn place(&mut self, dentry: Dentry) -> bool {
        self.is_match = false;
        watches::climb(dentry, |above| {
            let inode = above.inode();
            self.is_match |= inode == self.asked;
            self.is_block_in_use |= inode == self.watched;
            if inode == self.watched { Break(()) } else { Continue(()) }
        })
    }

    #[inline(always)]
    fn copy_names(&mut self, dentry: Dentry) {
        self.names_length = 0;
        let mut last = dentry;
        watches::climb(dentry, |above| {
            last = above;
            if above.inode() == self.asked || self.names_length >= LONGEST_PATH as u64 {
                return Break(());
            }
            let start = self.names_length as usize % LONGEST_PATH;
            let Some(room) = self.reply.names[start..].first_chunk_mut::<NAME_ROOM>() else {
                return Break(());
            };
            self.names_length += above.copy_name(room);
            Continue(())
        });
        self.reply.found.pathless |= u64::from(last.inode() != self.asked);
    }
}
