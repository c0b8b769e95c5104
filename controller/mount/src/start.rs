//! Checking what was asked, claiming the lower directory, and mounting it.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use forkfs::mount::{Mark, STORE_NAME, VersionRecorder, lower_path};
use rustix::fs::{self, FallocateFlags, Mode, OFlags, XattrFlags};

use crate::error::{Error, ErrorKind};
use crate::git_provider::GitProvider;
use crate::hooks::Hooks;
use crate::lower::{Lower, Place, by_descriptor};
use crate::projection::{Projection, set_mark};
use crate::provider::command::{CommandProvider, Program};
use crate::provider::{Provider, nanos_of};
use crate::settings::{Backend, Settings};
use crate::{fuse, kernel, sys, unmount};

/// Git reads a file that is no older than its index.
const AGE_OF_PLACEHOLDERS: Duration = Duration::from_secs(2);
/// A log that has grown beyond this starts anew with the next mount.
const LONGEST_LOG: u64 = 1 << 20;

/// A lower directory that is claimed, and not yet mounted.
pub struct Mount {
    /// With absolute paths.
    settings: Settings,
    recorder: VersionRecorder,
    projection: Arc<Projection>,
    /// Its lock is the claim.
    log: (File, PathBuf),
    /// The mark that the root gets, once nothing else can fail.
    first_mark: Option<Mark>,
    /// `None` for FUSE.
    in_kernel: Option<kernel::Claimed>,
}

/// A mount that is in use. It lasts until it is unmounted, or its process ends.
pub struct Running {
    stopper: Stopper,
    ended: mpsc::Receiver<io::Result<()>>,
    projection: Arc<Projection>,
    _claim: File,
}

/// Ends a mount from another thread.
#[derive(Clone, Debug)]
pub struct Stopper {
    point: PathBuf,
    ended: mpsc::Sender<io::Result<()>>,
}

fn directory(given: &Path) -> Result<PathBuf, Error> {
    let path = given.canonicalize().map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => {
            Error::about(ErrorKind::NotFound, given, "does not exist").hint("make it, with mkdir")
        }
        _ => Error::cannot("resolve", given, cause).hint("check the path"),
    })?;
    if !path.is_dir() {
        return Err(Error::about(ErrorKind::Usage, given, "is not a directory")
            .hint("name two directories"));
    }
    Ok(path)
}

impl Mount {
    /// Clears a dead mount off the mount point, or takes it over if it is the module's. Makes a store in the lower directory, unless one serves it.
    pub fn prepare(mut settings: Settings) -> Result<Self, Error> {
        unmount::clear_dead(&settings.point)?;
        let (lower, point) = (directory(&settings.lower)?, directory(&settings.point)?);
        let orphan = unmount::orphan(&point, &lower, settings.backend != Backend::Fuse)?;
        if !orphan && lower_path(point.clone())? != point {
            let error = Error::about(ErrorKind::Busy, &point, "is in a forkfs mount already");
            return Err(error.hint("use `forkfs unmount` first, or choose another mount point"));
        } else if lower_path(lower.clone())? != lower {
            let error = Error::about(ErrorKind::Usage, &lower, "is in a forkfs mount itself");
            return Err(error.hint("the lower directory comes first, then the mount point"));
        } else if lower.starts_with(&point) || point.starts_with(&lower) {
            let error = Error::about(
                ErrorKind::Usage,
                &point,
                "and the lower directory lie one within the other",
            );
            return Err(error.hint("choose a mount point beside the lower directory"));
        }
        let recorder = VersionRecorder::open(&lower, settings.store.as_deref(), settings.sync)?;
        let log = recorder.open_log(&lower)?;
        unmount::claim(&log, &lower, orphan)?;
        let opened = || {
            if log.0.metadata()?.len() > LONGEST_LOG {
                log.0.set_len(0)?;
            }
            Projection::new(Lower::open(&lower)?.into(), settings.sync)
        };
        let projection = opened().map_err(|cause| Error::cannot("open", &lower, cause))?.into();
        (settings.lower, settings.point) = (lower, point);
        let in_kernel = kernel::claim(&settings, recorder.home(), orphan)?;
        settings.backend = if in_kernel.is_some() { Backend::Kernel } else { Backend::Fuse };
        Ok(Self { settings, recorder, projection, log, first_mark: None, in_kernel })
    }

    /// What it will mount, with absolute paths and the back end that was chosen.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// A file in the store, for the log of a mount that has no terminal.
    pub fn log(&self) -> &Path {
        &self.log.1
    }

    /// That file, for appending. Unlike its path, this can't be made to lead elsewhere.
    #[doc(hidden)]
    pub fn open_log(&self) -> io::Result<File> {
        // Not a duplicate, which would share the claim with every provider that inherits it.
        File::options().append(true).open(by_descriptor(&self.log.0))
    }

    /// Fills the lower directory from `provider`. It must be empty, or have had this provider before.
    pub fn project(&mut self, provider: impl Provider) -> Result<(), Error> {
        self.project_as(Box::new(provider), Vec::new())
    }

    /// The same for a shell command that speaks the providers' protocol, and may be silent for `patience`.
    pub fn project_command(&mut self, command: &OsStr, patience: Duration) -> Result<(), Error> {
        let refuse = |cause| {
            Error::cannot("start the provider for", &self.settings.lower, cause).hint(format!(
                "run the command by hand; it must answer {{\"op\":\"hello\"}} with {{\"version\":1}}. What it said is in {}, or above",
                self.log().display()
            ))
        };
        let directory = std::env::current_dir().map_err(refuse)?;
        let provider =
            CommandProvider::start(Program { command: command.into(), directory, patience });
        self.project(provider.map_err(refuse)?)
    }

    /// The same for a commit of a git repository: by default the one that it had before, or else `HEAD`.
    pub fn project_git(
        &mut self,
        repository: &Path,
        revision: Option<&OsStr>,
    ) -> Result<(), Error> {
        let earlier = self.root()?.1.map(|mark| mark.id);
        let provider =
            GitProvider::open(repository, revision, earlier.as_deref(), &self.projection)?;
        let id = provider.root_id();
        self.project_as(Box::new(provider), id)
    }

    fn root(&self) -> Result<(Place, Option<Mark>), Error> {
        let root = self.projection.lower.find(Path::new(""));
        let marked = root.and_then(|root| self.projection.mark_of(&root).map(|mark| (root, mark)));
        marked.map_err(|cause| Error::cannot("read", &self.settings.lower, cause))
    }

    fn project_as(&mut self, provider: Box<dyn Provider>, id: Vec<u8>) -> Result<(), Error> {
        let ((root, mark), lower) = (self.root()?, &self.settings.lower);
        let refuse =
            |predicate, hint| Err(Error::about(ErrorKind::Usage, lower, predicate).hint(hint));
        let names = root.names().map_err(|cause| Error::cannot("list", lower, cause))?;
        match mark {
            Some(mark) if mark.id != id => {
                let hint = "use a new, empty directory; in a checkout, leave --rev out and use `git switch`";
                return refuse("was filled from another provider or revision", hint);
            }
            Some(_) => {}
            None if names
                .iter()
                .any(|name| name != STORE_NAME && lower.join(name) != self.recorder.home()) =>
            {
                return refuse(
                    "has files already, so a provider can't fill it",
                    "use a new, empty directory",
                );
            }
            None => {
                let mtime = nanos_of(SystemTime::now() - AGE_OF_PLACEHOLDERS);
                self.first_mark = Some(Mark { filled: false, size: 0, mtime, id: id.clone() });
            }
        }
        check_fit_for_placeholders(lower)?;
        if self.projection.set_provider(provider, id) {
            Ok(())
        } else {
            refuse("has a provider already", "give it one")
        }
    }

    /// Mounts it, and returns when it can be used.
    pub fn start(self) -> Result<Running, Error> {
        let Self { settings, recorder, projection, log, first_mark, in_kernel } = self;
        let (point, is_fuse, (sender, ended)) =
            (settings.point.clone(), in_kernel.is_none(), mpsc::channel());
        let stopper = Stopper { point: point.clone(), ended: sender.clone() };
        let shared = Arc::clone(&projection);
        let mount = move || -> io::Result<Box<dyn FnOnce() -> io::Result<()>>> {
            let hooks = Hooks::new(Arc::clone(&shared), recorder)?;
            let mark_root = || first_mark.map_or(Ok(()), |mark| mark_root(&shared.lower, &mark));
            if let Some(claimed) = in_kernel {
                sys::lay_down_privileges()?;
                let session = claimed.mount(hooks, &settings, mark_root)?;
                return Ok(Box::new(|| session.wait()));
            }
            let session =
                fuse::mount(hooks, [&settings.lower, &settings.point], settings.show_versions)?;
            mark_root().and_then(|()| sys::lay_down_privileges())?;
            Ok(Box::new(|| session.run()))
        };
        // A thread of its own, whose privileges the session's threads inherit.
        let serve = move || {
            let session = mount().inspect(|_| drop(sender.send(Ok(()))));
            sender.send(session.and_then(|run| run())).ok();
        };
        let started = std::thread::Builder::new().spawn(serve).and_then(|_| next(&ended));
        started.map_err(|cause| {
            let hint = if is_fuse { hint_for(&cause) } else { "try --backend fuse" };
            Error::cannot("mount on", &point, &cause).hint(hint)
        })?;
        Ok(Running { stopper, ended, projection, _claim: log.0 })
    }
}

fn mark_root(lower: &Lower, mark: &Mark) -> io::Result<()> {
    set_mark(&lower.find(Path::new(""))?.link(), mark, XattrFlags::CREATE)?;
    lower.root().sync_all()
}

fn next(outcomes: &mpsc::Receiver<io::Result<()>>) -> io::Result<()> {
    outcomes.recv().map_err(io::Error::other)?
}

fn hint_for(cause: &io::Error) -> &'static str {
    match File::options().read(true).write(true).open("/dev/fuse").map_err(|it| it.kind()) {
        Err(io::ErrorKind::NotFound) => {
            "there is no /dev/fuse: `modprobe fuse`, or give the container that device"
        }
        Err(_) => "/dev/fuse is closed to you; on most hosts it has mode 666",
        Ok(_) if cause.kind() == io::ErrorKind::NotFound => {
            "install fusermount3, which is in the package fuse3"
        }
        Ok(_) => {
            "you need the right to write to the mount point, and a host or container that allows FUSE mounts"
        }
    }
}

fn check_fit_for_placeholders(lower: &Path) -> Result<(), Error> {
    const SIZE: u64 = 1 << 20;
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = fs::open(lower, flags, Mode::RUSR | Mode::WUSR)
        .map_err(|cause| Error::cannot("write to", lower, cause))?;
    let has_holes = || -> io::Result<bool> {
        fs::ftruncate(&file, SIZE)?;
        let is_sparse = fs::seek(&file, fs::SeekFrom::Data(0)) == Err(rustix::io::Errno::NXIO);
        fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, SIZE)?;
        Ok(is_sparse)
    };
    let lacking = match fs::fsetxattr(&file, forkfs::mount::MARK, &[0; 32], XattrFlags::empty()) {
        Err(rustix::io::Errno::OPNOTSUPP) => "extended attributes",
        Err(cause) => return Err(Error::cannot("write to", lower, cause)),
        Ok(()) if !has_holes().unwrap_or(false) => "holes",
        Ok(()) => return Ok(()),
    };
    let predicate = format!("is on a filesystem without {lacking}, which placeholders need");
    Err(Error::about(ErrorKind::Unsupported, lower, predicate)
        .hint("use a directory on ext4, XFS or btrfs"))
}

impl Running {
    /// For a signal handler's thread, say.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Returns when it has been unmounted or stopped, and all that it filled is durable.
    pub fn wait(self) -> Result<(), Error> {
        let outcome = next(&self.ended).and(self.projection.flush());
        outcome.map_err(|cause| Error::cannot("serve", &self.stopper.point, cause))
    }
}

impl Stopper {
    /// Takes the mount away even if it is in use. Files that are open work until the process ends.
    pub fn stop(&self) {
        // Nobody is waiting if it has ended already.
        self.ended.send(unmount::detach(&self.point, true)).ok();
    }
}
