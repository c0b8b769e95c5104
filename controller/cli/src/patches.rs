//! The changes of a `diff`, with all but the first few patches in a temporary file. Nothing is printed
//! until the whole diff is known to have worked.

use std::cell::RefCell;
use std::io::{self, Read, Seek, Write};

use forkfs::FileDiff;
use tempfile::SpooledTempFile;

const MOST_IN_MEMORY: usize = 8 << 20;

pub struct Patches {
    /// Each with an empty `patch`.
    pub files: Vec<FileDiff>,
    lengths: Vec<usize>,
    spool: RefCell<SpooledTempFile>,
}

impl Default for Patches {
    fn default() -> Self {
        let spool = RefCell::new(SpooledTempFile::new(MOST_IN_MEMORY));
        Self { files: Vec::new(), lengths: Vec::new(), spool }
    }
}

impl Patches {
    pub fn add(&mut self, mut diff: FileDiff, with_patch: bool) -> io::Result<()> {
        let patch = std::mem::take(&mut diff.patch);
        let patch = if with_patch { &patch[..] } else { &[] };
        self.spool.get_mut().write_all(patch).map_err(|cause| {
            let dir = std::env::temp_dir();
            let message = format!("cannot keep the patch in {} (TMPDIR): {cause}", dir.display());
            io::Error::new(cause.kind(), message)
        })?;
        self.lengths.push(patch.len());
        self.files.push(diff);
        Ok(())
    }

    pub fn each(&self, mut show: impl FnMut(&FileDiff, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let (mut spool, mut patch) = (self.spool.borrow_mut(), Vec::new());
        spool.rewind()?;
        self.files.iter().zip(&self.lengths).try_for_each(|(diff, &length)| {
            patch.resize(length, 0);
            spool.read_exact(&mut patch)?;
            show(diff, &patch)
        })
    }
}
