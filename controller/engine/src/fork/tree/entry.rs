//! Copying one entry of a tree: a file, a database with its companions, a symlink or a FIFO.

use std::collections::HashMap;

use super::TreePath;
use super::copy::{Copied, with_exclude_hint};
use crate::database;
use crate::error::Result;
use crate::fault::Step;
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::fork::copy::twin;
use crate::globs::Globs;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind};
use crate::store::record::{Method, Origin};
use crate::store::workers::{Open, Worker};
use crate::sys::dir::{Access, Dir};
use crate::sys::stat::{NANOS, Nanos, Stat};
use crate::sys::{Errno, stat};

/// A file that was written to this recently may have pages that are still mapped for writing.
const MAYBE_DIRTY: Nanos = 120 * NANOS;

/// What a copy is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Product {
    Fork,
    /// It will be reused for as long as the stamps of its sources stay.
    Layer,
    /// Its sources are the directories of an overlay, whose marks it must not have.
    Filling,
}

pub struct Job<'a> {
    /// Where the source has a path.
    pub source: &'a (dyn Fn(&TreePath) -> Key + Sync),
    pub draft: &'a Key,
    pub product: Product,
    pub method: Option<Method>,
    pub share: Globs,
    /// What the template's shared files held when it was made.
    pub known: HashMap<TreePath, ObservedFile>,
    /// Paths with several links to one inode. Each is linked to the first, which is copied.
    pub linked: HashMap<TreePath, Vec<TreePath>>,
}

impl Job<'_> {
    pub fn copy_entry(
        &self,
        worker: &Worker,
        path: &TreePath,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        match Kind::of(stat) {
            Kind::File => self.copy_file(worker, path, stat, part).map_err(with_exclude_hint),
            Kind::Special | Kind::Directory => Ok(()),
            // It may have gone, or become something else, since it was listed.
            Kind::Symlink | Kind::Fifo => match self.copy_node(worker, path, stat, part) {
                Err(error)
                    if error.has_errno(&[Errno::NOENT, Errno::INVAL])
                        && !worker.exists(&self.draft.down(path))? =>
                {
                    Ok(())
                }
                outcome => outcome,
            },
        }
    }

    fn copy_node(
        &self,
        worker: &Worker,
        path: &TreePath,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        let (source, draft) = ((self.source)(path), self.draft.down(path));
        let mut ancestor = worker.look_node(&source, stat)?;
        let made = worker.make_node(&draft, &source, &ancestor.state)?;
        ancestor.state = State { meta: ancestor.state.meta, ..made };
        let origin = worker.at(&draft, |dir, name| {
            dir.set_times(name, stat.mtime, stat.atime)?;
            Origin::made(Method::Copy, ancestor, made.meta, &dir.open_file(name, Access::Path)?)
        });
        part.add(path, origin.map_err(worker.cannot("fork", &source))?, false)
    }

    fn copy_file(
        &self,
        worker: &Worker,
        path: &TreePath,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        let source = (self.source)(path);
        if let Some(owner) = database::database_of(path)
            && database::is_database(worker, &(self.source)(&owner)).unwrap_or(false)
        {
            return Ok(());
        }
        let Some(open) = worker.open_listed(&source, stat)? else { return Ok(()) };
        // Once they are written out, the next write through a mapping stamps the file.
        if self.product == Product::Layer && open.stat.mtime > stat::now() - MAYBE_DIRTY {
            open.file.start_writeback().map_err(worker.cannot("flush", &source))?;
        }
        let is_database = database::has_magic(&open).map_err(worker.cannot("read", &source))?;
        if self.share.covers(path, false)
            && (!is_database || database::written_logs(worker, &source)?.is_empty())
            && self.share_file(worker, path, &open, part)?
        {
            return Ok(());
        }
        if is_database {
            return self.copy_database(worker, path, part);
        }
        let (origin, notice) = self.twin(worker, path, open)?;
        part.notices.extend(notice);
        self.link_and_add(worker, path, origin, part)
    }

    /// Copies the files of a database as they are, so that git and the fork's users see no difference.
    fn copy_database(&self, worker: &Worker, path: &TreePath, part: &mut Copied) -> Result<()> {
        let (source, draft) = ((self.source)(path), self.draft.down(path));
        let copy_members = || {
            let mut copies = Vec::new();
            for member in [path.clone()].into_iter().chain(database::companions_of(path)) {
                if let Some(open) = worker.open(&(self.source)(&member))? {
                    copies.push((self.twin(worker, &member, open)?, member));
                }
            }
            Ok(copies)
        };
        let copy = database::copy_consistently(worker, &source, &draft, copy_members)?;
        let logs = database::written_logs(worker, &draft)?;
        // A layer keeps its files, so they can say later what the database held.
        let needs_note = self.product == Product::Fork && !logs.is_empty();
        let content = match needs_note.then(|| database::look(worker, &draft)).transpose() {
            // A log of another database is copied as any file is, and refused only in a commit.
            Err(error) if database::is_wrong_log(&error) => None,
            looked => looked?.flatten(),
        };
        for ((mut origin, notice), member) in copy.outcome {
            // A log that grew while it was copied is as good as any.
            part.notices.extend(notice.filter(|_| member == *path));
            if let Some(content) =
                content.as_ref().filter(|_| logs.contains(&self.draft.down(&member)))
            {
                origin.note_content(&content.state);
            }
            self.link_and_add(worker, &member, origin, part)?;
        }
        if !copy.is_consistent {
            let predicate =
                "is a database that its writer keeps locked, so its copy may be inconsistent";
            part.notices.push(Notice::about(NoticeKind::Unstable, worker.path(&source), predicate));
        }
        Ok(())
    }

    fn twin(
        &self,
        worker: &Worker,
        path: &TreePath,
        open: Open,
    ) -> Result<(Origin, Option<Notice>)> {
        twin(worker, &(self.source)(path), open, &self.draft.down(path), self.method, |_, _| {
            Ok(None)
        })
    }

    fn link_and_add(
        &self,
        worker: &Worker,
        path: &TreePath,
        mut origin: Origin,
        part: &mut Copied,
    ) -> Result<()> {
        let draft = self.draft.down(path);
        let others = self.linked.get(path).map_or(&[][..], Vec::as_slice);
        for other in others {
            let link = self.draft.down(other);
            worker.between(&draft, &link, Dir::link).map_err(worker.cannot("make", &link))?;
        }
        if !others.is_empty() {
            origin.stamp = worker.stat(&draft)?.as_ref().map(StatSignature::of).unwrap_or_default();
        }
        others.iter().try_for_each(|other| part.add(other, origin.clone(), false))?;
        part.add(path, origin, false)
    }

    /// False if the link failed, and a copy must do.
    fn share_file(
        &self,
        worker: &Worker,
        path: &TreePath,
        Open { file, stat }: &Open,
        part: &mut Copied,
    ) -> Result<bool> {
        let source = (self.source)(path);
        let failed = worker.cannot("share", &source);
        Step::ForkCopy.pass().map_err(&failed)?;
        if self.linked.contains_key(path)
            || Meta::freeze(file, stat).is_err()
            || worker.between(&source, &self.draft.down(path), Dir::link).is_err()
        {
            return Ok(false);
        }
        let stat = file.stat().map_err(&failed)?;
        let meta = Meta::of(file, &stat).map_err(&failed)?;
        let state = match self.known.get(path).filter(|seen| seen.stamp.matches_link(&stat)) {
            Some(seen) => State { meta: meta.clone(), ..seen.state },
            None => State::of(file, &stat).map_err(&failed)?,
        };
        let origin = Origin::made(
            Method::Copy,
            ObservedFile { stamp: StatSignature::of(&stat), state },
            meta,
            file,
        )
        .map_err(&failed)?;
        part.add(path, origin, true).map(|()| true)
    }
}
