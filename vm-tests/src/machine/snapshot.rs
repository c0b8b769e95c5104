//! Booting once, and resuming many times. A snapshot is of a guest that has loaded its modules
//! and has not yet looked at any disk, so resuming one is as good as a new boot.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::cache::Cache;
use super::qemu::{self, Accelerator, Origin, Qemu};
use super::{Hardware, root};
use crate::tool;

const KEPT: usize = 8;
const MOST_BOOTS: usize = 3;
const BOOT_LIMIT: Duration = Duration::from_secs(180);
/// A boot takes about a second where KVM works.
const PROBE_LIMIT: Duration = Duration::from_secs(8);

pub struct Snapshot {
    pub path: PathBuf,
    pub kernel: PathBuf,
    pub accelerator: Accelerator,
}

impl Snapshot {
    pub fn obtain(hardware: &Hardware) -> Result<Self> {
        let qemu = tool::find(qemu::PROGRAM)?;
        let cache = Cache::lock()?;
        let kernel = hardware.kernel.fetch(&cache)?;
        let accelerator = accelerator(&cache, hardware, &kernel)?;

        let mut hasher = DefaultHasher::new();
        (hardware, accelerator).hash(&mut hasher);
        for file in [qemu, std::env::current_exe()?, kernel.join("vmlinux")] {
            let metadata = fs::metadata(file)?;
            (metadata.len(), metadata.modified()?).hash(&mut hasher);
        }
        let directory = cache.directory.join("snapshots");
        let path = directory.join(format!("{:016x}", hasher.finish()));
        if !path.exists() {
            make_room(&directory)?;
            boot(hardware, accelerator, &kernel, BOOT_LIMIT)
                .with_context(|| format!("Linux {} did not boot", hardware.kernel))?
                .save(&path)?;
        }
        Ok(Self { path, kernel, accelerator })
    }
}

/// An emulator can race with a kernel that is patching its own code. That tells nothing of ours.
fn boot(hardware: &Hardware, with: Accelerator, kernel: &Path, limit: Duration) -> Result<Qemu> {
    let initramfs = tempfile::NamedTempFile::new()?;
    root::write_initramfs(kernel, initramfs.path())?;
    let mut boots = 1;
    loop {
        let origin = Origin::Boot { initramfs: initramfs.path() };
        let mut qemu = Qemu::start(hardware, with, kernel, origin, &[])?;
        let Err(error) = qemu.finish(limit, &mut |_, _| Ok(())) else { return Ok(qemu) };
        let Some(panic) = qemu.panic_before_init().filter(|_| boots < MOST_BOOTS) else {
            return Err(error);
        };
        boots += 1;
        eprintln!(
            "the guest panicked before init started; boot {boots} of {MOST_BOOTS} follows\n  {panic}"
        );
    }
}

/// Where virtualisation is nested, `/dev/kvm` may open and yet run no guest. Only a boot tells.
fn accelerator(cache: &Cache, hardware: &Hardware, kernel: &Path) -> Result<Accelerator> {
    let note = cache.directory.join("accelerator");
    if !note.exists() {
        let plain = Hardware { kernel: hardware.kernel, append: Vec::new(), memory: 1024 };
        let works = boot(&plain, Accelerator::Kvm, kernel, PROBE_LIMIT).is_ok();
        fs::write(&note, if works { "kvm\n" } else { "tcg\n" })?;
    }
    match fs::read_to_string(&note)?.trim() {
        "kvm" => Ok(Accelerator::Kvm),
        "tcg" => Ok(Accelerator::Tcg),
        _ => bail!("{} says neither kvm nor tcg; delete it to probe again", note.display()),
    }
}

fn make_room(directory: &Path) -> Result<()> {
    fs::create_dir_all(directory)?;
    let mut snapshots = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        snapshots.push((entry.metadata()?.modified()?, entry.path()));
    }
    snapshots.sort();
    for (_, path) in snapshots.iter().rev().skip(KEPT - 1) {
        fs::remove_file(path)?;
    }
    Ok(())
}
