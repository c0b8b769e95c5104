//! Black-box tests of the `forkfs` command and library, on real files and processes.
//!
//! | variable | effect |
//! |---|---|
//! | `FORKFS_TEST_DIR` | where projects are made, and so which filesystem is tested |
//! | `FORKFS_BIN` | the command under test, by default the one that cargo built |
//! | `FORKFS_TEST_STRICT` | a test that lacks what it needs fails rather than saying so |
//!
//! A test that needs root has `as_root` in its path, so that `--skip as_root` leaves it out.

#[macro_use]
mod needs;
mod invocation;
mod project;

mod faults;
mod model;
mod races;
