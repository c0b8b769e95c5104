//! What the kernel says of the process at the other end. Nothing here comes from the client's words.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};
use rustix::event::PollFlags;
use rustix::process::Gid;
use rustix::thread::CapabilitySet;

use super::credentials::Credentials;
use super::pids::{Process, View};
use crate::sys;

pub struct Peer {
    pub pid: u32,
    pub credentials: Credentials,
    /// It has the service's mount, user and pid namespaces and root, so a path means the same to both.
    pub is_at_home: bool,
    pub view: View,
}

pub fn uid_of(socket: BorrowedFd<'_>) -> io::Result<u32> {
    Ok(getsockopt(&socket, sockopt::PeerCredentials)?.uid())
}

impl Peer {
    pub fn of(socket: BorrowedFd<'_>) -> io::Result<Self> {
        let ids = getsockopt(&socket, sockopt::PeerCredentials)?;
        let groups = sys::peer_groups(socket)?.into_iter().map(Gid::from_raw).collect();
        let capabilities = CapabilitySet::empty();
        let credentials = Credentials { uid: ids.uid(), gid: ids.gid(), groups, capabilities };
        let pid = ids.pid().cast_unsigned();
        let stranger = Self { pid, credentials, is_at_home: false, view: View::Blind };
        // A process that is gone or out of sight keeps its ids, and gets nothing besides.
        Ok(stranger.located(socket).unwrap_or(stranger))
    }

    fn located(&self, socket: BorrowedFd<'_>) -> io::Result<Self> {
        let (own, process) = (Process::own()?, Process::open(self.pid)?);
        check_alive(socket)?;
        let shares = |link| io::Result::Ok(process.identity(link)? == own.identity(link)?);
        let same_users = shares("ns/user")?;
        let mut credentials = self.credentials.clone();
        // Capabilities are read later than ids. Anyone but root could get some in between, by
        // passing the socket on and running a setuid program.
        if credentials.is_root() && same_users {
            credentials.capabilities = process.capabilities()?;
        }
        let is_at_home = same_users && shares("ns/mnt")? && shares("ns/pid")? && shares("root")?;
        Ok(Self { pid: self.pid, credentials, is_at_home, view: View::of(&process, &own)? })
    }
}

/// While the peer lives, its pid is not another's. Linux before 6.5 can't tell.
fn check_alive(socket: BorrowedFd<'_>) -> io::Result<()> {
    let process = match getsockopt(&socket, sockopt::PeerPidfd) {
        Err(Errno::ENOPROTOOPT) => return Ok(()),
        process => process?,
    };
    if sys::has_event(process.as_fd(), PollFlags::IN) { Err(Errno::ESRCH.into()) } else { Ok(()) }
}
