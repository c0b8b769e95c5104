//! A service of the test's own: with its own socket and state, and with BPF switched off. No test
//! ever reaches the machine's.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use forkfs_proto::{Connection, Status};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::invocation::Invocation;
use crate::project::{Project, binary};

/// Nothing can be at this path.
pub const NO_SOCKET: &str = "/proc/forkfs-has-no-service";
/// Only a test that is failing waits this long.
pub const LONG: Duration = Duration::from_secs(120);

/// Tests of the library run in this process, which must not find the machine's service either.
#[allow(unsafe_code)]
#[unsafe(link_section = ".init_array")]
#[used]
static HIDE_SERVICE: extern "C" fn() = {
    extern "C" fn hide() {
        // SAFETY: it runs before `main`, so there is no other thread.
        unsafe { std::env::set_var("FORKFS_SOCKET", NO_SOCKET) };
    }
    hide
};

#[derive(Clone, Copy)]
pub enum ServiceMode {
    Absent,
    Off,
    Always,
    /// One that root has started for all tests.
    Shared,
}

impl ServiceMode {
    pub fn of_run() -> Self {
        match std::env::var("FORKFS_TEST_SERVICE").unwrap_or_default().as_str() {
            "" => Self::Absent,
            "off" => Self::Off,
            "always" => Self::Always,
            "shared" => Self::Shared,
            other => panic!("FORKFS_TEST_SERVICE holds {other}, not off, always or shared"),
        }
    }

    pub fn flag(self) -> Option<&'static str> {
        match self {
            Self::Absent | Self::Shared => None,
            Self::Off => Some("--service=off"),
            Self::Always => Some("--service=always"),
        }
    }
}

/// Dropping it stops the service, which first waits for its workers.
pub struct Daemon {
    child: Option<Child>,
    dir: TempDir,
}

impl Daemon {
    /// `settings` are more lines for its config file.
    pub fn start(settings: &str) -> Self {
        let mut daemon = Self::prepare(settings);
        daemon.launch(daemon.command());
        daemon
    }

    /// One that leaves the remains of a crash for the test to look at.
    pub fn unhurried() -> Self {
        Self::start("recovery_delay = '1d'")
    }

    pub fn prepare(settings: &str) -> Self {
        let daemon = Self { child: None, dir: TempDir::with_prefix("forkfs-service-").unwrap() };
        fs::set_permissions(daemon.dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        daemon.configure(settings);
        daemon
    }

    pub fn configure(&self, settings: &str) {
        let state = self.path("state");
        let text = format!("bpf = false\nstate_directory = '{}'\n{settings}", state.display());
        fs::write(self.path("config"), text).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("socket")
    }

    /// What starts it.
    pub fn command(&self) -> Invocation {
        let mut command = Command::new(binary());
        command.current_dir("/").env_clear().envs(std::env::vars_os().filter(|it| it.0 == "PATH"));
        command.env("FORKFS_SOCKET", NO_SOCKET).arg("daemon");
        command.arg("--socket").arg(self.socket()).arg("--config").arg(self.path("config"));
        Invocation::new(command)
    }

    /// Returns once it has said that it is ready, as it would to systemd.
    pub fn launch(&mut self, invocation: Invocation) {
        let mut command = invocation.into_command();
        self.launch_command(command.stdin(Stdio::null()));
    }

    pub fn launch_command(&mut self, command: &mut Command) {
        let (address, log) = (self.path("notify"), self.path("log"));
        let manager = UnixDatagram::bind(&address).unwrap();
        manager.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        command.env("NOTIFY_SOCKET", &address).stdout(Stdio::null());
        let child = self.child.insert(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        let mut state = [0; 7];
        eventually("the service is ready", || {
            let ended = child.try_wait().unwrap();
            assert!(ended.is_none(), "{}", fs::read_to_string(&log).unwrap());
            manager.recv(&mut state).is_ok() && state == *b"READY=1"
        });
        fs::remove_file(address).unwrap();
    }

    pub fn restart(&mut self) {
        self.end(Signal::SIGKILL);
        self.launch(self.command());
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.as_ref().unwrap().id().cast_signed())
    }

    pub fn end(&mut self, signal: Signal) -> ExitStatus {
        kill(self.pid(), signal).unwrap();
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.take().unwrap().wait().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn connect(&self) -> Connection {
        Connection::open(&self.socket(), LONG).unwrap()
    }

    pub fn status(&self) -> Status {
        self.connect().status().unwrap()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.status().counters.iter().find(|counter| counter.name == name).unwrap().value
    }

    /// Waits until it has no worker, and no client but the one that asks.
    pub fn await_idle(&self) {
        let mut connection = self.connect();
        eventually("the service is idle", || {
            let status = connection.status().unwrap();
            (status.clients, status.workers) == (1, 0)
        });
    }

    /// `forkfs` in a project, with this service at hand.
    pub fn client(&self, project: &Project, arguments: &str) -> Invocation {
        project
            .program(binary())
            .env("FORKFS_SOCKET", self.socket())
            .args(arguments.split_whitespace())
    }

    /// The same with `--service always`.
    pub fn forkfs(&self, project: &Project, arguments: &str) -> Invocation {
        self.client(project, &format!("--service always {arguments}"))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child
            && child.try_wait().unwrap().is_none()
        {
            let status = self.end(Signal::SIGTERM);
            let is_clean = status.success() && !self.log().contains("panicked");
            assert!(is_clean || std::thread::panicking(), "{status}: {}", self.log());
        }
    }
}

/// For what the service does in the background, and announces to nobody.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < LONG, "it never came true that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}
