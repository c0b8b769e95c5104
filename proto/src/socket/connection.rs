//! The client's end. It blocks, but never for longer than it was told, and raises no signal.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, Shutdown, SocketAddrUnix, SocketFlags, SocketType, connect, shutdown,
    socket_with,
};
use rustix::process::geteuid;

use super::frame::{Incoming, MOST_BYTES, Outgoing};
use super::message::{
    Answer, Gated, Holders, MOST_FILES, MOST_GATES, Reply, Request, SETTINGS, Status, Variable,
    Waited,
};

pub const DEFAULT_SOCKET: &str = "/run/forkfs/socket";

/// `FORKFS_SOCKET`, or else the default.
pub fn socket_path() -> PathBuf {
    let named = std::env::var_os("FORKFS_SOCKET").filter(|path| !path.is_empty());
    named.map_or_else(|| DEFAULT_SOCKET.into(), Into::into)
}

/// An error that holds a [`Refusal`](crate::Refusal) is the service's answer. After a timeout or any
/// other error every call fails at once, so that a late reply is never taken for the next one.
#[derive(Debug)]
pub struct Connection {
    socket: OwnedFd,
    timeout: Duration,
    broken: bool,
}

impl Connection {
    /// `timeout` bounds this call, and each request from then on. Only a service that runs as root
    /// or as the caller is trusted.
    pub fn open(path: &Path, timeout: Duration) -> io::Result<Self> {
        let socket =
            socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        connect_by(&socket, &SocketAddrUnix::new(path)?, Deadline::after(timeout))?;
        // Not by rustix, whose type can't hold the pid 0 that a client in a container is told.
        let owner = getsockopt(&socket, PeerCredentials)?.uid();
        if owner != 0 && owner != geteuid().as_raw() {
            let message = format!("it is served by user {owner}, neither root nor you");
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
        }
        Ok(Self { socket, timeout, broken: false })
    }

    /// `Duration::MAX` is for ever.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    pub fn status(&mut self) -> io::Result<Status> {
        match self.ask(&Request::Status, &[])? {
            Reply::Status { status } => Ok(status),
            _ => Err(self.out_of_step()),
        }
    }

    /// Takes any number of files, as do [`holders`](Self::holders) and [`gate`](Self::gate), and
    /// gives one answer for each.
    pub fn watch(&mut self, files: &[BorrowedFd<'_>]) -> io::Result<Vec<Answer<()>>> {
        self.ask_of_each(&Request::Watch, files, 1, MOST_FILES, |reply| match reply {
            Reply::Watched { answers } => Some(answers),
            _ => None,
        })
    }

    pub fn holders(
        &mut self,
        files: &[BorrowedFd<'_>],
        settle: bool,
    ) -> io::Result<Vec<Answer<Holders>>> {
        self.ask_of_each(&Request::Holders { settle }, files, 1, MOST_FILES, |reply| match reply {
            Reply::Holders { answers } => Some(answers),
            _ => None,
        })
    }

    /// Each triple is a file, its directory, and the directory that it is about to be moved to.
    pub fn gate(&mut self, triples: &[[BorrowedFd<'_>; 3]]) -> io::Result<Vec<Answer<Gated>>> {
        let descriptors = triples.as_flattened();
        self.ask_of_each(&Request::Gate, descriptors, 3, MOST_GATES, |reply| match reply {
            Reply::Gated { answers } => Some(answers),
            _ => None,
        })
    }

    /// Takes at most [`MOST_FILES`]. The timeout counts from the end of `patience`.
    pub fn wait(&mut self, files: &[BorrowedFd<'_>], patience: Duration) -> io::Result<Waited> {
        let milliseconds = patience.as_micros().div_ceil(1000).try_into().unwrap_or(u32::MAX);
        self.send(&Request::Wait { milliseconds }, files)?;
        match self.receive_by(Deadline::after(patience.saturating_add(self.timeout)))? {
            Reply::Waited { outcome } => Ok(outcome),
            _ => Err(self.out_of_step()),
        }
    }

    pub fn begin(&mut self, store: BorrowedFd<'_>) -> io::Result<()> {
        let variable = |name: &&str| {
            let value = std::env::var_os(name)?.into_encoded_bytes();
            Some(Variable { name: name.as_bytes().into(), value })
        };
        let environment = SETTINGS.iter().filter_map(variable).collect();
        self.tell(&Request::Begin { environment }, &[store])
    }

    pub fn end(&mut self) -> io::Result<()> {
        self.tell(&Request::End, &[])
    }

    pub fn mount(
        &mut self,
        [overlay, point]: [BorrowedFd<'_>; 2],
        layers: &[BorrowedFd<'_>],
        trial: bool,
    ) -> io::Result<()> {
        self.tell(&Request::Mount { trial }, &[&[overlay, point], layers].concat())
    }

    pub fn bind(&mut self, root: BorrowedFd<'_>, point: BorrowedFd<'_>) -> io::Result<()> {
        self.tell(&Request::Bind, &[root, point])
    }

    pub fn unmount(&mut self, root: BorrowedFd<'_>) -> io::Result<()> {
        self.tell(&Request::Unmount, &[root])
    }

    pub fn is_in_use(&mut self, overlay: BorrowedFd<'_>) -> io::Result<bool> {
        match self.ask(&Request::InUse, &[overlay])? {
            Reply::InUse { in_use } => Ok(in_use),
            _ => Err(self.out_of_step()),
        }
    }

    pub fn ask(&mut self, request: &Request, descriptors: &[BorrowedFd<'_>]) -> io::Result<Reply> {
        let deadline = Deadline::after(self.timeout);
        self.send(request, descriptors)?;
        self.receive_by(deadline)
    }

    pub fn send(&mut self, request: &Request, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let deadline = Deadline::after(self.timeout);
        let mut frame = Outgoing::new(request, descriptors)?;
        match self.drive(PollFlags::OUT, deadline, |socket| frame.send(socket).map(|()| true)) {
            // A service that hangs up says why first.
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => {
                let parting = self.receive_by(deadline).err();
                Err(self.give_up(parting.unwrap_or(cause)))
            }
            sent => sent.map_err(|cause| self.give_up(cause)),
        }
    }

    /// The next reply. `Refused` comes as an error.
    pub fn receive(&mut self) -> io::Result<Reply> {
        self.receive_by(Deadline::after(self.timeout))
    }

    fn receive_by(&mut self, deadline: Deadline) -> io::Result<Reply> {
        let mut frame = Incoming::new(MOST_BYTES);
        let whole = self.drive(PollFlags::IN, deadline, |socket| frame.receive(socket));
        let invalid = |cause| io::Error::new(io::ErrorKind::InvalidData, format!("{cause}"));
        match whole.and_then(|()| frame.message().map_err(invalid)) {
            Ok(Reply::Refused { refusal }) => Err(io::Error::other(refusal)),
            reply => reply.map_err(|cause| self.give_up(cause)),
        }
    }

    fn tell(&mut self, request: &Request, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        match self.ask(request, descriptors)? {
            Reply::Done => Ok(()),
            _ => Err(self.out_of_step()),
        }
    }

    /// Asks about `most` items at a time, each of `width` descriptors.
    fn ask_of_each<T>(
        &mut self,
        request: &Request,
        descriptors: &[BorrowedFd<'_>],
        width: usize,
        most: usize,
        answers: impl Fn(Reply) -> Option<Vec<T>>,
    ) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        for batch in descriptors.chunks(width * most) {
            let some = answers(self.ask(request, batch)?);
            let some = some.filter(|some| some.len() * width == batch.len());
            all.extend(some.ok_or_else(|| self.out_of_step())?);
        }
        Ok(all)
    }

    /// Repeats `step` until it says that it is done.
    fn drive(
        &self,
        readiness: PollFlags,
        deadline: Deadline,
        mut step: impl FnMut(BorrowedFd<'_>) -> io::Result<bool>,
    ) -> io::Result<()> {
        if self.broken {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "the connection has failed"));
        }
        loop {
            match step(self.socket.as_fd()) {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    let left = deadline.left()?.and_then(|left| Timespec::try_from(left).ok());
                    match poll(&mut [PollFd::new(&self.socket, readiness)], left.as_ref()) {
                        Ok(_) | Err(Errno::INTR) => {}
                        Err(cause) => return Err(cause.into()),
                    }
                }
                Err(cause) => return Err(cause),
            }
        }
    }

    fn out_of_step(&mut self) -> io::Error {
        self.give_up(io::Error::new(io::ErrorKind::InvalidData, "the reply fits no request"))
    }

    fn give_up(&mut self, cause: io::Error) -> io::Error {
        self.broken = true;
        // It tells a service that wakes up later that nobody waits. It can't fail on this socket.
        shutdown(&self.socket, Shutdown::Both).ok();
        cause
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// With a full backlog, `connect` waits for as long as a send would.
fn connect_by(socket: &OwnedFd, address: &SocketAddrUnix, deadline: Deadline) -> io::Result<()> {
    loop {
        set_socket_timeout(socket, Timeout::Send, deadline.left()?)?;
        match connect(socket, address) {
            Err(Errno::INTR | Errno::AGAIN) => {}
            connected => return Ok(connected?),
        }
    }
}

#[derive(Clone, Copy)]
struct Deadline(Option<Instant>);

impl Deadline {
    fn after(timeout: Duration) -> Self {
        Self(Instant::now().checked_add(timeout))
    }

    fn left(self) -> io::Result<Option<Duration>> {
        match self.0.map(|end| end.saturating_duration_since(Instant::now())) {
            Some(Duration::ZERO) => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "the service did not answer in time"))
            }
            left => Ok(left),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;
    use crate::{Reason, Refusal};

    const BRIEF: Duration = Duration::from_millis(20);

    fn pair(timeout: Duration) -> (Connection, UnixStream) {
        let dir = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(dir.path().join("socket")).unwrap();
        let mut client = Connection::open(&dir.path().join("socket"), Duration::MAX).unwrap();
        client.set_timeout(timeout);
        (client, listener.accept().unwrap().0)
    }

    fn reply(server: &UnixStream, reply: &Reply) -> io::Result<()> {
        Outgoing::new(reply, &[])?.send(server.as_fd())
    }

    #[test]
    fn a_full_backlog_is_a_timeout() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("socket");
        let listener = UnixListener::bind(&path).unwrap();
        rustix::net::listen(&listener, 0).unwrap();
        let _first = Connection::open(&path, Duration::MAX).unwrap();
        assert_eq!(Connection::open(&path, BRIEF).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[test]
    fn a_late_reply_is_never_taken_for_the_next() {
        let (mut client, server) = pair(BRIEF);
        assert_eq!(client.end().unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(reply(&server, &Reply::Done).is_err());
        assert_eq!(client.end().unwrap_err().kind(), io::ErrorKind::NotConnected);
    }

    #[test]
    fn a_service_that_hangs_up_is_heard_out() {
        let (mut client, server) = pair(Duration::MAX);
        let refusal = Refusal::new(Reason::Limit, "too many");
        reply(&server, &Reply::Refused { refusal: refusal.clone() }).unwrap();
        drop(server);
        assert_eq!(Refusal::of(&client.status().unwrap_err()), Some(&refusal));
    }

    #[test]
    fn many_files_go_in_batches_with_their_descriptors() {
        let (mut client, server) = pair(Duration::MAX);
        for count in [MOST_FILES, 2] {
            reply(&server, &Reply::Watched { answers: vec![Ok(()); count] }).unwrap();
        }
        let file = tempfile::tempfile().unwrap();
        assert_eq!(client.watch(&[file.as_fd(); MOST_FILES + 2]).unwrap().len(), MOST_FILES + 2);
        for count in [MOST_FILES, 2] {
            let mut frame = Incoming::new(0);
            while !frame.receive(server.as_fd()).unwrap() {}
            assert_eq!((frame.message(), frame.descriptors.len()), (Ok(Request::Watch), count));
        }
    }

    #[test]
    fn too_few_answers_are_an_error() {
        let (mut client, server) = pair(Duration::MAX);
        reply(&server, &Reply::Holders { answers: Vec::new() }).unwrap();
        let error = client.holders(&[server.as_fd()], false).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
