//! The BPF programs, and what they know. `docs/internals/ebpf.md` explains how they work.
//!
//! Everything here is synchronous, and takes the caller's rights for granted.

mod btf;
mod events;
mod gates;
mod holders;
mod load;
mod programs;
mod self_test;
mod sys;
mod watches;

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard};

use aya::programs::lsm::LsmLink;
pub use events::Events;
use events::Readiness;
use forkfs_proto::maps::{DONE, Request};
use gates::Gates;
pub use gates::{Gate, GateId};
pub use holders::{Access, Held};
pub use load::LoadError;
use programs::Programs;
pub use watches::Inode;
use watches::Watches;

use crate::lock;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether to use the gate, where the kernel can.
    pub gate: bool,
    /// How many open files under watches can be known at once. It is brought within 2 to 131,072.
    pub most_holders: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Settings { gate: true, most_holders: 1 << 16 }
    }
}

/// The loaded programs. Dropping this, or the death of the process, detaches them all.
pub struct Kernel {
    state: Mutex<State>,
    /// Held for a pass over the tasks, during which `state` stays free.
    passing: Mutex<()>,
    /// The gate's program costs every open on the machine, so it is attached only while there are
    /// gates. This is locked before `state`, which stays free during the slow detaching.
    gate_link: Mutex<Option<LsmLink>>,
    readiness: Readiness,
    gate_support: Result<(), String>,
}

struct State {
    programs: Programs,
    watches: Watches,
    gates: Gates,
}

impl Kernel {
    /// Loads and attaches the programs, and proves that each one runs.
    pub fn load(settings: &Settings) -> Result<Kernel, LoadError> {
        let (mut programs, gate_support) = load::load(settings)?;
        let (watches, gates) = (Watches::new()?, Gates::new(&mut programs)?);
        let [closes, log] = programs.rings();
        let readiness = Readiness::new(&[closes, log, watches.as_fd(), gates.as_fd()])?;
        let state = Mutex::new(State { programs, watches, gates });
        let (passing, gate_link) = Default::default();
        let mut kernel = Kernel { state, passing, gate_link, readiness, gate_support };
        self_test::run(&mut kernel)?;
        kernel.detach_idle_gate()?;
        sys::return_free_memory();
        Ok(kernel)
    }

    /// Why there is no gate, and what to do about it.
    pub fn gate_support(&self) -> Result<(), &str> {
        self.gate_support.as_ref().copied().map_err(String::as_str)
    }

    pub fn identify(&self, fd: BorrowedFd) -> io::Result<Inode> {
        Ok(Inode::of(&self.state().programs.describe(fd)?))
    }

    /// Watches a file, or a whole tree. There may be no answers until the next [`Kernel::settle`].
    pub fn watch(&self, fd: BorrowedFd) -> io::Result<Inode> {
        let State { programs, watches, .. } = &mut *self.state();
        watches.add(programs, fd)
    }

    pub fn unwatch(&self, inode: Inode) {
        let State { programs, watches, .. } = &mut *self.state();
        if let Err(error) = watches.remove(programs, inode) {
            tracing::warn!("cannot end a watch: {error}");
        }
    }

    /// Passes over all tasks, if a watch is new or may have lost a holder. That is slow.
    pub fn settle(&self) -> io::Result<()> {
        let _passing = lock(&self.passing);
        self.state().programs.check_for_misses()?;
        if self.state().programs.ask(Request::BeginPass, 0, 0)? == DONE {
            return Ok(());
        }
        for name in load::PASSES {
            let pass = self.state().programs.open_pass(name)?;
            run_to_end(pass)?;
        }
        self.state().programs.ask(Request::EndPass, 0, 0).map(drop)
    }

    /// The holders at or under `fd`, or `None` if they are unknown. The next close of a watched
    /// file after this call is reported by [`Kernel::drain`].
    pub fn holders(&self, fd: BorrowedFd) -> io::Result<Option<Vec<Held>>> {
        let held = holders::list(&mut self.state().programs, fd)?;
        // No hook reports the close of a file that is only counted.
        if held.iter().flatten().any(|held| held.pid == 0) {
            self.readiness.report_close_soon()?;
        }
        Ok(held)
    }

    /// For the next minute, redirects opens that end on `file` while it is in `slot_dir`.
    /// Fails with EINVAL unless `file` was opened by a name in `parent`.
    pub fn gate(
        &self,
        file: BorrowedFd,
        parent: BorrowedFd,
        slot_dir: BorrowedFd,
    ) -> io::Result<Gate> {
        let mut link = lock(&self.gate_link);
        let State { programs, gates, .. } = &mut *self.state();
        let description = programs.describe(file)?;
        if description.parent != programs.describe(parent)?.inode
            || description.parent == description.inode
        {
            return Err(rustix::io::Errno::INVAL.into());
        }
        let (mut id, mut redirected) = (None, false);
        if self.gate_support.is_ok() {
            if link.is_none() {
                *link = Some(programs.attach_gate()?);
            }
            let slot_dir = programs.describe(slot_dir)?;
            let raised = gates.raise(programs, &description, &slot_dir)?;
            (id, redirected) = (Some(raised), gates.has_opener_on_the_way(programs, raised)?);
        }
        // Read last: a redirected opener is counted here before it loses its mark.
        let now = programs.describe(file)?;
        Ok(Gate { id, opens: now.readers.saturating_add(now.writers), redirected })
    }

    pub fn ungate(&self, id: GateId) {
        let State { programs, gates, .. } = &mut *self.state();
        if let Err(error) = gates.remove(programs, id) {
            tracing::warn!("cannot remove a gate: {error}");
        }
    }

    /// Readable when [`Kernel::drain`] has work.
    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.readiness.as_fd()
    }

    /// Collects what has happened, passes on the programs' log, and clears away expired gates.
    pub fn drain(&self) -> io::Result<Events> {
        self.sweep_gates()?;
        let State { programs, watches, .. } = &mut *self.state();
        let closed = programs.drain() | self.readiness.take_close()?;
        Ok(Events { closed, ended: watches.take_ended(programs)? })
    }

    fn sweep_gates(&self) -> io::Result<()> {
        let has_swept = {
            let State { programs, gates, .. } = &mut *self.state();
            gates.sweep(programs)?
        };
        if has_swept { self.detach_idle_gate() } else { Ok(()) }
    }

    fn detach_idle_gate(&self) -> io::Result<()> {
        let mut link = lock(&self.gate_link);
        if self.state().gates.are_over()? {
            *link = None;
        }
        Ok(())
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let State { programs, watches, gates } = &*self.state();
        let mut counters = vec![("kernel_watches", watches.count()), ("gates", gates.count())];
        match programs.counters() {
            Ok(more) => counters.extend(more),
            Err(error) => tracing::warn!("cannot read the BPF programs' counters: {error}"),
        }
        counters
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

/// A pass prints nothing, and the kernel breaks off a silent one every million objects.
fn run_to_end(mut pass: File) -> io::Result<()> {
    use io::ErrorKind::{Interrupted, WouldBlock};
    loop {
        match pass.read(&mut [0]) {
            Ok(0) => return Ok(()),
            Err(error) if !matches!(error.kind(), Interrupted | WouldBlock) => return Err(error),
            _ => {}
        }
    }
}
