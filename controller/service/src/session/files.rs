//! The requests about files: watches, holders, waiting and the gate.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use forkfs_proto::{
    Answer, LONGEST_WAIT_MILLISECONDS, MOST_FILES, MOST_GATES, Reason, Refusal, Reply, Waited,
};
use tokio::time::{Instant, sleep_until};

use super::{Outcome, Session, malformed};
use crate::client::channel::Parcel;
use crate::client::peer::Peer;
use crate::tracker::Tracker;
use crate::tracker::hooks::Hooks;

impl<H: Hooks> Session<H> {
    pub(super) async fn watch(&self, parcel: &Arc<Parcel>) -> Outcome<Vec<Answer<()>>> {
        check(parcel, 1, MOST_FILES)?;
        self.consult(parcel, Tracker::watch).await
    }

    pub(super) async fn holders(&self, parcel: &Arc<Parcel>, settle: bool) -> Outcome {
        check(parcel, 1, MOST_FILES)?;
        let mut answers = self.consult(parcel, Tracker::holders).await?;
        let unknown: Vec<_> = answers.iter().map(|it| *it == Err(Reason::Unknown)).collect();
        if settle && unknown.contains(&true) {
            // A file in a watched tree needs no watch of its own.
            let watch = move |tracker: &Tracker<H>, peer: &Peer, files: &[BorrowedFd<'_>]| {
                let files = files.iter().zip(unknown).filter(|it| it.1).map(|it| *it.0);
                tracker.watch(peer, &files.collect::<Vec<_>>())
            };
            self.consult(parcel, watch).await?;
            self.tracker()?.settled().await;
            answers = self.consult(parcel, Tracker::holders).await?;
        }
        Ok(Reply::Holders { answers })
    }

    pub(super) async fn wait(&self, parcel: &Arc<Parcel>, milliseconds: u32) -> Outcome {
        check(parcel, 1, MOST_FILES)?;
        let patience = Duration::from_millis(milliseconds.min(LONGEST_WAIT_MILLISECONDS).into());
        let deadline = Instant::now() + patience;
        // Before the first look, so that no close falls between the two.
        let mut changes = self.tracker()?.changes();
        self.service.operations.counters.waits.add_one();
        let outcome = loop {
            if let Some(outcome) = self.consult(parcel, Tracker::outcome).await? {
                break outcome;
            }
            tokio::select! {
                biased;
                () = self.channel.hang_up() => break Waited::Unknown,
                () = sleep_until(deadline) => break Waited::TimeUp,
                _ = changes.changed() => {}
            }
        };
        Ok(Reply::Waited { outcome })
    }

    pub(super) async fn gate(&self, parcel: &Arc<Parcel>) -> Outcome {
        check(parcel, 3, MOST_GATES)?;
        let answers = self.consult(parcel, |it, peer, files| it.gate(peer, files.as_chunks().0));
        Ok(Reply::Gated { answers: answers.await? })
    }

    fn tracker(&self) -> Outcome<&Arc<Tracker<H>>> {
        self.service.tracker.as_ref().map_err(|why| Refusal::new(Reason::Unsupported, why))
    }

    async fn consult<T: Send + 'static>(
        &self,
        parcel: &Arc<Parcel>,
        call: impl FnOnce(&Tracker<H>, &Peer, &[BorrowedFd<'_>]) -> T + Send + 'static,
    ) -> Outcome<T> {
        let (tracker, peer, parcel) = (self.tracker()?.clone(), self.peer.clone(), parcel.clone());
        self.offload(move || call(&tracker, &peer, &parcel.descriptors())).await
    }
}

fn check(parcel: &Parcel, width: usize, most: usize) -> Outcome<()> {
    if !parcel.len().is_multiple_of(width) || !(1..=most).contains(&(parcel.len() / width)) {
        Err(malformed(format!("it takes 1 to {most} files, with {width} descriptors for each")))
    } else if !parcel.only_names() {
        Err(malformed("the descriptors must be O_PATH"))
    } else {
        Ok(())
    }
}
