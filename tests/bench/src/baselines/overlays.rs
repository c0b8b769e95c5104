//! Plain overlays of a directory, with default options: the kernel's, and `fuse-overlayfs`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use crate::Result;
use crate::children::succeed;
use crate::site::Site;

pub struct Overlay {
    pub path: PathBuf,
    server: Option<Child>,
}

impl Overlay {
    pub fn kernel(site: &Site, lower: &Path) -> Result<Self> {
        let (path, options) = prepare(&site.path("overlayfs"), lower)?;
        succeed(Command::new("mount").args(["-t", "overlay", "plain", "-o", &options]).arg(&path))?;
        Ok(Self { path, server: None })
    }

    /// The server stays in the foreground, so that an interrupt of the benchmark ends it too.
    pub fn fuse(site: &Site, lower: &Path) -> Result<Self> {
        let (path, options) = prepare(&site.path("fuse-overlayfs"), lower)?;
        let beneath = path.metadata()?.dev();
        let mut command = Command::new("fuse-overlayfs");
        command.args(["-f", "-o", &options]).arg(&path);
        let mut server = command.spawn().map_err(|error| format!("{command:?}: {error}"))?;
        while path.metadata()?.dev() == beneath {
            if let Some(status) = server.try_wait()? {
                return Err(format!("{command:?}: {status}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(Self { path, server: Some(server) })
    }

    fn unmount(&mut self) -> Result<()> {
        succeed(Command::new("umount").arg(&self.path))?;
        self.server.as_mut().map(Child::wait).transpose()?;
        Ok(())
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            eprintln!("warning: {error}");
        }
    }
}

/// Makes an overlay's directories in `dir`, and returns its mount point and options.
fn prepare(dir: &Path, lower: &Path) -> Result<(PathBuf, String)> {
    for name in ["upper", "work", "merged"] {
        fs::create_dir_all(dir.join(name))?;
    }
    let options =
        format!("lowerdir={},upperdir={1}/upper,workdir={1}/work", lower.display(), dir.display());
    Ok((dir.join("merged"), options))
}
