//! How the service starts `forkfs` as a worker. The first argument names the role.

/// Followed by a client's command line.
pub const COMMAND: &str = "--as-worker";
/// These two are followed by a store's path.
pub const RECOVER: &str = "--as-recovery";
pub const COLLECT: &str = "--as-collection";

/// Their exit code when no store is there.
pub const NO_STORE: u8 = 5;
