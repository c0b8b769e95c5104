//! Requests in and replies out. A client may be silent between messages for as long as it likes, but
//! not in the middle of one, its own or the service's.

use std::io;
use std::mem::{replace, take};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use forkfs_proto::socket::frame::{Incoming, Outgoing};
use forkfs_proto::{Reason, Refusal, Reply, Request};
use rustix::event::PollFlags;
use rustix::fs::{OFlags, fcntl_getfl};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, timeout_at};

use super::users::{Charge, User};
use crate::sys::{has_event, register};

const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Channel {
    socket: AsyncFd<Arc<OwnedFd>>,
    user: Arc<User>,
    most_bytes: usize,
    /// The request so far, what its descriptors cost, and when it must be whole.
    frame: Incoming,
    charge: Charge,
    deadline: Option<Instant>,
}

/// The descriptors of one request.
pub struct Parcel {
    descriptors: Vec<OwnedFd>,
    _charge: Charge,
}

impl Channel {
    pub fn new(socket: Arc<OwnedFd>, user: Arc<User>, most_bytes: usize) -> io::Result<Self> {
        let socket = register(socket, Interest::READABLE | Interest::WRITABLE)?;
        let frame = Incoming::new(most_bytes);
        Ok(Self { socket, user, most_bytes, frame, charge: Charge::default(), deadline: None })
    }

    /// An error is the connection's end. If the call is cancelled, the next one goes on from there.
    pub async fn receive(&mut self) -> io::Result<(Result<Request, Refusal>, Arc<Parcel>)> {
        // A client that never pauses would keep the thread.
        tokio::task::yield_now().await;
        loop {
            match self.read() {
                Ok(true) => return Ok((self.frame.message(), self.take_parcel())),
                Ok(false) => {}
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    self.await_more().await?
                }
                Err(cause) => return Err(cause),
            }
        }
    }

    pub async fn send(&self, reply: &Reply) -> io::Result<()> {
        let (mut frame, deadline) = (Outgoing::new(reply, &[])?, Instant::now() + CLIENT_TIMEOUT);
        loop {
            match frame.send(self.socket.as_fd()) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    timeout_at(deadline, self.socket.writable()).await??.clear_ready();
                }
                sent => return sent,
            }
        }
    }

    /// Returns when the client has gone, and leaves any further requests unread.
    pub async fn hang_up(&self) {
        while let Ok(mut event) = self.socket.readable().await
            && !event.ready().is_read_closed()
        {
            event.clear_ready();
        }
    }

    pub fn has_hung_up(&self) -> bool {
        has_event(self.socket.as_fd(), PollFlags::RDHUP)
    }

    /// Ends the request that was being read, and starts the next.
    pub fn take_parcel(&mut self) -> Arc<Parcel> {
        self.deadline = None;
        let descriptors = replace(&mut self.frame, Incoming::new(self.most_bytes)).descriptors;
        Arc::new(Parcel { descriptors, _charge: take(&mut self.charge) })
    }

    fn read(&mut self) -> io::Result<bool> {
        let before = self.frame.descriptors.len();
        let whole = self.frame.receive(self.socket.as_fd())?;
        self.deadline.get_or_insert_with(|| Instant::now() + CLIENT_TIMEOUT);
        let more = (self.frame.descriptors.len() - before) as u32;
        if more > 0 {
            self.user.charge_descriptors(more, &mut self.charge).map_err(io::Error::other)?;
        }
        Ok(whole)
    }

    async fn await_more(&self) -> io::Result<()> {
        let mut event = match self.deadline {
            None => self.socket.readable().await?,
            Some(deadline) => {
                timeout_at(deadline, self.socket.readable()).await.map_err(|_| {
                    let message =
                        format!("a message took more than {} s to come", CLIENT_TIMEOUT.as_secs());
                    io::Error::other(Refusal::new(Reason::Limit, message))
                })??
            }
        };
        event.clear_ready();
        Ok(())
    }
}

/// The last words on a connection, if there is room for them.
pub fn turn_away(socket: BorrowedFd<'_>, refusal: Refusal) {
    // A client that is gone, or does not read, needs no reason.
    Outgoing::new(&Reply::Refused { refusal }, &[]).and_then(|mut it| it.send(socket)).ok();
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Parcel {
    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.descriptors.iter().map(AsFd::as_fd).collect()
    }

    pub fn len(&self) -> usize {
        self.descriptors.len()
    }

    /// Whether all are `O_PATH`, and so hold no file open.
    pub fn only_names(&self) -> bool {
        self.descriptors.iter().all(|it| fcntl_getfl(it).is_ok_and(|it| it.contains(OFlags::PATH)))
    }

    /// Closing an open file flushes it, which takes as long as its filesystem likes.
    pub async fn close(self: Arc<Self>, user: &User) {
        if !self.only_names() {
            // Dropping does not panic, and nothing else can fail.
            user.offload(move || drop(self)).await.ok();
        }
    }
}
