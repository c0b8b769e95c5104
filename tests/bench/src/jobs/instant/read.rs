//! Working in a lazy fork, against working in plain overlays of the same tree.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::Project;
use crate::Result;
use crate::baselines::overlays::Overlay;
use crate::figure::Figure;
use crate::site::{Site, timed};
use crate::tree::Tree;

/// The parts of Linux that `grep` reads. In a tree without them it reads everything.
const SEARCHED: [&str; 3] = ["fs", "net", "kernel"];

pub(super) fn run(project: &Project) -> Result<Vec<Figure>> {
    let Project { site, tree, .. } = project;
    let (fork, _) = project.fork_template()?;
    let overlays = [Overlay::kernel(site, tree.base())?, Overlay::fuse(site, tree.base())?];
    let views = [&*fork, &overlays[0].path, &overlays[1].path];
    let mut figures = Vec::new();
    for (name, reader) in [("`find` with stat", find(tree)), ("`grep -r`", grep(tree))] {
        let [ours, kernel, fuse] = reader.compare(site, tree.base(), views)?;
        let work = format!("{name} in a lazy fork, {}", tree.label());
        figures.push(Figure::ratio((&work, &ours), ("overlayfs", &kernel), 1.1));
        figures.push(Figure::ratio((&work, &ours), ("fuse-overlayfs", &fuse), 0.4));
    }
    drop(overlays);
    tree.discard()?;
    figures[0].note = Some(
        "`find` stats the whole tree, and `grep` reads `fs`, `net` and `kernel`. Both overlays are \
         mounted on the base with their default options, and every side is read once beforehand."
            .to_owned(),
    );
    Ok(figures)
}

pub fn find(tree: &Tree) -> Reader {
    let mut args: Vec<_> = tree.tops().collect();
    args.extend(["-size", "+100k", "-type", "f"].map(PathBuf::from));
    Reader { program: "find", args, statuses: &[0] }
}

pub fn grep(tree: &Tree) -> Reader {
    let parts = tree.tops().flat_map(|top| SEARCHED.map(|part| top.join(part)));
    let mut dirs: Vec<_> = parts.filter(|part| tree.base().join(part).is_dir()).collect();
    if dirs.is_empty() {
        dirs.extend(tree.tops());
    }
    let args = ["-r", "--count", "copy_file_range"].map(PathBuf::from).into_iter().chain(dirs);
    // Its status is 1 if nothing matches.
    Reader { program: "grep", args: args.collect(), statuses: &[0, 1] }
}

/// A command that must print the same lines in every view of the tree.
pub struct Reader {
    program: &'static str,
    args: Vec<PathBuf>,
    statuses: &'static [i32],
}

impl Reader {
    pub fn compare(
        &self,
        site: &Site,
        base: &Path,
        views: [&Path; 3],
    ) -> Result<[Vec<Duration>; 3]> {
        let (expected, _) = self.run(base)?;
        let side = |view: &Path| -> Result<Duration> {
            site.settle()?;
            let (lines, time) = self.run(view)?;
            if lines != expected {
                return Err(format!("{} differs in {}", self.program, view.display()).into());
            }
            Ok(time)
        };
        views.iter().try_for_each(|view| side(view).map(drop))?;
        let [mut ours, mut kernel, mut fuse] = views.map(|view| move || side(view));
        site.interleave(if site.is_enlarged() { 3 } else { 9 }, [&mut ours, &mut kernel, &mut fuse])
    }

    /// What it printed, sorted: the order of a directory's entries differs between views.
    fn run(&self, view: &Path) -> Result<(Vec<String>, Duration)> {
        let mut command = Command::new(self.program);
        command.args(&self.args).current_dir(view).env("LC_ALL", "C");
        let (output, time) = timed(|| Ok(command.output()?))?;
        if !output.status.code().is_some_and(|code| self.statuses.contains(&code)) {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(format!("{command:?}: {}\n{said}", output.status).into());
        }
        let printed = String::from_utf8_lossy(&output.stdout);
        let mut lines: Vec<_> = printed.lines().map(str::to_owned).collect();
        lines.sort();
        Ok((lines, time))
    }
}
