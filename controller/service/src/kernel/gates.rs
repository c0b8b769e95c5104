//! The service's record of the gates, and of the openers that they have sent back.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;
use std::{fmt, io};

use aya::maps::{self, MapData, MapError};
use forkfs_proto::maps::{self as layout, Description, Mark, Request};
use rustix::time::{ClockId, clock_gettime};

use super::events::Timer;
use super::programs::Programs;
use super::sys::Plain;

const SECOND: u64 = 1_000_000_000;
/// Longer than the 45 s for which an opener can wait for a lease. Marks are kept as long.
const LIFETIME: u64 = 60 * SECOND;
/// How long an opener on its way to the new file holds up the next commit.
const GRACE: u64 = SECOND;
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug)]
pub struct Gate {
    /// `None` without gate support.
    pub id: Option<GateId>,
    /// How many times the file is open now, counting openers that wait for a lease.
    pub opens: u32,
    /// An opener that lost a race with an earlier commit is on its way to this directory. It
    /// cannot be redirected again, so it must be taken for a holder.
    pub redirected: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct GateId {
    dentry: u64,
    serial: u64,
}

/// Kernel addresses stay out of logs.
impl fmt::Debug for GateId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "GateId({})", self.serial)
    }
}

/// A directory's inode, and the hash of a name in it.
type Name = (u64, u32);

#[derive(Clone, Copy)]
struct Raised {
    id: GateId,
    gate: layout::Gate,
    name: Name,
    /// Whether it was closed or leased. Whoever has it open after the commit has then lost a race.
    was_free: bool,
    /// The gate of the file that had the name before.
    predecessor: Option<GateId>,
}

pub struct Gates {
    map: maps::HashMap<MapData, u64, Plain<layout::Gate>>,
    marks: maps::HashMap<MapData, u32, Plain<Mark>>,
    by_dentry: HashMap<u64, Raised>,
    latest: HashMap<Name, GateId>,
    serial: u64,
    /// Runs while there is anything left to expire.
    sweeper: Timer,
}

impl Gates {
    pub fn new(programs: &mut Programs) -> io::Result<Self> {
        Ok(Gates {
            map: programs.take_map("GATES")?,
            marks: programs.take_map("MARKS")?,
            by_dentry: HashMap::new(),
            latest: HashMap::new(),
            serial: 0,
            sweeper: Timer::new()?,
        })
    }

    pub fn count(&self) -> u64 {
        self.by_dentry.len() as u64
    }

    /// Whether the gate's program has nothing left to do.
    pub fn are_over(&self) -> io::Result<bool> {
        Ok(self.by_dentry.is_empty() && self.marks()?.is_empty())
    }

    fn get(&self, id: GateId) -> Option<&Raised> {
        self.by_dentry.get(&id.dentry).filter(|raised| raised.id == id)
    }

    pub fn raise(
        &mut self,
        programs: &mut Programs,
        file: &Description,
        slot_dir: &Description,
    ) -> io::Result<GateId> {
        let raised = self.plan(file, slot_dir);
        self.sweeper.start_unless_running(SWEEP_INTERVAL)?;
        self.map.insert(file.dentry, Plain(raised.gate), 0).map_err(|error| match error {
            MapError::SyscallError(call) => call.io_error,
            error => io::Error::other(error),
        })?;
        let replaced = self.by_dentry.insert(file.dentry, raised);
        match replaced {
            Some(replaced) => self.forget_name(&replaced),
            None => programs.add_to_filter(file.dentry)?,
        }
        self.latest.insert(raised.name, raised.id);
        Ok(raised.id)
    }

    /// The same gate again keeps its id.
    fn plan(&mut self, file: &Description, slot_dir: &Description) -> Raised {
        let gate = layout::Gate {
            inode: file.inode,
            parent: file.parent,
            slot_directory: slot_dir.inode,
            expires: now() + LIFETIME,
            admitted: 0,
        };
        let name = (file.parent, file.name_hash);
        let was_free = file.leased != 0 || (file.readers, file.writers) == (0, 0);
        let is_same = |old: &&Raised| {
            (old.name, old.gate.inode, old.gate.slot_directory)
                == (name, file.inode, slot_dir.inode)
        };
        if let Some(&old) = self.by_dentry.get(&file.dentry).filter(is_same) {
            return Raised { gate, was_free, ..old };
        }
        self.serial += 1;
        let id = GateId { dentry: file.dentry, serial: self.serial };
        Raised { id, gate, name, was_free, predecessor: self.latest.get(&name).copied() }
    }

    /// An opener that lost the last race first has the displaced file open, and then is marked.
    /// It is looked for in that order, so that it cannot slip between the two.
    pub fn has_opener_on_the_way(&self, programs: &mut Programs, id: GateId) -> io::Result<bool> {
        let Some(raised) = self.get(id) else { return Ok(false) };
        let since = now().saturating_sub(GRACE);
        if let Some(before) = raised.predecessor.and_then(|id| self.get(id))
            && before.was_free
            && before.gate.expires - LIFETIME > since
            && programs.ask(Request::Expecting, before.id.dentry, 0)? != 0
        {
            return Ok(true);
        }
        let is_live = |mark: &Mark| mark.parent == raised.gate.parent && mark.made > since;
        Ok(self.marks()?.iter().any(|(_, mark)| is_live(mark)))
    }

    fn marks(&self) -> io::Result<Vec<(u32, Mark)>> {
        let marks = self.marks.iter().map(|entry| entry.map(|(thread, mark)| (thread, mark.0)));
        marks.collect::<Result<_, _>>().map_err(io::Error::other)
    }

    pub fn remove(&mut self, programs: &mut Programs, id: GateId) -> io::Result<()> {
        let Some(&raised) = self.get(id) else { return Ok(()) };
        self.map.remove(&id.dentry).map_err(io::Error::other)?;
        self.by_dentry.remove(&id.dentry);
        self.forget_name(&raised);
        programs.remove_from_filter(id.dentry)
    }

    fn forget_name(&mut self, raised: &Raised) {
        if self.latest.get(&raised.name) == Some(&raised.id) {
            self.latest.remove(&raised.name);
        }
    }

    /// Every so often, frees expired gates and the marks of threads that never completed another
    /// open. Says whether it was time to.
    pub fn sweep(&mut self, programs: &mut Programs) -> io::Result<bool> {
        if !self.sweeper.take()? {
            return Ok(false);
        }
        let (now, marks) = (now(), self.marks()?);
        if !self.are_over()? {
            self.sweeper.start_unless_running(SWEEP_INTERVAL)?;
        }
        for (thread, _) in marks.iter().filter(|(_, mark)| mark.made + LIFETIME < now) {
            programs.ask(Request::Unmark, (*thread).into(), 0)?;
        }
        let expired = self.by_dentry.values().filter(|raised| raised.gate.expires < now);
        let expired: Vec<_> = expired.map(|raised| raised.id).collect();
        expired.into_iter().try_for_each(|id| self.remove(programs, id))?;
        Ok(true)
    }
}

impl AsFd for Gates {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.sweeper.as_fd()
    }
}

/// The programs' clock.
fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * SECOND + time.tv_nsec as u64
}
