//! What only the kernel back end has. Only a guest may load the module, so these tests are ignored
//! elsewhere; `vm-tests/module/run` runs them with the rest of the mount's.

mod choice;
mod faults;
mod passthrough;
mod stress;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::View;

impl View {
    /// How many there have been, and whether a controller is attached.
    fn upcalls(&self) -> (u64, bool) {
        // Only a process has this file, and only this thread has the mount.
        let table = self.p.program("cat").arg("/proc/self/mountstats").ok().text();
        let point = format!(" on {} with ", self.p.outside("view").display());
        let line = table.lines().rfind(|line| line.contains(&point)).unwrap();
        let (count, attached) = line.split_once("upcalls=").unwrap().1.split_once(' ').unwrap();
        (count.parse().unwrap(), attached == "attached=1")
    }

    fn controller(&self) -> Pid {
        Pid::from_raw(self.server.as_ref().unwrap().id().cast_signed())
    }

    fn stop(&self) {
        kill(self.controller(), Signal::SIGSTOP).unwrap();
        waitid(Id::Pid(self.controller()), WaitPidFlag::WSTOPPED).unwrap();
    }

    fn resume(&self) {
        kill(self.controller(), Signal::SIGCONT).unwrap();
    }
}
