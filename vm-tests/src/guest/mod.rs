//! The guest's first process. It brings the machine up, then does as the host asks.

pub mod boot;
mod program;

use std::fs::File;
use std::io;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process_group};
use rustix::system::{RebootCommand, reboot};

use crate::message::{self, Reply, Request};

/// Where the initramfs has this executable.
pub const INIT: &str = "/init";
/// Where it has the modules, named so that they sort in the order of loading.
pub const MODULES: &str = "/modules";
/// Loaded only after a snapshot is resumed, since each resumption has other disks.
pub const DISK_DRIVER: &str = "virtio_blk";
/// Where the host puts the programs that it was asked to bring.
pub const PROGRAMS: &str = "/usr/local/bin";
/// The kernel hands this argument to init as a variable.
pub const KERNEL_ARGUMENT: (&str, &str) = ("FORKFS_VM_INIT", "1");

/// Init's first words on the console. Whatever goes wrong after them may be our doing.
pub const GREETING: &str = "forkfs-vm: init has started";

/// The first process of a container has the same id, and must not act as init.
pub fn is_init() -> bool {
    std::process::id() == 1 && std::env::var_os(KERNEL_ARGUMENT.0).is_some()
}

/// Kills every process of the guest but init and the caller.
pub fn kill_others() -> Result<()> {
    let arguments = std::fs::read_to_string("/proc/cmdline")?;
    ensure!(arguments.contains(KERNEL_ARGUMENT.0), "this is no guest");
    // This is kill(-1).
    match kill_process_group(Pid::INIT, Signal::KILL) {
        Ok(()) | Err(Errno::SRCH) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub fn init() -> ! {
    if let Err(error) = greet().and_then(|()| serve()) {
        eprintln!("init: {error:#}");
    }
    // QEMU exits instead of restarting. Should this fail, the end of init panics the kernel.
    let _ = reboot(RebootCommand::Restart);
    std::process::exit(1)
}

/// Waits until the host has the words, which a panic would otherwise leave in the terminal's buffer.
fn greet() -> Result<()> {
    eprintln!("{GREETING}");
    Ok(rustix::termios::tcdrain(io::stderr())?)
}

struct Host {
    port: File,
    sending: Mutex<()>,
}

impl Host {
    fn send(&self, reply: &Reply) -> io::Result<()> {
        let _turn = self.sending.lock();
        message::send(&self.port, reply)
    }
}

fn serve() -> Result<()> {
    let host = Host { port: boot::reach_host()?, sending: Mutex::default() };
    host.send(&Reply::Done(Ok(0)))?;
    loop {
        let outcome = match message::receive(&host.port)? {
            Request::Start { since_epoch } => boot::start(since_epoch).map(|()| 0),
            Request::Mount { filesystem, device, directory } => {
                boot::mount_for_all(filesystem, &device, &directory).map(|()| 0)
            }
            Request::Run(program) => program::run(&program, &host),
        };
        host.send(&Reply::Done(outcome.map_err(|error| format!("{error:#}"))))?;
    }
}
