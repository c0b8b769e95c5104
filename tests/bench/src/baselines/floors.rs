//! The least that a durable replacement can cost: no journal, no claim, no versions.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use rustix::fs::syncfs;

use super::exchange;
use crate::Result;
use crate::files::{Files, write_all};
use crate::site::Site;

/// For each file: write a temporary file, fsync, rename, fsync the directory. Time for one file.
pub fn replace(site: &Site, files: &Files) -> Result<Duration> {
    let content = files.next_content();
    let dir = File::open(&files.dir)?;
    let temporary = files.dir.join("temporary");
    let time = site.time(|| {
        for path in &files.paths {
            let mut file = File::create(&temporary)?;
            file.write_all(content.as_bytes())?;
            file.sync_all()?;
            fs::rename(&temporary, path)?;
            dir.sync_all()?;
        }
        Ok(())
    })?;
    files.verify(&content)?;
    Ok(time / files.count())
}

/// Write all temporary files, syncfs, exchange all, syncfs. Time for all files.
pub fn batch(site: &Site, files: &Files) -> Result<Duration> {
    let content = files.next_content();
    let dir = File::open(&files.dir)?;
    let temporaries: Vec<_> =
        files.paths.iter().map(|path| path.with_added_extension("new")).collect();
    let time = site.time(|| {
        write_all(&temporaries, &content)?;
        syncfs(&dir)?;
        for (temporary, path) in temporaries.iter().zip(&files.paths) {
            exchange(temporary, path)?;
        }
        Ok(syncfs(&dir)?)
    })?;
    temporaries.iter().try_for_each(fs::remove_file)?;
    files.verify(&content)?;
    Ok(time)
}
