//! Work on users' stores. A worker has its user's full rights, whatever sandbox the client was in,
//! so it is only for root and for users whom the administrator has enabled.

mod chores;
pub mod stores;
pub mod worker;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use forkfs_proto::worker::COMMAND;
use forkfs_proto::{Command, Reason, Refusal, SETTINGS, Variable};
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use self::chores::Chore;
use self::stores::{Key, Store, Stores};
use self::worker::{Program, Setting, Worker};
use crate::client::credentials::Credentials;
use crate::client::peer::Peer;
use crate::client::users::Users;
use crate::counters::Counters;
use crate::{Config, mounts};

pub struct Operations {
    pub stores: Stores,
    pub users: Users,
    pub counters: Counters,
    config: Config,
    socket: PathBuf,
    /// Or why there is none.
    program: Result<Program, String>,
    due: Mutex<HashSet<(Chore, Key)>>,
    chore_workers: Mutex<HashSet<u32>>,
    /// Read-locked for each worker.
    shifts: Arc<RwLock<()>>,
    stopping: AtomicBool,
}

/// While one is held, the service does not stop.
pub type Shift = OwnedRwLockReadGuard<()>;

impl Operations {
    pub fn new(
        config: Config,
        socket: &Path,
        program: Result<Program, String>,
        stores: Stores,
        users: Users,
    ) -> Self {
        let (counters, due, chore_workers, shifts, stopping) = Default::default();
        let socket = socket.to_owned();
        Self {
            stores,
            users,
            counters,
            config,
            socket,
            program,
            due,
            chore_workers,
            shifts,
            stopping,
        }
    }

    pub fn allow(&self, peer: &Peer) -> Result<(), Refusal> {
        self.program.as_ref().map_err(|why| Refusal::new(Reason::Unsupported, why))?;
        self.trust(peer)
    }

    pub fn allow_mounts(&self, peer: &Peer) -> Result<(), Refusal> {
        self.trust(peer).and_then(|()| mounts::check_able())
    }

    fn trust(&self, peer: &Peer) -> Result<(), Refusal> {
        let denied = |message: String| Err(Refusal::new(Reason::Denied, message));
        let uid = peer.credentials.uid;
        if !peer.credentials.can_be_taken() {
            denied("the service can't take your ids, since it does not run as root".into())
        } else if !self.is_enabled(uid) {
            let file = self.config.file.display();
            denied(format!("user {uid} is not among the `operations` users in {file}"))
        } else if !peer.is_at_home {
            denied(
                "you are in a container, a chroot or a namespace that the service is not in".into(),
            )
        } else {
            Ok(())
        }
    }

    fn is_enabled(&self, uid: u32) -> bool {
        let own = Credentials::own();
        uid == own.uid || own.is_root() && self.config.operations.contains(&uid)
    }

    fn program(&self) -> io::Result<&Program> {
        self.program.as_ref().map_err(|why| io::Error::other(why.clone()))
    }

    /// Blocks. `streams` are the current directory, then standard input, output and error.
    pub fn start_command(
        &self,
        peer: &Peer,
        line: &Command,
        [directory, input, output, error]: [BorrowedFd<'_>; 4],
    ) -> io::Result<Worker> {
        let setting = Setting { directory: directory.try_clone_to_owned()?, umask: line.umask };
        let mut command = self.program()?.command(&peer.credentials, &line.environment, setting);
        command.arg(COMMAND).args(line.arguments.iter().map(|word| OsStr::from_bytes(word)));
        command.stdin(input.try_clone_to_owned()?);
        command.stdout(output.try_clone_to_owned()?).stderr(error.try_clone_to_owned()?);
        Worker::start(command).inspect(|_| self.counters.commands.add_one())
    }

    /// Blocks.
    pub fn remember(
        &self,
        peer: &Peer,
        directory: BorrowedFd<'_>,
        mut environment: Vec<Variable>,
    ) -> io::Result<Key> {
        let path = std::fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()))?;
        environment.retain(|it| SETTINGS.iter().any(|name| name.as_bytes() == it.name));
        let store = Store { path, credentials: peer.credentials.clone(), environment };
        let key = store.key();
        self.stores.remember(store).map(|()| key)
    }

    pub fn shift(&self) -> Result<Shift, Refusal> {
        let shift = self.shifts.clone().try_read_owned().ok();
        let shift = shift.filter(|_| !self.stopping.load(Ordering::Relaxed));
        shift.ok_or_else(|| Refusal::new(Reason::Unsupported, "the service is stopping"))
    }

    /// Starts no more workers, and waits for those that there are.
    pub async fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        drop(self.shifts.write().await);
    }
}
