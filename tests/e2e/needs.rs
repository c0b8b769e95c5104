//! What a test needs from its host, and what happens when the host lacks it.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// Leaves the test unless the host meets every [`Need`]: `needs!(Root, Program("git"))`.
macro_rules! needs {
    ($($need:expr),+) => {{
        use $crate::needs::Need::*;
        if !($($need.is_met())&&+) {
            return;
        }
    }};
}

#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// The test's path must contain `as_root`.
    Root,
    /// Root, and the right to mount, which a container may withhold.
    Mounts,
    /// The FUSE device, and for all but root `fusermount3`.
    Fuse,
    /// strace, and the right to trace.
    Strace,
    Program(&'static str),
    /// A program in [`tools`]. The test's path must contain `newest_git` or `with_jj`.
    Tool(&'static str),
    /// Something that the test probed by itself, and whether it was there.
    Probed(&'static str, bool),
}

impl Need {
    /// Says aloud when the need is not met, or fails the test under `FORKFS_TEST_STRICT`.
    pub fn is_met(self) -> bool {
        let (what, met) = match self {
            Need::Root => ("root", is_root()),
            Need::Mounts => ("root, to mount", is_root() && succeeds("unshare -m true")),
            Need::Fuse => {
                ("FUSE", succeeds("test -w /dev/fuse") && (is_root() || succeeds("fusermount3 -V")))
            }
            Need::Strace => ("strace", succeeds("strace -o /dev/null true")),
            Need::Program(name) => (name, succeeds(&format!("command -v {name}"))),
            Need::Tool(name) => (name, tools().is_some_and(|dir| dir.join(name).exists())),
            Need::Probed(what, met) => (what, met),
        };
        if !met {
            report_missing(what);
        }
        met
    }
}

/// The folder with the newest git and jj, which `tests/run` installs.
pub fn tools() -> Option<PathBuf> {
    std::env::var_os("FORKFS_TEST_TOOLS").filter(|dir| !dir.is_empty()).map(PathBuf::from)
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn succeeds(script: &str) -> bool {
    Command::new("sh")
        .args(["-c", script])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

fn report_missing(what: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    let strict = std::env::var_os("FORKFS_TEST_STRICT").is_some();
    assert!(!strict, "{test} needs {what}");
    // The harness would swallow `eprintln!` from a test that passes.
    let line = format!("NOT RUN: {test} needs {what}\n");
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
