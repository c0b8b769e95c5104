//! Answering upcalls with the hooks.
//!
//! The module makes each change itself, with its caller's rights. So where a hook would make one, it
//! lets the module go on, and waits to hear how that ended.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use forkfs_proto::module::{self, Reply, Request};
use rustix::io::Errno;

use super::Controller;
use super::claim::is_hidden;
use crate::error::{is, unless};
use crate::hooks::versions::Renamer;
use crate::hooks::{Reach, Writing};
use crate::lower::{Name, Place};
use crate::provider::{Change, Event};
use crate::sys::{Command, command_module};

/// What becomes of a path while an upcall is on its way.
const GONE: &[Errno] = &[Errno::NOENT, Errno::NOTDIR, Errno::LOOP, Errno::AGAIN];

pub struct Upcall {
    request: Request,
    paths: [PathBuf; 2],
}

/// A change that the module was told to go on with.
pub enum Begun {
    Writing(Box<Writing>),
    /// Its hook waits for the errno.
    Naming(mpsc::Sender<u32>),
}

impl Upcall {
    pub fn new(request: Request, paths: [&[u8]; 2]) -> Self {
        Self { request, paths: paths.map(|path| OsStr::from_bytes(path).into()) }
    }

    /// `ESTALE`, on which the module asks again, unless `found` has the name that it meant.
    fn check(&self, index: usize, found: Option<&Place>) -> io::Result<()> {
        let ino = found.map_or(0, |place| place.stat.inode().1);
        if ino == self.request.names[index].ino { Ok(()) } else { Err(Errno::STALE.into()) }
    }

    fn reach(&self) -> Reach {
        if self.request.has(module::IDLE) { Reach::Guarded } else { Reach::Open }
    }
}

impl Controller {
    pub(super) fn serve(&self, upcall: &Upcall) {
        if let Err(cause) = self.answer(upcall) {
            self.refuse(upcall.request.id, &cause);
        }
    }

    pub(super) fn refuse(&self, id: u64, cause: &io::Error) {
        // The module keeps these for a controller that does not answer.
        let code = Errno::from_io_error(cause)
            .filter(|it| ![Errno::NOTCONN, Errno::TIMEDOUT].contains(it));
        let error = code.unwrap_or(Errno::IO).raw_os_error().cast_unsigned();
        self.reply(Reply { id, error, ..Reply::default() }, &[]);
    }

    /// False if the caller did not get it: it was killed, say.
    fn reply(&self, reply: Reply, names: &[u8]) -> bool {
        let sent = command_module(&self.device, Command::Reply(reply, names));
        if let Some(cause) = sent.as_ref().err().filter(|it| !is(it, &[Errno::NOENT])) {
            tracing::warn!("the module refused a reply: {cause}");
        }
        sent.is_ok()
    }

    fn answer(&self, upcall: &Upcall) -> io::Result<()> {
        let (Upcall { request, paths }, hooks) = (upcall, &self.hooks);
        let mut reply = Reply { id: request.id, ..Reply::default() };
        let mut names = Vec::new();
        let version;
        match request.op {
            module::OP_FILL if request.has(module::DURABLY) => hooks.share(&self.place(upcall)?)?,
            module::OP_FILL => _ = hooks.projection.fill(&self.place(upcall)?)?,
            module::OP_LIMIT => {
                let outlook = hooks.versions.outlook(&self.place(upcall)?)?;
                reply.value = outlook.limit.min(i32::MAX.cast_unsigned());
                reply.flags = if outlook.is_uniform { module::UNIFORM } else { 0 }
                    | if outlook.has_no_history { module::NO_HISTORY } else { 0 };
            }
            module::OP_SET_LIMIT => {
                hooks.versions.set_limit(&self.place(upcall)?, request.value, request.uid)?
            }
            module::OP_WRITE => return self.begin_writing(upcall),
            module::OP_REMOVE => {
                hooks.remove(&self.name(upcall, 0)?, upcall.reach(), |loser, _| {
                    upcall.check(0, Some(loser)).and_then(|()| self.let_go_on(request.id))
                })?
            }
            module::OP_RENAME => self.rename(upcall)?,
            module::OP_CREATED => hooks.projection.notify(&Change::of(Event::Create, &paths[0])),
            module::OP_FIND => {
                version = self.find(upcall)?;
                reply.fd = version.fd.as_raw_fd();
            }
            module::OP_LIST => names = self.list(upcall)?,
            module::OP_DELETE => hooks.versions.delete(&self.name(upcall, 0)?, request.uid)?,
            module::OP_SETTLE => {
                self.closings.wait();
                hooks.projection.flush()?;
                reply.value = std::process::id();
            }
            _ => return Err(Errno::NOSYS.into()),
        }
        // A caller that has been killed had the module forget its limits too early.
        if !self.reply(reply, &names) && request.op == module::OP_SET_LIMIT {
            command_module(&self.device, Command::Refresh)?;
        }
        Ok(())
    }

    /// What a commit has moved into a store is no longer in the mount.
    fn name(&self, upcall: &Upcall, index: usize) -> io::Result<Name> {
        let path = &upcall.paths[index];
        let is_in_store =
            is_hidden(path) || self.store.as_ref().is_some_and(|it| path.starts_with(it));
        let (dir, name) =
            path.parent().zip(path.file_name()).filter(|_| !is_in_store).ok_or(Errno::STALE)?;
        let dir = unless(GONE, self.hooks.lower.find(dir))?;
        let dir = dir.filter(|it| it.stat.inode().1 == upcall.request.names[index].dir);
        Ok(Name { dir: dir.ok_or(Errno::STALE)?, name: name.into() })
    }

    fn named_place(&self, upcall: &Upcall) -> io::Result<(Name, Place)> {
        let name = self.name(upcall, 0)?;
        let found = name.find()?.ok_or(Errno::STALE)?;
        upcall.check(0, Some(&found)).map(|()| (name, found))
    }

    fn place(&self, upcall: &Upcall) -> io::Result<Place> {
        match upcall.paths[0] == Path::new("") {
            true => self.hooks.lower.find(Path::new("")),
            false => self.named_place(upcall).map(|it| it.1),
        }
    }

    fn begin_writing(&self, upcall: &Upcall) -> io::Result<()> {
        let (request, (name, file)) = (&upcall.request, self.named_place(upcall)?);
        let writing = match request.has(module::NEW) {
            true => self.hooks.created(&file, request.thread),
            false => {
                self.hooks.open_to_write(&file, &[name], request.has(module::EMPTIES), || Ok(()))?.1
            }
        };
        // Before the reply, which its end may follow at once.
        self.begun.lock().insert(request.id, Begun::Writing(writing.into()));
        if !self.reply(Reply { id: request.id, ..Reply::default() }, &[]) {
            self.end_writing(request.id);
        }
        Ok(())
    }

    pub(super) fn end_writing(&self, id: u64) {
        let begun = self.begun.lock().remove(&id);
        if let Some(Begun::Writing(writing)) = begun {
            self.hooks.close(*writing);
        }
    }

    /// Returns what came of the change. The reply that follows then goes to its end, which has the same id.
    fn let_go_on(&self, id: u64) -> io::Result<()> {
        let (waiter, ended) = mpsc::channel();
        self.begun.lock().insert(id, Begun::Naming(waiter));
        if !self.reply(Reply { id, ..Reply::default() }, &[]) {
            self.begun.lock().remove(&id);
            return Err(Errno::INTR.into());
        }
        match ended.recv().map_err(io::Error::other)? {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code.cast_signed())),
        }
    }

    fn rename(&self, upcall: &Upcall) -> io::Result<()> {
        let (request, from, to) = (&upcall.request, self.name(upcall, 0)?, self.name(upcall, 1)?);
        let exchanges = request.has(module::EXCHANGE);
        let renamer = Renamer { user: request.uid, thread: request.thread, exchanges };
        self.hooks.rename([&from, &to], renamer, upcall.reach(), |source, target, _| {
            upcall.check(0, Some(source))?;
            upcall.check(1, target)?;
            self.let_go_on(request.id)
        })
    }

    fn find(&self, upcall: &Upcall) -> io::Result<Place> {
        self.closings.wait();
        let version = self.hooks.versions.find(&self.name(upcall, 0)?, upcall.request.uid)?;
        Ok(version.ok_or(Errno::NOENT)?.place)
    }

    fn list(&self, upcall: &Upcall) -> io::Result<Vec<u8>> {
        self.closings.wait();
        let (dir, mut listed) = (self.place(upcall)?, Vec::new());
        for name in self.hooks.versions.names_in(&dir)? {
            let name = Name { dir: dir.clone(), name };
            if name.find()?.is_none()
                && self.hooks.versions.find(&name, upcall.request.uid)?.is_some()
            {
                listed.extend(name.name.as_bytes().iter().chain(&[0]));
            }
        }
        Ok(listed)
    }
}
