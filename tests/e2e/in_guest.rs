//! The command and the library with a service that has loaded its BPF programs. Only a guest may
//! load them, so these tests are ignored elsewhere; `vm-tests/run` runs them.

mod appenders;
mod gate;
mod holders;

use std::fs;

use crate::daemon::Daemon;

fn daemon(settings: &str) -> Daemon {
    assert!(
        std::env::var_os("FORKFS_GUEST").is_some(),
        "this test needs a guest: use vm-tests/run"
    );
    let mut daemon = Daemon::prepare(settings);
    let config = fs::read_to_string(daemon.path("config")).unwrap();
    fs::write(daemon.path("config"), config.replace("bpf = false", "")).unwrap();
    daemon.launch(daemon.command());
    let holders = daemon.status().holders;
    assert!(holders.available, "{}", holders.why_not);
    daemon
}
