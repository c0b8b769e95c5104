//! The store: a directory ([`layout`]), a registry ([`db`]), and the means to work in both.

pub mod claim;
pub mod create;
pub mod db;
pub mod exchange;
mod flush;
pub mod garbage;
pub mod gate;
pub mod layout;
pub mod locate;
pub mod mounted;
mod node;
pub mod normalize;
pub mod operation;
pub mod pack;
pub mod placeholder;
pub mod record;
pub mod resolver;
pub mod service;
pub mod staging;
pub mod trust;
mod watch;
pub mod workers;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::fs::File;

use self::db::Db;
use self::layout::{LOCKS, Layout};
use self::resolver::PathResolver;
use self::service::Service;
use crate::config::Config;
use crate::error::{Busy, BusyReason, Error, Result};
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Observer, Phase};
use crate::sys::dir::{Access, is_mounted_read_only};
use crate::sys::identity::Identity;
use crate::sys::stat::Stat;

/// The oldest notices go beyond this, so that a caller who never takes them does not grow.
const MOST_NOTICES: usize = 100_000;

/// An open store. It belongs to the calling thread; workers see only its [`Layout`].
pub struct Store {
    pub layout: Layout,
    pub db: Db,
    pub config: Config,
    pub service: Service,
    /// The store's own directory, for telling what a rename can reach.
    pub mount: Stat,
    /// See [`record::CommitRecord::home`].
    pub home: Identity,
    /// Says whether the caller has given up waiting for files in use.
    pub cancel: Option<Box<dyn Fn() -> bool + Send>>,
    /// `locks`, open since before the first write.
    sync_fd: File,
    observer: Option<Box<dyn Observer>>,
    notices: RefCell<VecDeque<Notice>>,
    busy: RefCell<Vec<Busy>>,
}

impl Store {
    /// Opens a store that [`create::ensure`] has passed. It does not recover.
    pub fn open(
        layout: Layout,
        service: Service,
        observer: Option<Box<dyn Observer>>,
    ) -> Result<Self> {
        let config = Config::load_beneath(&layout.dir, layout.open_store())?;
        let db = Db::open(&layout)?;
        let sync_fd = create::open_sync_fd(&layout)?;
        let (resolver, key) = (PathResolver::new(&layout), Key::new(LOCKS));
        let identities = resolver.at(&key, |dir, name| {
            let file = dir.open_file(name, Access::Read)?;
            Ok((dir.stat(b"")?, Identity::of(&file, &file.stat()?)?))
        });
        let (mount, home) = identities.map_err(resolver.cannot("look at", &key))?;
        let (cancel, notices, busy) = Default::default();
        Ok(Self {
            layout,
            db,
            config,
            service,
            mount,
            home,
            cancel,
            sync_fd,
            observer,
            notices,
            busy,
        })
    }

    pub fn resolver(&self) -> PathResolver<'_> {
        PathResolver::new(&self.layout)
    }

    pub fn is_read_only(&self) -> bool {
        is_mounted_read_only(&self.layout.dir)
    }

    pub fn progress(&self, phase: Phase, done: usize, total: usize) {
        if let Some(observer) = &self.observer {
            observer.progress(phase, done, total);
        }
    }

    pub fn waiting(&self, busy: Vec<Busy>) {
        if let Some(observer) = &self.observer {
            observer.waiting(&self.with_holders(busy));
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(|cancel| cancel())
    }

    pub fn post(&self, notice: Notice) {
        let mut notices = self.notices.borrow_mut();
        // Recovery tries again at each call, and fails in the same words.
        if notices.back() == Some(&notice) {
            return;
        } else if notices.len() == MOST_NOTICES {
            notices.pop_front();
        }
        notices.push_back(notice);
    }

    pub fn notify(&self, kind: NoticeKind, key: &Key, predicate: impl fmt::Display) {
        self.post(Notice::about(kind, self.layout.path(key), predicate));
    }

    /// For clean-up whose failure does not undo what was done, and which a later call tries again.
    pub fn warn_on_error(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            let path =
                error.problem().and_then(|problem| problem.path()).unwrap_or(&self.layout.dir);
            let message = format!("clean-up is left for later: {error}");
            self.post(Notice { kind: NoticeKind::Leftover, path: path.to_owned(), message });
        }
    }

    pub fn take_notices(&self) -> Vec<Notice> {
        self.notices.take().into()
    }

    /// [`Error::Busy`] has no fields, so its particulars stay here.
    pub fn note_busy(&self, busy: Vec<Busy>) {
        self.busy.replace(busy);
    }

    pub fn refuse(&self, busy: Vec<Busy>) -> Error {
        self.note_busy(self.with_holders(busy));
        Error::Busy
    }

    /// Another process has the whole store for the moment.
    pub fn claimed(&self) -> Error {
        self.refuse(vec![Busy::new(self.layout.dir.clone(), BusyReason::Claimed)])
    }

    pub fn busy(&self) -> Vec<Busy> {
        self.busy.borrow().clone()
    }
}
