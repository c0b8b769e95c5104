//! Taking mounts away, dead ones too.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use forkfs::mount::{Mounted, PROGRAM, VersionRecorder};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::error::{Error, ErrorKind, is};

/// How long the process of a mount that is gone may take to end.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);
const DEAD: &[Errno] = &[Errno::NOTCONN, Errno::CONNABORTED];

/// A dead mount answers no question, so its own name is not resolved unless it is a symlink.
fn find(point: &Path) -> Result<Option<Mounted>, Error> {
    let all = Mounted::all()
        .map_err(|cause| Error::cannot("read", "/proc/self/mountinfo".as_ref(), cause))?;
    let absolute =
        std::path::absolute(point).map_err(|cause| Error::cannot("resolve", point, cause))?;
    let literal = absolute.parent().zip(absolute.file_name());
    let literal = literal.and_then(|(dir, name)| Some(dir.canonicalize().ok()?.join(name)));
    let at = |path: PathBuf| all.iter().rfind(|it| it.point == path).cloned();
    Ok(literal.and_then(at).or_else(|| at(absolute.canonicalize().ok()?)))
}

/// Unmounts a forkfs mount, and returns its lower directory when that is free for the next. One whose
/// process has died is taken away even if it is in use. `store` is the one that it was given, if any.
pub fn unmount(point: &Path, store: Option<&Path>) -> Result<PathBuf, Error> {
    let mounted = find(point)?.ok_or_else(|| {
        Error::about(ErrorKind::NotFound, point, "is not a forkfs mount")
            .hint("`findmnt -t forkfs,fuse.forkfs` lists them")
    })?;
    let answer = mounted.settle();
    let server = answer.as_ref().ok().and_then(|&pid| server(pid));
    let is_dead = match (answer, mounted.connection) {
        // What is open in the module goes on working without its controller.
        (Err(cause), None) if is(&cause, &[Errno::TIMEDOUT]) => true,
        (Err(cause), Some(connection)) if is(&cause, &[Errno::TIMEDOUT]) => {
            let switch = format!("/sys/fs/fuse/connections/{connection}/abort");
            let error = Error::about(ErrorKind::Busy, &mounted.point, "does not answer");
            return Err(error
                .hint(format!("wait, or continue its process; to cut it off: echo 1 > {switch}")));
        }
        (answer, _) => answer.is_err_and(|cause| is(&cause, DEAD)),
    };
    detach(&mounted.point, is_dead).map_err(|cause| match cause.kind() {
        io::ErrorKind::ResourceBusy => Error::about(ErrorKind::Busy, &mounted.point, "is in use")
            .hint("close its files and leave its directories; `forkfs holders` names who has files open"),
        _ => Error::cannot("unmount", &mounted.point, cause).hint("only its owner or root can"),
    })?;
    // If it is still shown elsewhere, its process goes on.
    let start = Instant::now();
    while start.elapsed() < EXIT_TIMEOUT && !is_shown(&mounted.lower) && is_claimed(&mounted, store)
    {
        std::thread::sleep(Duration::from_millis(2));
    }
    if let Some(server) = server.filter(|_| !is_claimed(&mounted, store)) {
        // Its last descriptors would keep the lower filesystem from being unmounted.
        poll(&mut [PollFd::new(&server, PollFlags::IN)], EXIT_TIMEOUT.try_into().ok().as_ref())
            .ok();
    }
    Ok(mounted.lower)
}

/// `None` for a program that does more than serve the mount, or one in another pid namespace.
fn server(pid: u32) -> Option<OwnedFd> {
    let name = std::fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
    let pid = Pid::from_raw(pid.try_into().ok()?).filter(|_| name.trim_end() == PROGRAM)?;
    pidfd_open(pid, PidfdFlags::empty()).ok()
}

fn is_claimed(mounted: &Mounted, store: Option<&Path>) -> bool {
    let log = VersionRecorder::find_log(&mounted.lower, store).ok().flatten();
    log.is_some_and(|log| log.try_lock().is_err())
}

fn is_shown(lower: &Path) -> bool {
    Mounted::all().is_ok_and(|all| all.iter().any(|it| it.lower == lower))
}

pub fn clear_dead(point: &Path) -> Result<(), Error> {
    match find(point)? {
        Some(it) if rustix::fs::statfs(&it.point).is_err_and(|code| DEAD.contains(&code)) => {
            clear(&it.point)
        }
        _ => Ok(()),
    }
}

/// Whether the module shows `lower` at `point` with no controller. If that is not `wanted`, it goes.
pub fn orphan(point: &Path, lower: &Path, wanted: bool) -> Result<bool, Error> {
    let is_orphan = |it: &Mounted| {
        it.is_in_kernel() && it.lower == lower && it.settle().is_err_and(|it| is(&it, DEAD))
    };
    let found = find(point)?.is_some_and(|it| is_orphan(&it));
    if found && !wanted {
        clear(point)?;
    }
    Ok(found && wanted)
}

pub fn clear(point: &Path) -> Result<(), Error> {
    detach(point, true).map_err(|cause| Error::cannot("clear the dead mount at", point, cause))
}

/// Two mounts of one directory would each take the other's work for a stranger's.
pub fn claim((log, path): &(File, PathBuf), lower: &Path, is_orphan: bool) -> Result<(), Error> {
    let start = Instant::now();
    loop {
        match log.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(cause)) => return Err(Error::cannot("lock", path, cause)),
            Err(TryLockError::WouldBlock)
                if start.elapsed() < EXIT_TIMEOUT && (is_orphan || !is_shown(lower)) =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(TryLockError::WouldBlock) if !is_shown(lower) => {
                let error = Error::about(ErrorKind::Busy, lower, "is mounted already");
                return Err(error.hint(format!(
                    "in another namespace, or by a {PROGRAM} that is stopped: continue or kill that"
                )));
            }
            Err(TryLockError::WouldBlock) => {
                let error = Error::about(ErrorKind::Busy, lower, "is mounted already");
                return Err(error.hint(
                    "`findmnt -t forkfs,fuse.forkfs` says where; for a second view, bind-mount that",
                ));
            }
        }
    }
}

pub fn detach(point: &Path, even_if_busy: bool) -> io::Result<()> {
    let flags = UnmountFlags::NOFOLLOW
        | if even_if_busy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(point, flags) {
        Err(Errno::PERM) => {}
        outcome => return Ok(outcome?),
    }
    let mut helper = Command::new("fusermount3");
    helper.arg(if even_if_busy { "-uz" } else { "-u" }).arg("--").arg(point).env("LC_ALL", "C");
    let output = helper.stdin(Stdio::null()).output().map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => Errno::PERM.into(),
        _ => cause,
    })?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("Device or resource busy") => Err(Errno::BUSY.into()),
        said => Err(io::Error::other(said.to_owned())),
    }
}
