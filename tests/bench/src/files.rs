//! The workload: a directory of 4 KB files, whose content changes with every round.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};

use crate::Result;

const SIZE: usize = 4096;

pub struct Files {
    pub dir: PathBuf,
    pub paths: Vec<PathBuf>,
    edition: Cell<u64>,
}

impl Files {
    pub fn create(dir: PathBuf, count: usize) -> Result<Self> {
        fs::create_dir_all(&dir)?;
        let paths = (0..count).map(|index| dir.join(name(index))).collect();
        let files = Self::existing(dir, paths);
        write_all(&files.paths, &content(0))?;
        Ok(files)
    }

    /// Files that are under `dir` already, with any content.
    pub fn existing(dir: PathBuf, paths: Vec<PathBuf>) -> Self {
        Self { dir, paths, edition: Cell::new(0) }
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        (0..self.paths.len()).map(name)
    }

    pub fn count(&self) -> u32 {
        self.paths.len() as u32
    }

    /// Content that these files have not had yet, so that no commit is a no-op.
    pub fn next_content(&self) -> String {
        self.edition.set(self.edition.get() + 1);
        content(self.edition.get())
    }

    /// Fails unless every file holds `content`: work that was not done must not count as fast.
    pub fn verify(&self, content: &str) -> Result<()> {
        for path in &self.paths {
            if fs::read(path)? != content.as_bytes() {
                return Err(format!("{} has the wrong content", path.display()).into());
            }
        }
        Ok(())
    }

    /// Fails unless `copy`, a copy of their directory, has the same content for these files.
    pub fn verify_twins(&self, copy: &Path) -> Result<()> {
        for path in &self.paths {
            let twin = copy.join(path.strip_prefix(&self.dir)?);
            let content =
                fs::read(&twin).map_err(|error| format!("{}: {error}", twin.display()))?;
            if content != fs::read(path)? {
                return Err(format!("{} has the wrong content", twin.display()).into());
            }
        }
        Ok(())
    }
}

/// The edit of every workload: open, truncate, write, close.
pub fn write_all(paths: impl IntoIterator<Item: AsRef<Path>>, content: &str) -> Result<()> {
    Ok(paths.into_iter().try_for_each(|path| fs::write(path, content))?)
}

fn name(index: usize) -> String {
    format!("file-{index:07}")
}

fn content(edition: u64) -> String {
    format!("{edition:063}\n").repeat(SIZE / 64)
}
