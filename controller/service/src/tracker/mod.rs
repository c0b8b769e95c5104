//! The kernel's knowledge, cut down to what one client may know and do. The calls here block; those
//! in [`events`] wait.

pub mod bpf;
pub mod events;
#[cfg(test)]
pub mod fake;
pub mod hooks;
mod rights;
mod shares;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;

use forkfs_proto::{Answer, Gated, Holder, Holders, Reason, Waited};
use rustix::thread::CapabilitySet;

use self::events::Events;
use self::hooks::{Hooks, Opener};
use self::shares::Shares;
use crate::client::credentials::Credentials;
use crate::client::peer::Peer;
use crate::lock;

pub const MOST_WATCHES: usize = 4096;
pub const MOST_GATES: usize = 4096;
/// About how much of a reply the lists of holders take up, together.
const REPLY_BYTES: usize = 256 << 10;

pub struct Tracker<H: Hooks> {
    pub hooks: H,
    watches: Mutex<Shares<H::Inode>>,
    gates: Mutex<Shares<H::Gate>>,
    events: Events,
}

impl<H: Hooks> Tracker<H> {
    pub fn new(hooks: H) -> Self {
        let watches = Mutex::new(Shares::new(MOST_WATCHES));
        let gates = Mutex::new(Shares::new(MOST_GATES));
        Self { hooks, watches, gates, events: Events::default() }
    }

    pub fn watches(&self, counts: impl Fn(u32) -> bool) -> usize {
        lock(&self.watches).count(counts)
    }

    pub fn watch(&self, peer: &Peer, files: &[BorrowedFd<'_>]) -> Vec<Answer<()>> {
        let answers = each_allowed(peer, files, rights::could_open, |file| {
            let inode = self.hooks.watch(file).map_err(reason)?;
            let oldest = lock(&self.watches).renew(peer.credentials.uid, inode);
            oldest.into_iter().for_each(|inode| self.hooks.unwatch(inode));
            Ok(())
        });
        self.events.ask_for_pass();
        answers
    }

    pub fn gate(&self, peer: &Peer, triples: &[[BorrowedFd<'_>; 3]]) -> Vec<Answer<Gated>> {
        let allowed = |triple| rights::could_replace(&peer.credentials, triple);
        each_allowed(peer, triples, allowed, |triple| {
            let (gate, gated) = self.hooks.gate(triple).map_err(reason)?;
            let oldest = gate.and_then(|gate| lock(&self.gates).renew(peer.credentials.uid, gate));
            oldest.into_iter().for_each(|gate| self.hooks.ungate(gate));
            Ok(gated)
        })
    }

    pub fn holders(&self, peer: &Peer, files: &[BorrowedFd<'_>]) -> Vec<Answer<Holders>> {
        each_allowed(peer, files, rights::could_open, |file| {
            let (openers, more) = self.visible(peer, file, REPLY_BYTES / files.len())?;
            Ok(Holders { list: openers.into_iter().map(|it| as_seen(peer, it)).collect(), more })
        })
    }

    /// How a wait would end now. `None` while a file is known to be held.
    pub fn outcome(&self, peer: &Peer, files: &[BorrowedFd<'_>]) -> Option<Waited> {
        let is_free = |file| Ok(self.visible(peer, file, 0)?.0.is_empty());
        let answers = each_allowed(peer, files, rights::could_open, is_free);
        if answers.iter().any(Result::is_err) {
            return Some(Waited::Unknown);
        }
        answers.iter().all(|free| *free == Ok(true)).then_some(Waited::Free)
    }

    /// The holders that the peer may know of, until they fill `room`, and whether there are more.
    fn visible(
        &self,
        peer: &Peer,
        top: BorrowedFd<'_>,
        room: usize,
    ) -> Answer<(Vec<Opener>, bool)> {
        let Some(openers) = self.hooks.holders(top).map_err(reason)? else {
            // If a map was full, a pass mends it.
            self.events.ask_for_pass();
            return Err(Reason::Unknown);
        };
        if openers.is_empty() {
            return Ok((openers, false));
        }
        let client = &peer.credentials;
        let cut = client.assume(|| {
            let mut visible = openers.into_iter().filter(|it| may_know(client, top, &it.holder));
            let (mut list, mut used) = (Vec::new(), 0);
            while used <= room
                && let Some(opener) = visible.next()
            {
                used += size_of::<Holder>() + opener.holder.path.as_ref().map_or(0, Vec::len);
                list.push(opener);
            }
            (list, visible.next().is_some())
        });
        cut.map_err(reason)
    }
}

/// Checks all items with the peer's rights, then acts on those that passed with the service's.
fn each_allowed<I: Copy, T>(
    peer: &Peer,
    items: &[I],
    allowed: impl Fn(I) -> bool,
    act: impl Fn(I) -> Answer<T>,
) -> Vec<Answer<T>> {
    let verdicts = peer.credentials.assume(|| items.iter().map(|item| allowed(*item)).collect());
    let verdicts: Vec<_> = verdicts.unwrap_or_else(|_| vec![false; items.len()]);
    let answer =
        |(item, allowed): (&I, bool)| if allowed { act(*item) } else { Err(Reason::Denied) };
    items.iter().zip(verdicts).map(answer).collect()
}

/// Of a file that can't be checked, one learns only if one holds it oneself.
fn may_know(client: &Credentials, top: BorrowedFd<'_>, holder: &Holder) -> bool {
    let reads_all = CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
    let checked = || rights::could_reach(top, holder.path.as_ref()?);
    client.capabilities.intersects(reads_all) || checked().unwrap_or(holder.uid == client.uid)
}

fn as_seen(peer: &Peer, Opener { holder, started }: Opener) -> Holder {
    if holder.pid == 0 {
        return holder;
    }
    let seen = peer.view.see(holder.pid, started);
    let (pid, foreign) = (seen.pid.unwrap_or(0), seen.pid.is_none());
    Holder { pid, foreign, exited: seen.exited, ..holder }
}

fn reason(cause: io::Error) -> Reason {
    tracing::debug!("the kernel refused: {cause}");
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::ArgumentListTooLong => Reason::Limit,
        io::ErrorKind::InvalidInput => Reason::Malformed,
        _ => Reason::Failed,
    }
}
