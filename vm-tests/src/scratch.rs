//! Directories for images and logs, which go with this process however it ends.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use tempfile::TempDir;

static IN_MEMORY: OnceLock<PathBuf> = OnceLock::new();

/// From here on, `tempfile` puts everything in a directory of this process's own.
pub fn prepare() -> Result<()> {
    let usual = env::temp_dir();
    let own =
        make(&usual).with_context(|| format!("cannot use {}; set TMPDIR", usual.display()))?;
    tempfile::env::override_temp_dir(&own).ok();
    let in_memory = env::var_os("TMPDIR").is_none().then(|| make(Path::new("/dev/shm")).ok());
    IN_MEMORY.set(in_memory.flatten().unwrap_or(own)).ok();
    Ok(())
}

/// Where the flushes of a loop device cost nothing, unless `TMPDIR` says otherwise.
pub fn in_memory() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(IN_MEMORY.get().context("there is no scratch directory")?)?)
}

/// A shell removes it, when the pipe that only this process has open ends.
fn make(parent: &Path) -> Result<PathBuf> {
    let directory = TempDir::with_prefix_in("forkfs-vm.", parent)?;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", r#"read -r _; exec rm -rf --one-file-system -- "$0""#]).arg(directory.path());
    shell.env("PATH", "/usr/bin:/bin").process_group(0);
    let mut remover =
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    std::mem::forget(remover.stdin.take());
    Ok(directory.keep())
}
