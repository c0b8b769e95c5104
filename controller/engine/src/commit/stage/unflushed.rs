//! Flushing staged files where `syncfs` won't do.

use crate::error::Result;
use crate::key::Key;
use crate::store::layout::BATCH_SIZE;
use crate::store::resolver::PathResolver;
use crate::sys::fd::{Fd, sync_filesystem};
use crate::sys::process;

/// More files than this are first written out together.
const FEW: usize = 24;

/// New files that are flushed through the descriptors that wrote them. A write error is kept with the
/// inode, which the kernel may forget once the file is closed.
pub struct Unflushed<'a> {
    resolver: &'a PathResolver<'a>,
    files: Vec<(Key, Fd)>,
}

impl<'a> Unflushed<'a> {
    pub fn new(resolver: &'a PathResolver<'a>) -> Self {
        Self { resolver, files: Vec::new() }
    }

    pub fn add(&mut self, key: Key, file: Fd) -> Result<()> {
        self.files.push((key, file));
        let is_full = self.files.len() >= BATCH_SIZE.min(process::descriptor_limit() / 4);
        if is_full { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        // Its result can't be trusted here, but it starts all the writes at once, so each flush is short.
        if let Some((key, file)) = self.files.get(FEW) {
            sync_filesystem(file).map_err(self.resolver.cannot("flush", key))?;
        }
        let flush =
            |(key, file): (Key, Fd)| file.sync_all().map_err(self.resolver.cannot("flush", &key));
        self.files.drain(..).try_for_each(flush)
    }
}
