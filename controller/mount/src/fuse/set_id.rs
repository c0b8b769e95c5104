//! Set-id bits. Whether a write, a truncation, a `chown` or a new ACL clears them depends on the
//! caller's groups and on `CAP_FSETID`. So those are lent to the thread, and the lower filesystem decides.

use std::os::fd::AsFd;
use std::{fs, io};

use nix::unistd::setfsgid;
use rustix::fs::{AtFlags, chownat};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, Gid, set_thread_groups};

use super::nodes::Id;
use super::{Caller, Tree};
use crate::error::unless;
use crate::lower::{Place, Stat};
use crate::sys;

const SET_ID: u32 = 0o6000;

impl Tree {
    /// Does `act`, which changes `file`, so that it leaves the set-id bits that the caller would.
    pub(super) fn as_caller<T>(
        &self,
        caller: Caller,
        id: Id,
        file: impl AsFd,
        act: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if Stat::of(file)?.mode() & SET_ID == 0 {
            return act();
        }
        let outcome = match sys::is_root().then(|| Standing::of(caller)) {
            None => act(),
            Some(Standing { keeps_set_id: true, .. }) => keeping_set_id(act),
            Some(Standing { groups, .. }) => in_groups(caller.ids.1, &groups, act),
        };
        // The answer to a write or an open has no attributes.
        self.expire_attributes(id);
        outcome
    }

    /// The kernel asks for a change of nothing before a write that must clear the bits, and for
    /// `chown(-1, -1)`. That call clears the same bits as a write, but only for the owner.
    pub(super) fn clear_set_id(&self, caller: Caller, id: Id, place: &Place) -> io::Result<()> {
        if place.stat.mode() & SET_ID == 0 {
            return Ok(());
        }
        let clear = || Ok(chownat(&place.fd, "", None, None, AtFlags::EMPTY_PATH)?);
        let _modes = self.hooks.lower.hold_modes();
        self.as_caller(caller, id, &place.fd, || match self.files.is_open_to_write(id) {
            // A mount that is not root's may not own the file. Its write clears them then.
            true => unless(&[Errno::PERM], clear()).map(drop),
            false => sys::with_rights_of(caller.ids, caller.thread, clear),
        })
    }
}

/// For a write that clears nothing, or before which the kernel has had the bits cleared.
pub fn keeping_set_id<T>(act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    sys::on_behalf_of(*sys::OWN_IDS, act)
}

/// What a request does not say of its caller.
struct Standing {
    groups: Vec<Gid>,
    keeps_set_id: bool,
}

impl Standing {
    /// A caller in an outer pid namespace is known only by its ids.
    fn of(Caller { ids, thread }: Caller) -> Self {
        let Ok(status) = fs::read(format!("/proc/{thread}/status")) else {
            return Self { groups: Vec::new(), keeps_set_id: ids.0 == 0 };
        };
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|it| it.strip_prefix(name)).unwrap_or_default();
        let groups = field("Groups:").split_whitespace().filter_map(|id| id.parse().ok());
        let held = u64::from_str_radix(field("CapEff:").trim(), 16).unwrap_or(0);
        // Anyone has every capability in a user namespace of their own.
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
        let keeps_set_id = held & CapabilitySet::FSETID.bits() != 0
            && namespace(&thread.to_string()) == namespace("self");
        Self { groups: groups.map(Gid::from_raw).collect(), keeps_set_id }
    }
}

fn in_groups<T>(main: u32, others: &[Gid], act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let own = rustix::process::getgroups()?;
    // A user namespace may forbid it, and then has no other groups to tell apart.
    let join = |groups: &[Gid]| unless(&[Errno::PERM], set_thread_groups(groups));
    join(others)?;
    let own_main = setfsgid(main.into());
    let outcome = act();
    setfsgid(own_main);
    join(&own).and(outcome)
}
