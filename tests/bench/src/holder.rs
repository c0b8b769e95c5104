//! Other processes that keep descriptors open.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::Result;

/// How many descriptors one holder has: just under the usual limit.
pub const DESCRIPTORS: usize = 1000;

pub struct Holder(Child);

impl Holder {
    /// Returns once the file is held.
    pub fn start(path: &Path) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--hold").arg(path).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = Self(command.spawn()?);
        let mut ready = holder.0.stdout.take().ok_or("no pipe from the holder")?;
        ready.read_exact(&mut [0])?;
        Ok(holder)
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        let _ = self.0.wait();
    }
}

/// The holder's side: opens the file, says so, and waits for its input to close.
pub fn hold(path: &Path) -> Result<()> {
    let _held = (0..DESCRIPTORS).map(|_| File::open(path)).collect::<io::Result<Vec<_>>>()?;
    io::stdout().write_all(b"\n")?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}
