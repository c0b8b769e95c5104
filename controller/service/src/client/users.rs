//! Each user's share of the service. Whatever one user does, it is their own share that runs out.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};

use forkfs_proto::{Reason, Refusal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::lock;

const MOST_CLIENTS: usize = 512;
/// Enough for 64 clients to send a full message at once.
const MOST_DESCRIPTORS: usize = 16_384;
/// Requests beyond this wait their turn, as do commands and chores.
const MOST_THREADS: usize = 4;
const MOST_COMMANDS: usize = 64;
const MOST_CHORES: usize = 2;

pub struct Users {
    present: Mutex<HashMap<u32, Weak<User>>>,
    descriptors_each: usize,
    /// For all but root together, since one person can have many user ids.
    common: Arc<Semaphore>,
}

pub struct User {
    pub uid: u32,
    clients: Arc<Semaphore>,
    descriptors: Vec<Arc<Semaphore>>,
    threads: Arc<Semaphore>,
    commands: Arc<Semaphore>,
    chores: Arc<Semaphore>,
}

/// A part of a user's share, given back when it is dropped.
#[derive(Default)]
pub struct Charge(Vec<OwnedSemaphorePermit>);

impl Users {
    /// `descriptors` is how many the process may have open.
    pub fn new(descriptors: usize) -> Self {
        Self {
            present: Mutex::default(),
            descriptors_each: MOST_DESCRIPTORS.min(descriptors / 4),
            common: share(descriptors / 2),
        }
    }

    pub fn get(&self, uid: u32) -> Arc<User> {
        let mut present = lock(&self.present);
        if let Some(user) = present.get(&uid).and_then(Weak::upgrade) {
            return user;
        }
        let common = (uid != 0).then(|| self.common.clone());
        let user = Arc::new(User {
            uid,
            clients: share(MOST_CLIENTS),
            descriptors: [share(self.descriptors_each)].into_iter().chain(common).collect(),
            threads: share(MOST_THREADS),
            commands: share(MOST_COMMANDS),
            chores: share(MOST_CHORES),
        });
        present.retain(|_, user| user.strong_count() > 0);
        present.insert(uid, Arc::downgrade(&user));
        user
    }

    /// The clients and the workers of the users that `counts`.
    pub fn usage(&self, counts: impl Fn(u32) -> bool) -> (usize, usize) {
        let present = lock(&self.present);
        let users = present.values().filter_map(Weak::upgrade).filter(|user| counts(user.uid));
        users.fold((0, 0), |(clients, workers), user| {
            let idle = user.commands.available_permits() + user.chores.available_permits();
            let clients = clients + MOST_CLIENTS - user.clients.available_permits();
            (clients, workers + MOST_COMMANDS + MOST_CHORES - idle)
        })
    }
}

impl User {
    pub fn admit(&self) -> Result<Charge, Refusal> {
        let seat = self.clients.clone().try_acquire_owned().map_err(|_| {
            let message = format!("user {} has the limit of {MOST_CLIENTS} connections", self.uid);
            Refusal::new(Reason::Limit, message)
        })?;
        let mut charge = Charge(vec![seat]);
        self.charge_descriptors(1, &mut charge).map(|()| charge)
    }

    pub fn charge_descriptors(&self, count: u32, charge: &mut Charge) -> Result<(), Refusal> {
        for share in &self.descriptors {
            charge.0.push(share.clone().try_acquire_many_owned(count).map_err(|_| {
                let message = format!("user {} has too many descriptors in the service", self.uid);
                Refusal::new(Reason::Limit, message)
            })?);
        }
        Ok(())
    }

    /// Does work that can block, on one of the user's threads.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let turn = turn(&self.threads).await;
        let work = move || {
            let _turn = turn;
            work()
        };
        Ok(tokio::task::spawn_blocking(work).await?)
    }

    pub async fn turn_for_command(&self) -> Charge {
        turn(&self.commands).await
    }

    pub async fn turn_for_chore(&self) -> Charge {
        turn(&self.chores).await
    }
}

fn share(size: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(size))
}

/// First come, first served. It could fail only if the semaphore were closed.
async fn turn(share: &Arc<Semaphore>) -> Charge {
    Charge(share.clone().acquire_owned().await.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_users_together_leave_room_for_root() {
        let users = Users::new(400);
        let all: Vec<_> = (1..=3).map(|uid| users.get(uid)).collect();
        let mut charge = Charge::default();
        assert!(all[0].charge_descriptors(100, &mut charge).is_ok());
        assert!(all[0].admit().is_err());
        assert!(all[1].charge_descriptors(100, &mut charge).is_ok());
        assert!(all[2].admit().is_err());
        assert!(users.get(0).admit().is_ok());
        drop(charge);
        assert!(all[2].admit().is_ok());
    }
}
