//! The `branchfs` command, a peer whose daemon serves branches of a directory through FUSE.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::Result;
use crate::children::succeed;
use crate::figure::median_time;
use crate::files::Files;
use crate::site::{NAME, Site, stopwatch};
use crate::tree::Tree;

/// How long the daemon sleeps whenever it finds no client waiting.
const POLL: Duration = Duration::from_millis(100);

pub const NOTE: &str = "`branchfs create` is timed with its daemon running and the base mounted. It \
    flushes nothing, and its branches end with the daemon. The daemon looks for a request every \
    100 ms, which is most of its time; the requests are spread evenly over that period.";

/// The median of `samples` branches, each of which must show `unchanged` as the base has them.
pub fn create(site: &Site, tree: &Tree, unchanged: &Files, samples: u32) -> Result<Duration> {
    let mount = Mount::new(site, tree.base())?;
    // Straight after another request, each would wait for the whole period.
    let delays = (0..samples).map(|sample| POLL * (2 * sample + 1) / (2 * samples));
    let times = delays.map(|delay| mount.branch(unchanged, delay)).collect::<Result<Vec<_>>>()?;
    drop(mount);
    // The daemon ends with its last mount.
    tree.await_upkeep()?;
    Ok(median_time(&times))
}

struct Mount<'a> {
    site: &'a Site<'a>,
    point: PathBuf,
}

impl<'a> Mount<'a> {
    fn new(site: &'a Site, base: &Path) -> Result<Self> {
        let point = site.path("branchfs");
        succeed(command(site, &["mount"]).arg("--base").arg(base).arg(&point))?;
        Ok(Self { site, point })
    }

    fn branch(&self, unchanged: &Files, delay: Duration) -> Result<Duration> {
        self.site.settle()?;
        // The daemon starts a period when it has answered.
        succeed(&mut command(self.site, &["list"]))?;
        std::thread::sleep(delay);
        let time = stopwatch(|| succeed(command(self.site, &["create", NAME]).arg(&self.point)))?;
        unchanged.verify_twins(&self.point.join(format!("@{NAME}")))?;
        succeed(command(self.site, &["abort"]).arg(&self.point))?;
        Ok(time)
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if let Err(error) = succeed(command(self.site, &["unmount"]).arg(&self.point)) {
            eprintln!("warning: {error}");
        }
    }
}

fn command(site: &Site, args: &[&str]) -> Command {
    let mut command = site.branchfs();
    command.args(args).arg("--storage").arg(site.path("branchfs-storage"));
    command
}
