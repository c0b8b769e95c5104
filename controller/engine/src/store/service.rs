//! The way to the system service. All that it offers is optional, so a failure is never an error
//! here: it is no answer, and the caller goes on with leases alone.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use forkfs_proto::{Connection, Refusal};

/// The longest wait for an answer.
pub const SERVICE_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a service that was not there is left alone, and one that did not answer.
const REST_IF_ABSENT: Duration = Duration::from_secs(1);
const REST_IF_STALLED: Duration = Duration::from_secs(30);

pub struct Service {
    socket: Option<PathBuf>,
    resting_until: Mutex<Option<Instant>>,
}

/// One thread's connection, which is made when it is first needed.
pub struct Line<'s> {
    service: &'s Service,
    connection: Option<Connection>,
}

impl Service {
    /// `None` is no service.
    pub fn new(socket: Option<PathBuf>) -> Self {
        Self { socket, resting_until: Mutex::default() }
    }

    pub fn socket(&self) -> Option<&Path> {
        self.socket.as_deref()
    }

    pub fn line(&self) -> Line<'_> {
        Line { service: self, connection: None }
    }

    fn resting_until(&self) -> MutexGuard<'_, Option<Instant>> {
        self.resting_until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn connect(&self) -> Option<Connection> {
        let resting = self.resting_until().is_some_and(|end| Instant::now() < end);
        let socket = self.socket().filter(|_| !resting)?;
        Connection::open(socket, SERVICE_TIMEOUT).inspect_err(|cause| self.rest_after(cause)).ok()
    }

    fn rest_after(&self, cause: &io::Error) {
        let stalled = cause.kind() == io::ErrorKind::TimedOut;
        let rest = if stalled { REST_IF_STALLED } else { REST_IF_ABSENT };
        *self.resting_until() = Some(Instant::now() + rest);
    }
}

impl Line<'_> {
    /// Worth asking before descriptors are opened for a request.
    pub fn is_up(&mut self) -> bool {
        self.connection = self.connection.take().or_else(|| self.service.connect());
        self.connection.is_some()
    }

    pub fn ask<T>(&mut self, request: impl FnOnce(&mut Connection) -> io::Result<T>) -> Option<T> {
        self.is_up();
        match request(self.connection.as_mut()?) {
            Ok(answer) => return Some(answer),
            Err(cause) if Refusal::of(&cause).is_some() => {}
            Err(cause) => {
                self.connection = None;
                self.service.rest_after(&cause);
            }
        }
        None
    }
}
