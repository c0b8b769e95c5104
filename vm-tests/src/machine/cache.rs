//! The directory that keeps kernels, snapshots and the result of the probe for KVM.

use std::fs::{self, File};
use std::path::PathBuf;
use std::{env, io};

use anyhow::{Context, Result};

/// While one exists, no other process or thread fills the cache.
pub struct Cache {
    pub directory: PathBuf,
    _lock: File,
}

impl Cache {
    pub fn lock() -> Result<Self> {
        let directory = match env::var_os("FORKFS_VM_CACHE") {
            Some(directory) => std::path::absolute(directory)?,
            None => default_directory()?,
        };
        let lock = || -> io::Result<File> {
            fs::create_dir_all(&directory)?;
            let file = File::create(directory.join("lock"))?;
            file.lock().map(|()| file)
        };
        let _lock = lock().with_context(|| {
            format!("cannot use {} as the cache; set FORKFS_VM_CACHE", directory.display())
        })?;
        Ok(Self { directory, _lock })
    }
}

/// `vm` in the target directory that this executable is in, or else in the user's cache.
fn default_directory() -> Result<PathBuf> {
    let executable = env::current_exe()?;
    match executable.ancestors().find(|directory| directory.join("CACHEDIR.TAG").exists()) {
        Some(target) => Ok(target.join("vm")),
        None => Ok(env::home_dir().context("set FORKFS_VM_CACHE")?.join(".cache/forkfs-vm")),
    }
}
