//! Acting with someone's rights: on a thread for a moment, or in a worker for good.

use std::io;
use std::sync::LazyLock;

use nix::unistd::{setfsgid, setfsuid};
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_no_new_privs,
    set_thread_groups, set_thread_res_gid, set_thread_res_uid,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<Gid>,
    /// Empty for all but root.
    pub capabilities: CapabilitySet,
}

/// What can't be read counts as none, so that the service then does less.
static OWN: LazyLock<Credentials> = LazyLock::new(|| Credentials {
    uid: geteuid().as_raw(),
    gid: getegid().as_raw(),
    groups: getgroups().unwrap_or_default(),
    capabilities: capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective),
});

impl Credentials {
    pub fn own() -> &'static Self {
        &OWN
    }

    pub fn is_root(&self) -> bool {
        self.uid == 0
    }

    pub fn can_be_taken(&self) -> bool {
        Self::own().is_root() || self.has_own_ids()
    }

    fn has_own_ids(&self) -> bool {
        let own = Self::own();
        (self.uid, self.gid, &self.groups) == (own.uid, own.gid, &own.groups)
    }

    /// Calls `act` while the kernel checks this thread's use of files as it would the client's. The
    /// real and effective ids stay, so the client gains no right to signal the service.
    pub fn assume<T>(&self, act: impl FnOnce() -> T) -> io::Result<T> {
        if self == Self::own() {
            return Ok(act());
        }
        let former = Former { sets: capabilities(None)?, switched: !self.has_own_ids() };
        if former.switched {
            self.set_filesystem_ids()?;
        }
        let effective = self.capabilities & former.sets.permitted;
        set_capabilities(None, CapabilitySets { effective, ..former.sets })?;
        Ok(act())
    }

    fn set_filesystem_ids(&self) -> io::Result<()> {
        set_thread_groups(&self.groups)?;
        let set = || (setfsgid(self.gid.into()).as_raw(), setfsuid(self.uid.into()).as_raw());
        // These calls report no error, only the former ids.
        set();
        if set() == (self.gid, self.uid) { Ok(()) } else { Err(rustix::io::Errno::PERM.into()) }
    }

    /// What a child calls before its exec to have these rights, and no way to more. It makes system
    /// calls only.
    pub fn adoption(&self) -> impl Fn() -> io::Result<()> + use<> {
        let (user, group) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        let groups = (!self.has_own_ids()).then(|| self.groups.clone());
        let kept = self.capabilities & Self::own().capabilities;
        move || {
            if let Some(groups) = &groups {
                set_thread_groups(groups)?;
            }
            set_thread_res_gid(group, group, group)?;
            set_thread_res_uid(user, user, user)?;
            let inheritable = CapabilitySet::empty();
            set_capabilities(
                None,
                CapabilitySets { effective: kept, permitted: kept, inheritable },
            )?;
            // Without it, root would get every capability back at the exec.
            Ok(set_no_new_privs(true)?)
        }
    }
}

/// Gives a thread the service's rights back.
struct Former {
    sets: CapabilitySets,
    switched: bool,
}

impl Former {
    fn restore(&self) -> io::Result<()> {
        set_capabilities(None, self.sets)?;
        if self.switched { Credentials::own().set_filesystem_ids() } else { Ok(()) }
    }
}

impl Drop for Former {
    fn drop(&mut self) {
        // A service that is not root never got as far as changing anything.
        if let Err(cause) = self.restore()
            && Credentials::own().capabilities.contains(CapabilitySet::SETGID)
        {
            // The thread would serve the next client with this one's rights.
            tracing::error!("cannot take back the service's own ids: {cause}");
            std::process::abort();
        }
    }
}
