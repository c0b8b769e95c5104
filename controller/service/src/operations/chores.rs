//! Recovering and collecting known stores, in workers that nobody waits for.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use forkfs_proto::worker::{COLLECT, NO_STORE, RECOVER};
use nix::unistd::{User as Account, getgrouplist};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Operations;
use super::stores::{Key, Store};
use super::worker::{Change, Setting, Worker};
use crate::client::credentials::Credentials;
use crate::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Chore {
    Recover,
    Collect,
}

impl Operations {
    /// Recovers all stores now, and collects them from then on.
    pub fn start(self: &Arc<Self>) {
        self.schedule_all(Chore::Recover);
        tokio::spawn(self.clone().flush_records());
        let (operations, interval) = (self.clone(), self.config.gc_interval);
        tokio::spawn(async move {
            while !interval.is_zero() {
                sleep(interval).await;
                operations.schedule_all(Chore::Collect);
            }
        });
    }

    /// For a store whose client went away in the middle of a commit.
    pub fn recover_soon(self: &Arc<Self>, store: Key) {
        self.schedule(Chore::Recover, store, self.config.recovery_delay);
    }

    /// A recovery that dies must not be the cause of the next one, without end.
    pub fn is_chore(&self, pid: u32) -> bool {
        lock(&self.chore_workers).contains(&pid)
    }

    async fn flush_records(self: Arc<Self>) {
        loop {
            self.stores.written.notified().await;
            let operations = self.clone();
            if let Ok(Err(cause)) = spawn_blocking(move || operations.stores.flush()).await {
                tracing::warn!("cannot flush the state directory: {cause}");
            }
        }
    }

    fn schedule_all(self: &Arc<Self>, chore: Chore) {
        for store in self.stores.all() {
            self.schedule(chore, store.key(), Duration::ZERO);
        }
    }

    /// A chore that has yet to start serves all who ask for it meanwhile.
    fn schedule(self: &Arc<Self>, chore: Chore, key: Key, delay: Duration) {
        if !self.is_enabled(key.0) || !lock(&self.due).insert((chore, key.clone())) {
            return;
        }
        let operations = self.clone();
        tokio::spawn(async move {
            sleep(delay).await;
            if let Err(cause) = operations.perform(chore, &key).await {
                operations.counters.failed_chores.add_one();
                let command = if chore == Chore::Recover { "recover" } else { "gc" };
                tracing::warn!(user = key.0, store = ?key.1, "{cause}; try `forkfs {command}` there");
            }
        });
    }

    async fn perform(self: &Arc<Self>, chore: Chore, key: &Key) -> io::Result<()> {
        let user = self.users.get(key.0);
        let _turn = user.turn_for_chore().await;
        lock(&self.due).remove(&(chore, key.clone()));
        let (Some(store), Ok(_shift)) = (self.stores.get(key), self.shift()) else { return Ok(()) };
        let operations = self.clone();
        let worker = user.offload(move || operations.start_chore(chore, &store)).await??;
        let pid = worker.pid();
        lock(&self.chore_workers).insert(pid);
        let end = worker.finish().await;
        lock(&self.chore_workers).remove(&pid);
        match (end?, chore) {
            (Change::Exited(0), Chore::Recover) => self.counters.recoveries.add_one(),
            (Change::Exited(0), Chore::Collect) => self.counters.collections.add_one(),
            // At boot, its filesystem may be yet to come.
            (Change::Exited(NO_STORE), Chore::Recover) => {}
            (Change::Exited(NO_STORE), Chore::Collect) => {
                let (operations, key) = (self.clone(), key.clone());
                user.offload(move || operations.stores.forget(&key)).await??;
            }
            (end, _) => return Err(io::Error::other(format!("the worker ended as {end:?}"))),
        }
        Ok(())
    }

    fn start_chore(&self, chore: Chore, store: &Store) -> io::Result<Worker> {
        let setting = Setting { directory: File::open("/")?.into(), umask: 0o022 };
        let credentials = as_of_today(&store.credentials)?;
        let mut command = self.program()?.command(&credentials, &store.environment, setting);
        command.arg(if chore == Chore::Recover { RECOVER } else { COLLECT }).arg(&store.path);
        command.env("FORKFS_SOCKET", &self.socket);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Worker::start(command)
    }
}

/// Leaves out the groups that the user has been taken out of since.
fn as_of_today(recorded: &Credentials) -> io::Result<Credentials> {
    let mut credentials = recorded.clone();
    if recorded.uid != Credentials::own().uid
        && let Some(account) = Account::from_uid(recorded.uid.into())?
    {
        let member_of = getgrouplist(&CString::new(account.name)?, account.gid)?;
        credentials.groups.retain(|group| member_of.contains(&group.as_raw().into()));
        if !member_of.contains(&recorded.gid.into()) {
            credentials.gid = account.gid.as_raw();
        }
    }
    Ok(credentials)
}

#[cfg(test)]
mod tests {
    use rustix::process::Gid;

    use super::*;

    #[test]
    fn a_group_that_the_user_has_left_is_not_given_to_a_chore() {
        let mut accounts =
            ["nobody", "root"].into_iter().filter_map(|name| Account::from_name(name).ok()?);
        let other = accounts.find(|it| it.uid.as_raw() != Credentials::own().uid).unwrap();
        let (uid, own, left) = (other.uid.as_raw(), other.gid.as_raw(), 54_399);
        let groups = [own, left].map(Gid::from_raw).into();
        let recorded = Credentials { uid, gid: left, groups, ..Credentials::own().clone() };
        let today = as_of_today(&recorded).unwrap();
        assert_eq!((today.gid, today.groups), (own, vec![Gid::from_raw(own)]));
    }
}
