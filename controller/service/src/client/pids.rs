//! Processes as `/proc` shows them, and their pids as a client would see them.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, fstat, open, openat, statx};
use rustix::thread::CapabilitySet;

use crate::sys;

/// The kernel gives it this inode number on every host.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// A directory in `/proc`. It stays with its process when the pid goes to another.
pub struct Process(OwnedFd);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    mount: u64,
    inode: u64,
}

impl Process {
    pub fn open(pid: u32) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(open(format!("/proc/{pid}"), flags, Mode::empty())?))
    }

    /// Fails if `/proc` is that of another pid namespace, where pids name the wrong processes.
    pub fn own() -> io::Result<Self> {
        let pid = std::process::id();
        if std::fs::read_link("/proc/self")? != *pid.to_string() {
            return Err(io::Error::other("/proc belongs to another pid namespace"));
        }
        Self::open(pid)
    }

    pub fn identity(&self, link: &str) -> io::Result<Identity> {
        let wanted = StatxFlags::INO | StatxFlags::MNT_ID;
        let stat = statx(&self.0, link, AtFlags::STATX_DONT_SYNC, wanted)?;
        Ok(Identity { mount: stat.stx_mnt_id, inode: stat.stx_ino })
    }

    pub fn capabilities(&self) -> io::Result<CapabilitySet> {
        let bits = u64::from_str_radix(&self.status("CapEff:")?, 16).map_err(io::Error::other)?;
        Ok(CapabilitySet::from_bits_retain(bits))
    }

    /// When it started, in clock ticks. `None` once all its threads have ended.
    pub fn start(&self) -> Option<u64> {
        let stat = self.read("stat").ok()?;
        // The command comes first, and may hold anything.
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let (state, threads, start) = (*fields.first()?, *fields.get(17)?, fields.get(19)?);
        start.parse().ok().filter(|_| (state, threads) != ("Z", "1"))
    }

    /// Its pid in each namespace, from the service's down to its own.
    fn pids(&self) -> io::Result<Vec<u32>> {
        let pids = self.status("NSpid:")?;
        pids.split_whitespace().map(|pid| pid.parse().map_err(io::Error::other)).collect()
    }

    /// Its pid in `namespace`, which is `depth` below the service's, if it is in or under that.
    fn pid_in(&self, namespace: u64, depth: usize) -> Option<u32> {
        let pids = self.pids().ok()?;
        let mut ancestor = self.file("ns/pid").ok()?;
        for _ in depth + 1..pids.len() {
            ancestor = sys::parent_namespace(ancestor.as_fd()).ok()?;
        }
        pids.get(depth).copied().filter(|_| fstat(&ancestor).is_ok_and(|it| it.st_ino == namespace))
    }

    fn status(&self, label: &str) -> io::Result<String> {
        let status = self.read("status")?;
        let value = status.lines().find_map(|line| line.strip_prefix(label));
        Ok(value.ok_or(io::ErrorKind::InvalidData)?.trim().to_owned())
    }

    fn read(&self, name: &str) -> io::Result<String> {
        let mut bytes = Vec::with_capacity(4096);
        File::from(self.file(name)?).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn file(&self, name: &str) -> io::Result<OwnedFd> {
        Ok(openat(&self.0, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?)
    }
}

/// Which processes a client has pids for.
#[derive(Clone, Copy, Debug)]
pub enum View {
    All,
    Beneath {
        namespace: u64,
        depth: usize,
    },
    /// Either it or the service is where the kernel's pids can't be translated.
    Blind,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Seen {
    /// `None` for a foreign process.
    pub pid: Option<u32>,
    pub exited: bool,
}

impl View {
    pub fn of(client: &Process, service: &Process) -> io::Result<Self> {
        if service.identity("ns/pid")?.inode != INITIAL_PID_NAMESPACE {
            return Ok(Self::Blind);
        }
        Ok(match client.identity("ns/pid")?.inode {
            INITIAL_PID_NAMESPACE => Self::All,
            namespace => Self::Beneath { namespace, depth: client.pids()?.len().saturating_sub(1) },
        })
    }

    /// Translates a pid of the initial namespace. A process with that pid but another start is a
    /// later one.
    pub fn see(self, pid: u32, start: u64) -> Seen {
        let living = || Process::open(pid).ok().filter(|process| process.start() == Some(start));
        match self {
            Self::All => Seen { pid: Some(pid), exited: living().is_none() },
            Self::Beneath { namespace, depth } => {
                let process = living();
                let pid = process.as_ref().and_then(|process| process.pid_in(namespace, depth));
                Seen { pid, exited: process.is_none() }
            }
            Self::Blind => Seen { pid: None, exited: false },
        }
    }
}
