//! Sessions over a real socket, with real users and files, and a fake kernel.

mod limits;
mod pids;
mod rights;
mod waiting;

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use forkfs_proto::{Answer, Connection, Holder, Holders};
use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_gid, set_thread_groups, set_thread_uid};
use tempfile::TempDir;
use tokio::sync::oneshot;

use super::Service;
use crate::Config;
use crate::client::credentials::Credentials;
use crate::client::users::Users;
use crate::operations::Operations;
use crate::operations::stores::Stores;
use crate::start::accept;
use crate::tracker::Tracker;
use crate::tracker::fake::{Fake, inode};
use crate::tracker::hooks::Opener;

const ANN: u32 = 54_321;
const BOB: u32 = 54_322;
const STAFF: u32 = 54_330;
const LONG: Duration = Duration::from_secs(60);

struct Rig {
    tracker: Arc<Tracker<Fake>>,
    dir: TempDir,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Rig {
    fn new() -> Self {
        let (dir, tracker) = (TempDir::new().unwrap(), Arc::new(Tracker::new(Fake::new())));
        let socket = dir.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        listener.set_nonblocking(true).unwrap();
        chmod(dir.path(), 0o755);
        chmod(&socket, 0o666);
        let (config, program) = (Config::parse(&socket, "").unwrap(), Err("none".into()));
        let operations =
            Operations::new(config, &socket, program, Stores::default(), Users::new(1024));
        let service =
            Arc::new(Service { tracker: Ok(tracker.clone()), operations: operations.into() });
        let (stop, stopped) = oneshot::channel();
        let serve = async move {
            service.tracker.iter().for_each(Tracker::start);
            let listener = listener.try_into().unwrap();
            tokio::select! { () = accept(&service, &listener) => {}, _ = stopped => {} }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { tracker, dir, running: Some((stop, thread::spawn(move || runtime.block_on(serve)))) }
    }

    fn kernel(&self) -> &Fake {
        &self.tracker.hooks
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn connect(&self) -> Connection {
        Connection::open(&self.path("socket"), LONG).unwrap()
    }

    fn connect_as(&self, uid: u32, groups: &[u32]) -> Connection {
        let connect = || {
            let groups: Vec<_> = groups.iter().copied().map(Gid::from_raw).collect();
            set_thread_groups(&groups).unwrap();
            set_thread_gid(Gid::from_raw(uid)).unwrap();
            set_thread_uid(Uid::from_raw(uid)).unwrap();
            self.connect()
        };
        thread::scope(|scope| scope.spawn(connect).join().unwrap())
    }

    /// Makes a file, or a directory if the name ends in a slash, and gives its `O_PATH` descriptor.
    fn make(&self, name: &str, mode: u32) -> File {
        let path = self.path(name);
        if name.ends_with('/') { fs::create_dir(&path) } else { fs::write(&path, "") }.unwrap();
        chmod(&path, mode);
        handle(&path)
    }

    fn hold(&self, top: &File, openers: impl IntoIterator<Item = Opener>) {
        self.kernel().state().openers.insert(inode(top), openers.into_iter().collect());
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let (stop, thread) = self.running.take().unwrap();
        drop(stop);
        thread.join().unwrap();
    }
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn handle(path: &Path) -> File {
    File::options().read(true).custom_flags(libc::O_PATH).open(path).unwrap()
}

fn opener(uid: u32, path: Option<&str>) -> Opener {
    Opener { holder: Holder { uid, path: path.map(Into::into), ..Holder::default() }, started: 0 }
}

fn holders(client: &mut Connection, file: &File) -> Answer<Holders> {
    client.holders(&[file.as_fd()], true).unwrap().remove(0)
}

/// Says aloud that the test can't run, or fails it under `FORKFS_TEST_STRICT`.
fn lacks(what: &str, is_there: bool) -> bool {
    if !is_there {
        assert!(std::env::var_os("FORKFS_TEST_STRICT").is_none(), "the test needs {what}");
        let test = thread::current();
        writeln!(std::io::stderr(), "NOT RUN: {} needs {what}", test.name().unwrap()).unwrap();
    }
    !is_there
}

fn lacks_root() -> bool {
    lacks("root", Credentials::own().is_root())
}
