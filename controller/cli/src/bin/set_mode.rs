//! `forkfs-set-mode`: another name for `forkfs set-mode`.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let beside = std::env::current_exe().map(|path| path.with_file_name("forkfs"));
    let forkfs = beside.ok().filter(|path| path.exists()).unwrap_or("forkfs".into());
    let error = Command::new(&forkfs).arg("set-mode").args(std::env::args_os().skip(1)).exec();
    eprintln!("error: cannot run {}: {error}", forkfs.display());
    eprintln!("hint: install forkfs beside forkfs-set-mode, or on the PATH");
    ExitCode::FAILURE
}
