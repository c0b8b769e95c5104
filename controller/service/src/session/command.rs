//! `Run`: a whole command in a worker, with the client looking on for as long as it lives.

use std::io;
use std::sync::Arc;

use forkfs_proto::{Command, Reason, Refusal, Reply, Request};
use rustix::process::Signal;

use super::{Outcome, Session, malformed};
use crate::client::channel::Parcel;
use crate::client::users::Charge;
use crate::operations::Shift;
use crate::operations::worker::{Change, Worker};
use crate::tracker::hooks::Hooks;

impl<H: Hooks> Session<H> {
    pub(super) async fn run(&mut self, command: Command, parcel: Arc<Parcel>) -> io::Result<()> {
        let started = self.start(command, &parcel).await;
        // Whoever reads the command's output waits until every copy is closed.
        parcel.close(&self.user).await;
        let (mut worker, _turn, _shift) = match started {
            Ok(Some(started)) => started,
            Ok(None) => return self.reply(Ok(killed_by(Signal::INT))).await,
            Err(refusal) => return self.reply(Err(refusal)).await,
        };
        match self.attend(&mut worker).await {
            Ok(end) => self.reply(Ok(end)).await,
            Err(cause) => {
                self.pass_on_last_signals(&worker).await;
                worker.finish().await.and(Err(cause))
            }
        }
    }

    /// A reply can fail on a client that has gone, while its Ctrl-C is still unread.
    async fn pass_on_last_signals(&mut self, worker: &Worker) {
        while self.channel.has_hung_up()
            && let Ok((request, parcel)) = self.channel.receive().await
        {
            parcel.close(&self.user).await;
            signal_of(request).into_iter().for_each(|signal| worker.signal(signal));
        }
    }

    /// `None` if the client gave up before its turn came.
    async fn start(
        &mut self,
        command: Command,
        parcel: &Arc<Parcel>,
    ) -> Outcome<Option<(Worker, Charge, Shift)>> {
        let (operations, peer) = (self.service.operations.clone(), self.peer.clone());
        operations.allow(&peer)?;
        let Some(turn) = self.queue().await else { return Ok(None) };
        let (shift, parcel) = (operations.shift()?, parcel.clone());
        let start = move || {
            let streams = parcel.descriptors().try_into();
            let streams = streams.map_err(|_| malformed("Run takes four descriptors"))?;
            operations.start_command(&peer, &command, streams).map_err(|cause| {
                Refusal::new(Reason::Failed, format!("cannot start a worker: {cause}"))
            })
        };
        Ok(Some((self.offload(start).await??, turn, shift)))
    }

    async fn queue(&mut self) -> Option<Charge> {
        let user = self.user.clone();
        let mut turn = std::pin::pin!(user.turn_for_command());
        loop {
            let (request, parcel) = tokio::select! {
                biased;
                turn = &mut turn => return (!self.channel.has_hung_up()).then_some(turn),
                received = self.channel.receive() => received.ok()?,
            };
            parcel.close(&user).await;
            if request == Ok(Request::Interrupt) {
                return None;
            }
        }
    }

    /// Passes signals one way and stops the other, and returns the last reply. After an error the
    /// worker has not been waited for.
    async fn attend(&mut self, worker: &mut Worker) -> io::Result<Reply> {
        self.channel.send(&Reply::Started { pid: worker.pid() }).await?;
        loop {
            tokio::select! {
                change = worker.change() => match change? {
                    Change::Stopped => self.channel.send(&Reply::Stopped).await?,
                    Change::Exited(code) => return Ok(Reply::Exited { code }),
                    Change::Killed(signal) => return Ok(Reply::Killed { signal }),
                },
                received = self.channel.receive() => {
                    let (request, parcel) = received?;
                    parcel.close(&self.user).await;
                    worker.signal(signal_of(request).map_err(io::Error::other)?);
                }
            }
        }
    }
}

fn signal_of(request: Outcome<Request>) -> Outcome<Signal> {
    match request? {
        Request::Interrupt => Ok(Signal::INT),
        Request::Continue => Ok(Signal::CONT),
        _ => Err(malformed("only Interrupt and Continue can follow Run")),
    }
}

fn killed_by(signal: Signal) -> Reply {
    Reply::Killed { signal: signal.as_raw() as u8 }
}
