//! A service of the benchmark's own.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use forkfs_proto::Connection;

pub struct Daemon {
    process: Child,
    pub socket: PathBuf,
}

impl Daemon {
    /// Also returns a first connection.
    pub fn start(directory: &Path) -> (Daemon, Connection) {
        let socket = directory.join("socket");
        let mut command = Command::new("forkfs");
        command.args(["daemon", "--socket"]).arg(&socket);
        let mut daemon = Daemon { process: command.spawn().unwrap(), socket };
        loop {
            if let Ok(mut connection) = Connection::open(&daemon.socket, Duration::from_secs(120)) {
                let status = connection.status().unwrap();
                assert!(status.holders.available, "{}", status.holders.why_not);
                return (daemon, connection);
            }
            assert_eq!(daemon.process.try_wait().unwrap(), None, "the service has ended");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub fn resident_megabytes(&self) -> f64 {
        let sizes = std::fs::read_to_string(format!("/proc/{}/statm", self.process.id())).unwrap();
        let pages: f64 = sizes.split(' ').nth(1).unwrap().parse().unwrap();
        pages * rustix::param::page_size() as f64 / 1e6
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
