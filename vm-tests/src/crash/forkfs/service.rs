//! A service for one trial, in the guest.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};

use super::scenario;

/// The default, so that commands find it.
const SOCKET: &str = "/run/forkfs/socket";
const LOG: &str = "/run/service.log";

/// The host limits the wait.
pub fn start(program: &str) -> Result<()> {
    // An earlier trial's store had the same path.
    if Path::new("/var/lib/forkfs").exists() {
        fs::remove_dir_all("/var/lib/forkfs")?;
    }
    let (mut command, log) = (scenario::command(program, Path::new("/")), File::create(LOG)?);
    let mut service = command.arg("daemon").stdout(log.try_clone()?).stderr(log).spawn()?;
    while UnixStream::connect(SOCKET).is_err() {
        if let Some(status) = service.try_wait()? {
            bail!("the service ended ({status})\n{}", fs::read_to_string(LOG)?);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
