//! Hydrating a file. That is done in place, so that it keeps its inode number and its links.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use forkfs::mount::Mark;
use rustix::fs::{self, FallocateFlags, OFlags, SeekFrom};
use rustix::io::Errno;

use super::Projection;
use crate::error::unless;
use crate::lower::{Place, Stat, only_mtime};
use crate::provider::{Item, Provider};
use crate::sys;

impl Projection {
    /// Returns its mtime. `None` if someone has written to it in the lower directory, and it is theirs.
    pub(super) fn hydrate(
        &self,
        place: &Place,
        mark: &Mark,
        provider: &dyn Provider,
        item: Item,
    ) -> io::Result<Option<i64>> {
        let file = self.claim(place)?;
        let stat = Stat::of(&file)?;
        let has_data = unless(&[Errno::NXIO], fs::seek(&file, SeekFrom::Data(0)))?.is_some();
        if stat.size() != mark.size || has_data && !is_part_of_content(&file, provider, item)? {
            return Ok(None);
        }
        let mtime = if has_data { mark.mtime } else { stat.mtime() };
        let fetched = fetch(provider, item, |offset, bytes| file.write_all_at(bytes, offset));
        if fetched.is_err() && !has_data && mark.size > 0 {
            // What a failing provider gave may be wrong, and would then pass for someone's write.
            fs::fallocate(
                &file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                0,
                mark.size,
            )?;
        }
        fs::futimens(&file, &only_mtime(mtime))?;
        fetched.map(|()| Some(mtime))
    }

    /// Opens it, and keeps those who open it in the lower directory waiting.
    fn claim(&self, place: &Place) -> io::Result<File> {
        let open = |access| self.lower.with_rights(place, || place.open(access));
        let file = open(OFlags::RDWR)?;
        if sys::lease(&file, true) {
            return Ok(file);
        }
        drop(file);
        if !sys::lease(&open(OFlags::RDONLY)?, false) {
            return Err(io::Error::other("it is open for writing in the lower directory"));
        }
        open(OFlags::RDWR)
    }
}

/// Whether each byte of `file` is zero or the content's, as after a hydration that was cut short.
fn is_part_of_content(file: &File, provider: &dyn Provider, item: Item) -> io::Result<bool> {
    let (mut fits, mut found) = (true, vec![0; 64 << 10]);
    fetch(provider, item, |mut offset, bytes| {
        for piece in bytes.chunks(found.len()) {
            file.read_exact_at(&mut found[..piece.len()], offset)?;
            fits &= found.iter().zip(piece).all(|(found, wanted)| *found == 0 || found == wanted);
            offset += piece.len() as u64;
        }
        Ok(())
    })?;
    Ok(fits)
}

/// Passes the content to `take` in pieces, with their offsets. It must have the size that was listed.
fn fetch(
    provider: &dyn Provider,
    item: Item,
    take: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut sink = Sink { take, size: item.size, offset: 0, failure: None };
    let given = provider.read(item, &mut sink);
    sink.failure.map_or(given, Err)?;
    if sink.offset < item.size {
        return Err(io::Error::other(format!(
            "the provider gave {} of {} bytes",
            sink.offset, item.size
        )));
    }
    Ok(())
}

struct Sink<F> {
    take: F,
    size: u64,
    offset: u64,
    /// A provider may swallow it.
    failure: Option<io::Error>,
}

impl<F: FnMut(u64, &[u8]) -> io::Result<()>> Write for Sink<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = match bytes.len() as u64 <= self.size - self.offset {
            true => (self.take)(self.offset, bytes),
            false => {
                Err(io::Error::other(format!("the provider gave more than {} bytes", self.size)))
            }
        };
        if let Err(cause) = taken {
            return Err(self.failure.insert(cause).kind().into());
        }
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
