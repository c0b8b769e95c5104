//! Getting the socket: from the service manager, or by being the only one to claim its path.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use forkfs_proto::Connection;
use rustix::fs::Mode;
use rustix::process::umask;

use super::systemd;
use crate::Error;
use crate::client::credentials::Credentials;

const ELSEWHERE: &str = "name a short path in a directory of your own with --socket";
const TAKEN: &str = "see `forkfs daemon status`; stop that one, or name another path with --socket";

pub struct Socket {
    pub path: PathBuf,
    origin: Origin,
}

enum Origin {
    Passed(UnixListener),
    /// The lock beside the path. Its file stays, since removing it would let two hold one each.
    Claimed {
        _lock: File,
    },
}

impl Socket {
    pub fn claim(path: &Path) -> Result<Self, Error> {
        let passed = systemd::passed_socket().map_err(|cause| Error {
            message: format!("cannot use the socket that was passed: {cause}"),
            hint: "give the socket unit one ListenStream=PATH, and Accept=no",
        })?;
        if let Some(listener) = passed {
            let address = listener.local_addr().ok();
            let path = address.as_ref().and_then(SocketAddr::as_pathname).unwrap_or(path).into();
            return Ok(Self { path, origin: Origin::Passed(listener) });
        }
        let _lock = lock(path).and_then(|lock| clear(path).map(|()| lock));
        let _lock = _lock.map_err(|cause| cannot_listen(path, cause))?;
        Ok(Self { path: path.to_owned(), origin: Origin::Claimed { _lock } })
    }

    pub fn listen(&self) -> Result<tokio::net::UnixListener, Error> {
        let listener = match &self.origin {
            Origin::Passed(listener) => listener.try_clone(),
            Origin::Claimed { .. } => bind(&self.path),
        };
        let listener = listener.and_then(|listener| {
            listener.set_nonblocking(true)?;
            tokio::net::UnixListener::from_std(listener)
        });
        listener.map_err(|cause| cannot_listen(&self.path, cause))
    }

    /// A passed socket stays, for the next start.
    pub fn unlink(&self) {
        if let Origin::Claimed { .. } = self.origin
            && let Err(cause) = fs::remove_file(&self.path)
        {
            tracing::warn!(socket = ?self.path, "cannot remove it: {cause}");
        }
    }
}

fn lock(socket: &Path) -> io::Result<File> {
    // Nothing is made for a path that is too long, or is something else's.
    SocketAddr::from_pathname(socket)?;
    if fs::symlink_metadata(socket).is_ok_and(|it| !it.file_type().is_socket()) {
        return Err(io::Error::other("something is there that is no socket"));
    }
    socket.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut options = File::options();
    options.write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    let file = options.open(socket.with_added_extension("lock"))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::ErrorKind::AddrInUse.into()),
        taken => Ok(taken.map(|()| file)?),
    }
}

/// Removes a socket that nobody listens on. A service manager listens without taking the lock.
fn clear(socket: &Path) -> io::Result<()> {
    match Connection::open(socket, Duration::from_secs(1)).map_err(|cause| cause.kind()) {
        Err(io::ErrorKind::NotFound) => Ok(()),
        Err(io::ErrorKind::ConnectionRefused) => fs::remove_file(socket),
        _ => Err(io::ErrorKind::AddrInUse.into()),
    }
}

/// Root's service is for everyone, and anyone else's for its own user.
fn bind(socket: &Path) -> io::Result<UnixListener> {
    let mask = if Credentials::own().is_root() { 0o111 } else { 0o177 };
    let former = umask(Mode::from_raw_mode(mask));
    let listener = UnixListener::bind(socket);
    umask(former);
    listener
}

fn cannot_listen(path: &Path, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            Error::cannot("listen on", path, "a service is running there", TAKEN)
        }
        _ => Error::cannot("listen on", path, cause, ELSEWHERE),
    }
}
