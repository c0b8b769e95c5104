//! The life of the process: it takes its socket, loads what it can, serves, and stops when told.

mod socket;
mod systemd;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};
use tokio::net::UnixListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;

use self::socket::Socket;
use crate::client::credentials::Credentials;
use crate::client::users::Users;
use crate::operations::Operations;
use crate::operations::stores::Stores;
use crate::operations::worker::Program;
use crate::session::Service;
use crate::tracker::Tracker;
use crate::tracker::hooks::Hooks;
use crate::{Config, Error};

const WANTED_DESCRIPTORS: u64 = 1 << 19;
/// Longer than a commit waits for a file in use.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves until SIGTERM, SIGINT or SIGHUP. `program` is the `forkfs` command, for workers.
pub fn run(config: Config, socket: &Path, program: &Path) -> Result<(), Error> {
    umask(Mode::from_raw_mode(0o022));
    let socket = Socket::claim(socket)?;
    let stores = open_stores(&config)?;
    let program = open_program(program);
    let users = Users::new(raise_descriptor_limit());
    let tracker = crate::tracker::bpf::load(&config).map(|hooks| Arc::new(Tracker::new(hooks)));
    let path = std::path::absolute(&socket.path).map_err(cannot_start)?;
    let operations = Arc::new(Operations::new(config, &path, program, stores, users));

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(cannot_start)?;
    let served = runtime.block_on(serve(Arc::new(Service { tracker, operations }), &socket));
    // A thread that hangs in some client's filesystem must not keep the process.
    runtime.shutdown_background();
    served
}

async fn serve<H: Hooks>(service: Arc<Service<H>>, socket: &Socket) -> Result<(), Error> {
    let mut stop = StopSignals::new().map_err(cannot_start)?;
    let listener = socket.listen()?;
    match &service.tracker {
        Ok(tracker) => {
            tracker.start();
            tracker.hooks.gate_support().unwrap_or_else(|why| tracing::warn!("no gate: {why}"));
        }
        Err(why) => tracing::warn!("no holders and no gate: {why}"),
    }
    service.operations.start();
    tracing::info!(socket = ?socket.path, "ready");
    systemd::notify("READY=1");

    // Workers that are still running need the socket, for the gate.
    tokio::select! {
        () = accept(&service, &listener) => {}
        () = wind_down(&service.operations, &mut stop) => {}
    }
    socket.unlink();
    Ok(())
}

pub async fn accept<H: Hooks>(service: &Arc<Service<H>>, listener: &UnixListener) {
    loop {
        match listener.accept().await.and_then(|(socket, _)| socket.into_std()) {
            Ok(socket) => service.welcome(socket),
            Err(cause) => {
                tracing::warn!("cannot accept a client: {cause}");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn wind_down(operations: &Operations, stop: &mut StopSignals) {
    stop.next().await;
    tracing::info!("stopping");
    systemd::notify("STOPPING=1");
    tokio::select! {
        () = operations.stop() => return,
        () = sleep(STOP_TIMEOUT) => {}
        () = stop.next() => {}
    }
    tracing::warn!("some workers are left to finish by themselves");
}

struct StopSignals([Signal; 3]);

impl StopSignals {
    fn new() -> io::Result<Self> {
        let [end, interrupt, hang_up] =
            [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
        Ok(Self([end?, interrupt?, hang_up?]))
    }

    async fn next(&mut self) {
        let [end, interrupt, hang_up] = &mut self.0;
        tokio::select! {
            _ = end.recv() => {}
            _ = interrupt.recv() => {}
            _ = hang_up.recv() => {}
        }
    }
}

/// Only a directory that the administrator named is a must.
fn open_stores(config: &Config) -> Result<Stores, Error> {
    let hint = "set state_directory to a directory that is this service's alone";
    let open = |dir: &Path| {
        Stores::open(dir).map_err(|cause| Error::cannot("keep state in", dir, cause, hint))
    };
    if let Some(dir) = &config.state_directory {
        return open(dir);
    }
    let no_home = || Error { message: "HOME is not set".into(), hint };
    let opened = default_state_directory().ok_or_else(no_home).and_then(|dir| open(&dir));
    Ok(opened.unwrap_or_else(|error| {
        tracing::warn!("stores will be forgotten when the service stops: {error}");
        Stores::default()
    }))
}

fn default_state_directory() -> Option<PathBuf> {
    if Credentials::own().is_root() {
        return Some("/var/lib/forkfs".into());
    }
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let dir =
        absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
    Some(dir.join("forkfs"))
}

fn open_program(path: &Path) -> Result<Program, String> {
    let hint = "install forkfs beside forkfs-daemon, and restart the service";
    let program = Program::open(path).map_err(|cause| Error::cannot("open", path, cause, hint));
    program
        .map_err(|error| error.to_string())
        .inspect_err(|why| tracing::warn!("no operations: {why}"))
}

/// Raises it as far as it may, and returns it.
fn raise_descriptor_limit() -> usize {
    let hard = getrlimit(Resource::Nofile).maximum.unwrap_or(WANTED_DESCRIPTORS);
    let limit = |most| Rlimit { current: Some(most), maximum: Some(most) };
    let mut tries = [hard.max(WANTED_DESCRIPTORS), hard].into_iter();
    let raised = tries.find(|most| setrlimit(Resource::Nofile, limit(*most)).is_ok());
    let most = raised.or(getrlimit(Resource::Nofile).current).unwrap_or(hard);
    most.min(WANTED_DESCRIPTORS) as usize
}

fn cannot_start(cause: io::Error) -> Error {
    Error { message: format!("cannot start: {cause}"), hint: "check the process's limits" }
}
