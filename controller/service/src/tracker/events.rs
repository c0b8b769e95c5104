//! The tracker's two background tasks, and waiting for what they bring.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::PollFlags;
use tokio::io::Interest;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::Tracker;
use super::hooks::Hooks;
use crate::lock;
use crate::sys::{has_event, register};

/// On a busy tree files close all the time. Waiters look again no more often than this.
const REST: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Events {
    /// Requests for a pass over all tasks: how many were made, and how many a pass has followed.
    asked: watch::Sender<u64>,
    served: watch::Sender<u64>,
    changes: watch::Sender<()>,
}

impl Events {
    pub fn ask_for_pass(&self) {
        self.asked.send_modify(|asked| *asked += 1);
    }
}

impl<H: Hooks> Tracker<H> {
    pub fn start(self: &Arc<Self>) {
        tokio::spawn(self.clone().make_passes());
        let tracker = self.clone();
        tokio::spawn(async move {
            if let Err(cause) = tracker.follow_kernel().await {
                tracing::error!("waiters will not be woken any more: {cause}");
            }
        });
    }

    /// Returns when a pass has followed every watch that there is now.
    pub async fn settled(&self) {
        let asked = *self.events.asked.borrow();
        // The sender lives as long as `self`.
        self.events.served.subscribe().wait_for(|served| *served >= asked).await.ok();
    }

    /// Fires when the holders of some file may have become fewer, or unknown.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.events.changes.subscribe()
    }

    /// One pass serves all who asked before it began.
    async fn make_passes(self: Arc<Self>) {
        let mut requests = self.events.asked.subscribe();
        requests.mark_changed();
        while requests.changed().await.is_ok() {
            let (asked, start) = (*requests.borrow_and_update(), Instant::now());
            let tracker = self.clone();
            let pass = spawn_blocking(move || tracker.hooks.settle()).await;
            if let Err(cause) = pass.unwrap_or_else(|panic| Err(panic.into())) {
                tracing::warn!("the holders of new watches stay unknown: {cause}");
            }
            self.events.served.send_replace(asked);
            // However fast watches come, passes take at most half of one processor.
            sleep(start.elapsed()).await;
        }
    }

    async fn follow_kernel(self: Arc<Self>) -> io::Result<()> {
        let readiness = self.hooks.readiness().try_clone_to_owned()?;
        let readiness = register(readiness.into(), Interest::READABLE)?;
        loop {
            let mut event = readiness.readable().await?;
            let tracker = self.clone();
            spawn_blocking(move || tracker.take_news()).await??;
            // What one call leaves over raises no new event.
            if !has_event(self.hooks.readiness(), PollFlags::IN) {
                event.clear_ready();
            }
            sleep(REST).await;
        }
    }

    fn take_news(&self) -> io::Result<()> {
        let (closed, ended) = self.hooks.drain()?;
        ended.iter().for_each(|inode| lock(&self.watches).forget(*inode));
        if closed || !ended.is_empty() {
            self.events.changes.send_replace(());
        }
        Ok(())
    }
}
