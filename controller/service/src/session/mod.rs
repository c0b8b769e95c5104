//! One connection: each request is answered before the next is read.

mod command;
mod files;
mod mounts;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use forkfs_proto::socket::frame::MOST_BYTES;
use forkfs_proto::{Counter, Reason, Refusal, Reply, Request, Status, Variable};

use crate::client::channel::{Channel, Parcel, turn_away};
use crate::client::peer::{self, Peer};
use crate::client::users::User;
use crate::operations::Operations;
use crate::operations::stores::Key;
use crate::tracker::Tracker;
use crate::tracker::hooks::Hooks;

/// The service keeps them for each known store.
const MOST_SETTINGS_BYTES: usize = 64 << 10;

/// Only a command line needs more.
const MOST_PLAIN_BYTES: usize = 64 << 10;

pub struct Service<H: Hooks> {
    /// Or why there is none.
    pub tracker: Result<Arc<Tracker<H>>, String>,
    pub operations: Arc<Operations>,
}

struct Session<H: Hooks> {
    service: Arc<Service<H>>,
    user: Arc<User>,
    peer: Arc<Peer>,
    channel: Channel,
    /// The store in which the client has begun a commit, and not ended it.
    committing: Option<Key>,
}

type Outcome<T = Reply> = Result<T, Refusal>;

impl<H: Hooks> Service<H> {
    /// Serves a new connection in the background, if its user has room for one.
    pub fn welcome(self: &Arc<Self>, socket: UnixStream) {
        let Operations { users, counters, .. } = &*self.operations;
        counters.connections.add_one();
        let user = peer::uid_of(socket.as_fd()).map(|uid| users.get(uid)).map_err(failed);
        match user.and_then(|user| Ok((user.admit()?, user))) {
            Ok((seat, user)) => {
                let service = self.clone();
                tokio::spawn(async move {
                    match Session::open(service, user, socket).await {
                        Ok(session) => session.serve().await,
                        Err(cause) => tracing::warn!("cannot serve a client: {cause}"),
                    }
                    drop(seat);
                });
            }
            Err(refusal) => {
                counters.dropped_clients.add_one();
                turn_away(socket.as_fd(), refusal);
            }
        }
    }

    fn status(&self, peer: &Peer) -> Status {
        let operations = &self.operations;
        let counts = |uid| peer.credentials.is_root() || uid == peer.credentials.uid;
        let (clients, workers) = operations.users.usage(counts);
        let tracker = self.tracker.as_ref().map_err(String::as_str);
        let kernel = tracker.iter().flat_map(|tracker| tracker.hooks.counters());
        let counters = operations.counters.read().chain(kernel);
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            holders: tracker.into(),
            gate: tracker.and_then(|tracker| tracker.hooks.gate_support()).into(),
            operations: operations.allow(peer).into(),
            mounts: operations.allow_mounts(peer).into(),
            watches: tracker.map_or(0, |tracker| tracker.watches(counts)) as u64,
            clients: clients as u64,
            workers: workers as u64,
            stores: operations.stores.count(counts) as u64,
            counters: counters.map(|(name, value)| Counter { name: name.into(), value }).collect(),
        }
    }
}

impl<H: Hooks> Session<H> {
    async fn open(
        service: Arc<Service<H>>,
        user: Arc<User>,
        socket: UnixStream,
    ) -> io::Result<Self> {
        let socket = Arc::new(OwnedFd::from(socket));
        let shared = socket.clone();
        let peer = Arc::new(user.offload(move || Peer::of(shared.as_fd())).await??);
        let may_run = service.operations.allow(&peer).is_ok();
        let most_bytes = if may_run { MOST_BYTES } else { MOST_PLAIN_BYTES };
        let channel = Channel::new(socket, user.clone(), most_bytes)?;
        Ok(Self { service, user, peer, channel, committing: None })
    }

    async fn serve(mut self) {
        let ended = self.converse().await;
        self.channel.take_parcel().close(&self.user).await;
        self.abandon_commit();
        let Err(cause) = ended else { return };
        if Refusal::of(&cause).is_some() || cause.kind() == io::ErrorKind::TimedOut {
            // Not a warning: any user could fill the log with those.
            tracing::debug!(user = self.user.uid, pid = self.peer.pid, "dropped: {cause}");
            self.service.operations.counters.dropped_clients.add_one();
        }
        if let Some(refusal) = Refusal::of(&cause) {
            turn_away(self.channel.as_fd(), refusal.clone());
        }
    }

    async fn converse(&mut self) -> io::Result<()> {
        loop {
            let (request, parcel) = self.channel.receive().await?;
            self.service.operations.counters.requests.add_one();
            let outcome = match request {
                Ok(Request::Run { command }) => return self.run(command, parcel).await,
                Ok(request) => self.answer(request, &parcel).await,
                Err(refusal) => Err(refusal),
            };
            parcel.close(&self.user).await;
            self.reply(outcome).await?;
        }
    }

    async fn answer(&mut self, request: Request, parcel: &Arc<Parcel>) -> Outcome {
        match request {
            Request::Status => {
                let (service, peer) = (self.service.clone(), self.peer.clone());
                Ok(Reply::Status { status: self.offload(move || service.status(&peer)).await? })
            }
            Request::Watch => self.watch(parcel).await.map(|answers| Reply::Watched { answers }),
            Request::Holders { settle } => self.holders(parcel, settle).await,
            Request::Wait { milliseconds } => self.wait(parcel, milliseconds).await,
            Request::Gate => self.gate(parcel).await,
            Request::Begin { environment } => self.begin(parcel, environment).await,
            Request::End => {
                self.committing = None;
                Ok(Reply::Done)
            }
            Request::Mount { .. } | Request::Bind | Request::Unmount | Request::InUse => {
                self.overlay(request, parcel).await
            }
            Request::Run { .. } | Request::Interrupt | Request::Continue => {
                Err(malformed("no command is running"))
            }
        }
    }

    async fn reply(&self, outcome: Outcome) -> io::Result<()> {
        let reply = outcome.unwrap_or_else(|refusal| {
            self.service.operations.counters.refusals.add_one();
            Reply::Refused { refusal }
        });
        self.channel.send(&reply).await
    }

    /// Those without operations get the same reply, and recover their stores by themselves.
    async fn begin(&mut self, parcel: &Arc<Parcel>, environment: Vec<Variable>) -> Outcome {
        if parcel.len() != 1 || !parcel.only_names() {
            return Err(malformed("Begin takes one O_PATH descriptor"));
        }
        let size = |it: &Variable| size_of::<Variable>() + it.name.len() + it.value.len();
        if environment.iter().map(size).sum::<usize>() > MOST_SETTINGS_BYTES {
            return Err(Refusal::new(Reason::Limit, "the environment of Begin is over 64 KiB"));
        }
        let (operations, peer) = (self.service.operations.clone(), self.peer.clone());
        if operations.allow(&peer).is_ok() && !operations.is_chore(peer.pid) {
            self.abandon_commit();
            let parcel = parcel.clone();
            let remember = move || operations.remember(&peer, parcel.descriptors()[0], environment);
            self.committing = Some(self.offload(remember).await?.map_err(|cause| {
                tracing::warn!("cannot record a store in the state directory: {cause}");
                failed(cause)
            })?);
        }
        Ok(Reply::Done)
    }

    fn abandon_commit(&mut self) {
        if let Some(store) = self.committing.take() {
            self.service.operations.recover_soon(store);
        }
    }

    async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Outcome<T> {
        self.user.offload(work).await.map_err(failed)
    }
}

fn malformed(message: impl Into<String>) -> Refusal {
    Refusal::new(Reason::Malformed, message)
}

fn failed(cause: io::Error) -> Refusal {
    Refusal::new(Reason::Failed, cause.to_string())
}
