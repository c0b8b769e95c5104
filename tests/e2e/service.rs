//! The system service, without BPF. Each test starts one of its own.

mod clients;
mod crashes;
mod lifecycle;
mod stores;
mod workers;

use std::fs;

use nix::unistd::Pid;

use crate::daemon::Daemon;

/// The one child of the service.
fn worker_of(daemon: &Daemon) -> Pid {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
    let children = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("children")).ok();
    let children: String = threads.flatten().filter_map(children).collect();
    Pid::from_raw(children.trim().parse().unwrap())
}

/// The words after `label` in a process's status.
fn status_field(pid: Pid, label: &str) -> Vec<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    line.split_whitespace().map(str::to_owned).collect()
}
