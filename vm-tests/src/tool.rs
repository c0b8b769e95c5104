//! Finding and running the programs that the harness relies on.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// A name with a slash is a path. Others are looked up in `PATH`, then in the directories that only
/// root's `PATH` has.
pub fn find(program: impl AsRef<Path>) -> Result<PathBuf> {
    let program = program.as_ref();
    if program.components().count() > 1 {
        ensure!(program.is_file(), "{} is not a file", program.display());
        return Ok(program.to_owned());
    }
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|directory| directory.join(program))
        .find(|candidate| candidate.is_file())
        .with_context(|| format!("{} is not in PATH\nhint: {}", program.display(), remedy(program)))
}

fn remedy(program: &Path) -> String {
    let package = match program.to_str().unwrap_or_default() {
        "qemu-system-x86_64" => "qemu-system-x86",
        "busybox" => "busybox-static",
        "mkfs.ext4" | "e2fsck" => "e2fsprogs",
        "mkfs.xfs" | "xfs_repair" => "xfsprogs",
        "mkfs.btrfs" | "btrfs" => "btrfs-progs",
        "setpriv" | "unshare" => "util-linux",
        "xz" => "xz-utils",
        name @ ("zstd" | "git") => name,
        "apt-cache" | "apt-get" | "dpkg-deb" => return "the kernels are fetched on Debian".into(),
        _ => return format!("for a file in this directory, write ./{}", program.display()),
    };
    format!("install it with `apt-get install {package}`")
}

pub fn command(program: &str) -> Result<Command> {
    let mut command = Command::new(find(program)?);
    command.stdin(Stdio::null());
    Ok(command)
}

pub trait Run {
    /// Returns the standard output. A failure is an error that quotes all that the program said.
    fn run(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<String> {
        let output = self.output().with_context(|| format!("cannot start {self:?}"))?;
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        let stderr = String::from_utf8_lossy(&output.stderr);
        let said = format!("{stdout}{stderr}");
        ensure!(output.status.success(), "{self:?} failed ({})\n{}", output.status, said.trim());
        Ok(stdout)
    }
}
