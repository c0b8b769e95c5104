//! The workload of the rows on trees: one copy of the source tree for each step of the scale.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::Result;
use crate::children;
use crate::children::succeed;
use crate::figure::grouped;
use crate::files::Files;
use crate::method::Method;
use crate::site::{NAME, Site, timed};
use crate::volume::Filesystem;

pub struct Tree<'a> {
    site: &'a Site<'a>,
    /// The base, with every regular file in it.
    pub files: Files,
}

impl<'a> Tree<'a> {
    pub fn create(site: &'a Site) -> Result<Self> {
        let base = site.path("base");
        std::fs::create_dir(&base)?;
        Self::fill(site, base)
    }

    /// As [`Self::create`], but on btrfs the base is a subvolume.
    pub fn create_as_subvolume(site: &'a Site) -> Result<Self> {
        if site.filesystem != Filesystem::Btrfs {
            return Self::create(site);
        }
        let base = site.path("base");
        succeed(Command::new("btrfs").args(["subvolume", "create"]).arg(&base))?;
        Self::fill(site, base)
    }

    fn fill(site: &'a Site, base: PathBuf) -> Result<Self> {
        children::adopt_orphans()?;
        for top in tops(site) {
            succeed(Command::new("cp").arg("-aH").arg(site.source()?).arg(base.join(top)))?;
        }
        let found = succeed(Command::new("find").arg(&base).args(["-type", "f", "-print0"]))?;
        let mut paths: Vec<_> = found.split_terminator('\0').map(PathBuf::from).collect();
        paths.sort();
        Ok(Self { site, files: Files::existing(base, paths) })
    }

    pub fn base(&self) -> &Path {
        &self.files.dir
    }

    /// The names of the source's copies in the base: all of it but the store and the repository.
    pub fn tops(&self) -> impl Iterator<Item = PathBuf> {
        tops(self.site)
    }

    /// As in "a tree of 78,597 files".
    pub fn label(&self) -> String {
        format!("a tree of {} files", grouped(self.files.paths.len()))
    }

    /// `count` files spread evenly over the base, or all of a smaller tree.
    pub fn sample(&self, count: usize) -> Files {
        let all = &self.files.paths;
        let count = count.min(all.len());
        let paths = (0..count).map(|index| all[index * all.len() / count].clone());
        Files::existing(self.base().to_owned(), paths.collect())
    }

    pub fn forkfs(&self, args: &[&str]) -> Result<String> {
        succeed(&mut self.site.forkfs(&self.files, args))
    }

    /// Makes the fork [`NAME`], with a copy or a reflink of every file.
    pub fn fork(&self) -> Result<PathBuf> {
        Ok(self.fork_by(self.site.filesystem.copying(), &[NAME])?.0)
    }

    /// Makes a fork with a name and flags from `args`, and returns its path and the command's time.
    pub fn fork_by(&self, method: Method, args: &[&str]) -> Result<(PathBuf, Duration)> {
        let args = [&["fork", "."], args, &["--method", method.name(), "--json"]].concat();
        let (printed, time) = timed(|| self.forkfs(&args))?;
        Ok((method.verified_path(&printed)?, time))
    }

    /// Gives the fork's twins of `files` new content, and returns it.
    pub fn edit(&self, fork: &Path, files: &Files) -> Result<String> {
        let content = files.next_content();
        for path in &files.paths {
            std::fs::write(fork.join(path.strip_prefix(self.base())?), &content)?;
        }
        Ok(content)
    }

    /// Compares a sample of `copy` with the base: work that was not done must not count as fast.
    pub fn verify_copy(&self, copy: &Path) -> Result<()> {
        self.sample(100).verify_twins(copy)
    }

    /// Times one `find` that stats everything in the base and in the fork, with a warm cache.
    pub fn walk(&self, fork: &Path) -> Result<Duration> {
        let mut find = Command::new("find");
        find.args([self.base(), fork])
            .args(["-name", ".forkfs", "-prune", "-o", "-size", "+1000G"]);
        succeed(&mut find)?;
        self.site.time(|| succeed(&mut find))
    }

    /// Waits for what the command left running, so that it slows no other side.
    pub fn await_upkeep(&self) -> Result<()> {
        children::await_all()
    }

    pub fn discard(&self) -> Result<()> {
        self.forkfs(&["discard", NAME])?;
        self.await_upkeep()
    }
}

fn tops(site: &Site) -> impl Iterator<Item = PathBuf> {
    (0..site.scaled(1)).map(|copy| format!("copy-{copy}").into())
}
