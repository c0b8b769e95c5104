//! The workload of the rows on trees: one copy of the source tree for each step of the scale.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{WaitOptions, getpid, set_child_subreaper, wait};

use crate::Result;
use crate::figure::grouped;
use crate::files::Files;
use crate::site::{NAME, Site, succeed};

pub struct Tree<'a> {
    site: &'a Site<'a>,
    /// The base, with every regular file in it.
    pub files: Files,
}

impl<'a> Tree<'a> {
    pub fn create(site: &'a Site) -> Result<Self> {
        // The command's detached processes become our children, so that we can wait for them.
        set_child_subreaper(Some(getpid()))?;
        let base = site.path("base");
        std::fs::create_dir(&base)?;
        for copy in 0..site.scaled(1) {
            let target = base.join(format!("copy-{copy}"));
            succeed(Command::new("cp").arg("-aH").arg(site.source()?).arg(target))?;
        }
        let found = succeed(Command::new("find").arg(&base).args(["-type", "f", "-print0"]))?;
        let mut paths: Vec<_> = found.split_terminator('\0').map(PathBuf::from).collect();
        paths.sort();
        Ok(Self { site, files: Files::existing(base, paths) })
    }

    pub fn base(&self) -> &Path {
        &self.files.dir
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

    pub fn fork(&self) -> Result<PathBuf> {
        Ok(self.forkfs(&["fork", ".", NAME])?.trim_end().into())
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
        for path in &self.sample(100).paths {
            let twin = copy.join(path.strip_prefix(self.base())?);
            if std::fs::read(&twin)? != std::fs::read(path)? {
                return Err(format!("{} has the wrong content", twin.display()).into());
            }
        }
        Ok(())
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
        loop {
            match wait(WaitOptions::empty()) {
                Ok(_) | Err(Errno::INTR) => (),
                Err(Errno::CHILD) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }

    pub fn discard(&self) -> Result<()> {
        self.forkfs(&["discard", NAME])?;
        self.await_upkeep()
    }
}
