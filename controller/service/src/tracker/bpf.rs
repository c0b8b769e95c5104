//! The real hooks.

use std::io;
use std::os::fd::BorrowedFd;

use forkfs_proto::{Access, Gated, Holder};

use super::hooks::{Hooks, Opener};
use crate::Config;
use crate::client::credentials::Credentials;
use crate::kernel::{self, Gate, GateId, Held, Inode, Kernel, Settings};

/// Fails with the cause, and the way out.
pub fn load(config: &Config) -> Result<Kernel, String> {
    if !config.bpf {
        return Err(format!("BPF is switched off in {}", config.file.display()));
    } else if !Credentials::own().is_root() {
        return Err("BPF needs root: start the service with sudo or systemd".into());
    }
    Kernel::load(&Settings { gate: config.gate, ..Settings::default() })
        .map_err(|why| why.to_string())
}

impl Hooks for Kernel {
    type Inode = Inode;
    type Gate = GateId;

    fn watch(&self, file: BorrowedFd<'_>) -> io::Result<Inode> {
        self.watch(file)
    }

    fn unwatch(&self, inode: Inode) {
        self.unwatch(inode);
    }

    fn settle(&self) -> io::Result<()> {
        self.settle()
    }

    fn holders(&self, file: BorrowedFd<'_>) -> io::Result<Option<Vec<Opener>>> {
        Ok(self.holders(file)?.map(|all| all.into_iter().map(opener).collect()))
    }

    fn gate_support(&self) -> Result<(), &str> {
        self.gate_support()
    }

    fn gate(
        &self,
        [file, parent, slots]: [BorrowedFd<'_>; 3],
    ) -> io::Result<(Option<GateId>, Gated)> {
        let Gate { id, opens, redirected } = self.gate(file, parent, slots)?;
        Ok((id, Gated { gated: id.is_some(), opens, redirected }))
    }

    fn ungate(&self, gate: GateId) {
        self.ungate(gate);
    }

    fn readiness(&self) -> BorrowedFd<'_> {
        self.readiness()
    }

    fn drain(&self) -> io::Result<(bool, Vec<Inode>)> {
        self.drain().map(|events| (events.closed, events.ended))
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        self.counters()
    }
}

fn opener(Held { pid, started, command, uid, access, path }: Held) -> Opener {
    let access = match access {
        kernel::Access::Read => Access::Read,
        kernel::Access::Write => Access::Write,
        kernel::Access::ReadWrite => Access::ReadWrite,
        kernel::Access::Execute => Access::Execute,
    };
    Opener { holder: Holder { pid, command, uid, access, path, ..Holder::default() }, started }
}
