//! Black-box tests of the `forkfs` command and library, on real files and processes.
//!
//! | variable | effect |
//! |---|---|
//! | `FORKFS_TEST_DIR` | where projects are made, and so which filesystem is tested |
//! | `FORKFS_BIN` | the command under test, by default the one that cargo built |
//! | `FORKFS_TEST_SERVICE` | `off` or `always`: every command gets that `--service`, and with `always` every project a service |
//! | `FORKFS_TEST_BACKEND` | `fuse` or `kernel`: the back end that each mount must turn out to have |
//! | `FORKFS_TEST_TOOLS` | the folder with the newest `git` and `jj` |
//! | `FORKFS_TEST_STRICT` | a test that lacks what it needs fails rather than saying so |
//!
//! A test that needs root has `as_root` in its path, so that `--skip as_root` leaves it out.

#[macro_use]
mod needs;
mod attended;
mod daemon;
mod holder;
mod invocation;
mod project;

mod advice;
mod busy;
mod collection;
mod commit;
mod config;
mod conflicts;
mod diff;
mod disk;
mod faults;
mod fork;
mod git;
mod history;
mod in_guest;
mod interleaved;
mod library;
mod links;
mod lock;
mod mcp;
mod metadata;
mod model;
mod mounts;
mod names;
mod nested;
mod output;
mod races;
mod released;
mod remote;
mod run;
mod service;
mod shell;
mod stacked;
mod storage;
mod store;
mod syscalls;
mod terminal;
mod trees;
mod usage;
mod volume;
