//! Bringing the guest up, in two halves. A snapshot is taken between them.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chroot, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Context, Result};
use rustix::mount::{MountFlags, mount, mount_move};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::time::{ClockId, clock_settime};

use super::{DISK_DRIVER, MODULES};
use crate::filesystem::Filesystem;

pub const VIRTUAL_FILESYSTEMS: [(&str, &str); 9] = [
    ("devtmpfs", "/dev"),
    ("devpts", "/dev/pts"),
    ("tmpfs", "/dev/shm"),
    ("proc", "/proc"),
    ("sysfs", "/sys"),
    ("securityfs", "/sys/kernel/security"),
    ("bpf", "/sys/fs/bpf"),
    ("tmpfs", "/tmp"),
    ("tmpfs", "/run"),
];

/// The half that is the same for every guest.
pub fn reach_host() -> Result<File> {
    mount_virtual("devtmpfs", "/dev")?;
    for module in modules()?.iter().filter(|module| !is_disk_driver(module)) {
        load(module)?;
    }
    let port = File::options().read(true).write(true).open(wait_for_port()?)?;
    Ok(port)
}

pub fn start(since_epoch: Duration) -> Result<()> {
    clock_settime(ClockId::Realtime, since_epoch.try_into()?)?;
    for module in modules()?.iter().filter(|module| is_disk_driver(module)) {
        load(module)?;
    }
    switch_root()?;
    for (kind, directory) in VIRTUAL_FILESYSTEMS {
        mount_virtual(kind, directory)?;
    }
    fs::set_permissions("/run", Permissions::from_mode(0o755))?;
    for (link, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{link}"))?;
    }
    // The limits that systemd would give.
    Ok(setrlimit(Resource::Nofile, Rlimit { current: Some(1024), maximum: Some(524_288) })?)
}

pub fn mount_for_all(filesystem: Filesystem, device: &Path, directory: &Path) -> Result<()> {
    filesystem.mount(device, directory)?;
    Ok(fs::set_permissions(directory, Permissions::from_mode(0o1777))?)
}

fn mount_virtual(kind: &str, directory: &str) -> Result<()> {
    fs::create_dir_all(directory)?;
    mount(kind, directory, kind, MountFlags::empty(), None)
        .with_context(|| format!("cannot mount {directory}"))
}

fn modules() -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(MODULES)?.map(|entry| Ok(entry?.path()));
    let mut modules = entries.collect::<io::Result<Vec<_>>>()?;
    modules.sort();
    Ok(modules)
}

fn is_disk_driver(module: &Path) -> bool {
    module.to_string_lossy().ends_with(DISK_DRIVER)
}

fn load(module: &Path) -> Result<()> {
    rustix::system::finit_module(File::open(module)?, c"", 0)
        .with_context(|| format!("cannot load {}", module.display()))?;
    Ok(fs::remove_file(module)?)
}

/// The driver learns of the port some time after it is loaded. The host limits this wait.
fn wait_for_port() -> io::Result<PathBuf> {
    loop {
        for entry in fs::read_dir("/dev")? {
            let entry = entry?;
            if entry.file_name().as_encoded_bytes().starts_with(b"vport") {
                return Ok(entry.path());
            }
        }
        thread::sleep(Duration::from_millis(5));
    }
}

/// After a mere `chroot`, the kernel would refuse to make user namespaces.
fn switch_root() -> Result<()> {
    Filesystem::Ext4.mount(Path::new("/dev/vda"), Path::new("/disk"))?;
    env::set_current_dir("/disk")?;
    mount_move(".", "/")?;
    chroot(".")?;
    Ok(env::set_current_dir("/")?)
}
