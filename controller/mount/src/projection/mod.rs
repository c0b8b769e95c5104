//! Filling the lower directory from a provider.
//!
//! A placeholder has a [`Mark`], which holds its provider's id and so goes wherever it is renamed. What
//! has been filled keeps that mark until it is durable ([`pending`]), and nothing may change it before.
//! So whatever a crash leaves with the mark can be filled again, and whatever is without it is whole.

mod directory;
mod file;
mod pending;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use forkfs::FileState;
use forkfs::mount::{MARK, Mark, STORE_NAME, others_can_write};
use rustix::fs::{self, OFlags, XattrFlags};
use rustix::io::Errno;

use self::pending::Pending;
use crate::error::unless;
use crate::lower::{Inode, Lower, Place, Stat};
use crate::provider::{Change, Item, Provider};
use crate::sys::OWN_IDS;
use crate::turns::Turns;

pub struct Projection {
    pub lower: Arc<Lower>,
    provider: OnceLock<Box<dyn Provider>>,
    /// What the provider calls the lower directory itself.
    root_id: OnceLock<Vec<u8>>,
    filling: Turns<Inode>,
    pending: Arc<Pending>,
}

fn state_by(mark: &Mark, stat: &Stat) -> FileState {
    mark.state(stat.is_dir(), stat.size(), stat.mtime().into())
}

impl Projection {
    pub fn new(lower: Arc<Lower>, durable: bool) -> io::Result<Self> {
        let pending = Pending::start(Arc::clone(&lower), durable)?;
        let (provider, root_id, filling) = Default::default();
        Ok(Self { lower, provider, root_id, filling, pending })
    }

    /// False if it has one already.
    pub fn set_provider(&self, provider: Box<dyn Provider>, root_id: Vec<u8>) -> bool {
        self.root_id.set(root_id).is_ok() && self.provider.set(provider).is_ok()
    }

    pub fn mark_of(&self, place: &Place) -> io::Result<Option<Mark>> {
        let absent = &[Errno::NODATA, Errno::OPNOTSUPP];
        // Listing attributes needs no permission, and reading one does.
        let is_listed =
            |names: Vec<u8>| names.split(|&byte| byte == 0).any(|it| it == MARK.as_bytes());
        let value = match unless(&[Errno::ACCESS], unless(absent, place.xattr(MARK)))? {
            Some(value) => value,
            None if !place.xattr_names().is_ok_and(is_listed) => None,
            None => unless(absent, self.lower.with_rights(place, || place.xattr(MARK)))?,
        };
        let decode = |value: Vec<u8>| {
            Mark::decode(&value).ok_or_else(|| failure(&place.path, "its mark is damaged"))
        };
        value.map(decode).transpose()
    }

    /// Its mark, if it has yet to be filled.
    fn unfilled(&self, place: &Place) -> io::Result<Option<Mark>> {
        // In this order: it stops being pending only after its mark has changed.
        if !place.stat.is_dir() && !place.stat.is_file() || self.pending.has(place) {
            return Ok(None);
        }
        let is_unfilled = |mark: &Mark| state_by(mark, &place.stat) == FileState::Placeholder;
        match self.mark_of(place).map(|mark| mark.filter(is_unfilled)) {
            Ok(None) => Ok(None),
            Ok(Some(mark)) if self.is_genuine(place, &mark)? => Ok(Some(mark)),
            // A mark that anyone could have set must not shut others out of what they have there.
            _ if place.stat.is_dir() && is_markable(place) && has_entries(place) => Ok(None),
            outcome => outcome,
        }
    }

    /// Whether only this mount's owner can have chosen what `mark` asks for. Anyone can mark what they
    /// can write to below, and would get whatever the provider can read.
    fn is_genuine(&self, place: &Place, mark: &Mark) -> io::Result<bool> {
        Ok(!is_markable(place)
            || self.root_id.get() == Some(&mark.id)
                && place.stat.inode() == Stat::of(self.lower.root())?.inode())
    }

    /// Whether `file`, as it was found, had the content `id` or stood for it.
    pub fn has_content(&self, file: &Place, id: &[u8]) -> io::Result<bool> {
        let mark = self.mark_of(file)?;
        Ok(mark.is_some_and(|mark| mark.id == id && state_by(&mark, &file.stat) != FileState::Full))
    }

    /// Gives a placeholder its content or its entries. True if it was one.
    pub fn fill(&self, place: &Place) -> io::Result<bool> {
        if self.unfilled(place)?.is_none() {
            return Ok(false);
        }
        let _turn = self.filling.take(vec![place.stat.inode()]);
        let place = &place.refreshed()?;
        let Some(mark) = self.unfilled(place)? else { return Ok(true) };
        let provider =
            self.provider.get().ok_or_else(|| failure(&place.path, "there is no provider"))?;
        if !self.is_genuine(place, &mark)? {
            return Err(failure(&place.path, "another user can write to it, and so to its mark"));
        }
        let item = Item { id: &mark.id, path: &place.path, size: mark.size };
        let filled = match place.stat.is_dir() {
            true => self.fill_directory(place, &mark, &**provider, item).map(Some),
            false => self.hydrate(place, &mark, &**provider, item),
        };
        match filled.map_err(|cause| passed_on(&place.path, cause))? {
            Some(mtime) => self.pending.add(place, Mark { filled: true, mtime, ..mark })?,
            None => self.unmark(place)?,
        }
        Ok(true)
    }

    /// Fills it, and waits until it is marked so for good. Only then may it change.
    pub fn fill_durably(&self, place: &Place) -> io::Result<()> {
        self.fill(place)?;
        if self.pending.has(place) {
            self.pending.flush()?;
        }
        match self.unfilled(&place.refreshed()?)? {
            Some(_) => Err(failure(&place.path, "it could not be flushed")),
            None => Ok(()),
        }
    }

    /// Makes a file full, before it is written to. One that is to be emptied is not fetched.
    pub fn give_up(&self, file: &Place, empties: bool) -> io::Result<()> {
        if self.mark_of(file)?.is_none() {
            return Ok(());
        } else if !empties {
            return self.fill_durably(file).and_then(|()| self.unmark(file));
        }
        let _turn = self.filling.take(vec![file.stat.inode()]);
        // Its directory's mark too: filling that again would take an empty file for its own leftover.
        self.pending.flush()?;
        if self.unfilled(&file.refreshed()?)?.is_none() {
            return self.unmark(file);
        }
        // With its new size it is full, even if the mark outlasts a crash.
        let emptied = file.open(OFlags::WRONLY | OFlags::TRUNC)?;
        self.unmark(file)?;
        if self.pending.durable { emptied.sync_all() } else { Ok(()) }
    }

    fn unmark(&self, place: &Place) -> io::Result<()> {
        let remove = || unless(&[Errno::NODATA], fs::removexattr(place.link(), MARK));
        self.lower.with_rights(place, remove).map(drop)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.pending.flush()
    }

    /// False once a flush has failed: what had been filled may be a placeholder again, with the same ctime.
    pub fn stays_filled(&self) -> bool {
        !self.pending.has_failed.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Flushes a directory and all that is beneath it.
    pub fn flush_tree(&self, path: &Path) -> io::Result<()> {
        self.pending.sync([&self.lower.find(path)?], usize::MAX)
    }

    /// Only a provider that answers can refuse: with a dead one, all but placeholders still works.
    pub fn permit(&self, change: &Change) -> io::Result<()> {
        match self.provider.get().map(|provider| provider.permit(change)) {
            Some(Ok(false)) => return Err(Errno::PERM.into()),
            Some(Err(cause)) => {
                tracing::warn!(path = ?change.path, "the provider was not asked: {cause}")
            }
            _ => {}
        }
        Ok(())
    }

    pub fn has_listener(&self) -> bool {
        self.provider.get().is_some_and(|provider| provider.listens())
    }

    pub fn notify(&self, change: &Change) {
        if let Some(Err(cause)) = self.provider.get().map(|provider| provider.notify(change)) {
            tracing::warn!(path = ?change.path, "the provider was not told: {cause}");
        }
    }
}

/// Whether another user can set its mark.
fn is_markable(place: &Place) -> bool {
    place.stat.0.stx_uid != OWN_IDS.0 || others_can_write(&place.fd)
}

fn has_entries(dir: &Place) -> bool {
    dir.names().is_ok_and(|names| names.iter().any(|name| name != STORE_NAME))
}

pub fn set_mark(link: &str, mark: &Mark, flags: XattrFlags) -> io::Result<()> {
    Ok(fs::setxattr(link, MARK, &mark.encode(), flags)?)
}

fn failure(path: &Path, cause: impl std::fmt::Display) -> io::Error {
    tracing::warn!(?path, "cannot fill it: {:?}", cause.to_string());
    Errno::IO.into()
}

/// A provider's "no such file" must not read as the placeholder's own.
fn passed_on(path: &Path, cause: io::Error) -> io::Error {
    let general = failure(path, &cause);
    if crate::error::is(&cause, &[Errno::NOSPC, Errno::DQUOT]) { cause } else { general }
}
