//! A guest, as the host sees it.

mod cache;
mod kernel;
mod qemu;
mod root;
mod snapshot;

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

pub use self::kernel::Kernel;
use self::qemu::{Origin, Qemu};
pub use self::root::Root;
use self::snapshot::Snapshot;
use crate::filesystem::Filesystem;
use crate::message::{Program, Request, Stream};

/// For what init does by itself, which takes well under a second on an idle host.
const INIT_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Hash, clap::Args, Serialize, Deserialize)]
pub struct Hardware {
    /// Which of Debian's kernels to boot
    #[arg(long, default_value = "6.12")]
    pub kernel: Kernel,
    /// More arguments for the kernel
    #[arg(long, value_name = "KERNEL_ARGS")]
    pub append: Vec<String>,
    /// The guest's memory
    #[arg(long, value_name = "MB", default_value_t = 1024)]
    #[arg(value_parser = clap::value_parser!(u32).range(256..))]
    pub memory: u32,
}

/// Takes a program's output as it comes. An error ends the wait for the program.
pub type Listener<'a> = &'a mut dyn FnMut(Stream, &[u8]) -> Result<()>;

/// Dropping it cuts the power. So does the end of the thread that started it.
pub struct Machine {
    qemu: Qemu,
    _root_disk: NamedTempFile,
}

impl Machine {
    /// Lets the lack of QEMU be the first thing that a new user hears of.
    pub fn require_qemu() -> Result<()> {
        crate::tool::find(qemu::PROGRAM).map(drop)
    }

    pub fn start(hardware: &Hardware, root: &Root, images: &[PathBuf]) -> Result<Self> {
        let snapshot = Snapshot::obtain(hardware)?;
        let root_disk = NamedTempFile::new()?;
        root.write_disk(root_disk.path())?;
        let disks = [&[root_disk.path().to_owned()], images].concat();
        let origin = Origin::Snapshot(&snapshot.path);
        let mut qemu =
            Qemu::start(hardware, snapshot.accelerator, &snapshot.kernel, origin, &disks)?;
        qemu.resume()?;
        let mut machine = Self { qemu, _root_disk: root_disk };
        machine.ask(&Request::Start { since_epoch: UNIX_EPOCH.elapsed()? })?;
        Ok(machine)
    }

    /// The guest's device for one of the images that it was started with.
    pub fn device(image: usize) -> PathBuf {
        ["/dev/vdb", "/dev/vdc", "/dev/vdd"][image].into()
    }

    pub fn mount(&mut self, filesystem: Filesystem, image: usize, directory: &Path) -> Result<()> {
        let device = Self::device(image);
        self.ask(&Request::Mount { filesystem, device, directory: directory.to_owned() })
    }

    /// After an error the machine is of no more use.
    pub fn run(
        &mut self,
        program: Program,
        limit: Duration,
        output: Listener,
    ) -> Result<ExitStatus> {
        self.qemu.send(&Request::Run(program))?;
        self.qemu.finish(limit, output).map(ExitStatus::from_raw)
    }

    fn ask(&mut self, request: &Request) -> Result<()> {
        self.qemu.send(request)?;
        self.qemu.finish(INIT_LIMIT, &mut |_, _| Ok(())).map(drop)
    }
}
