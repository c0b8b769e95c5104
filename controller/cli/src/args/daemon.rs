//! The arguments of `forkfs daemon`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

#[derive(Args)]
pub struct Daemon {
    /// Describe the running service, rather than be it
    pub action: Option<DaemonAction>,
    /// The service's socket [env: FORKFS_SOCKET] [default: /run/forkfs/socket]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Its config file [default: /etc/forkfs/service.toml]
    #[arg(long, value_name = "FILE", conflicts_with = "action")]
    pub config: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum DaemonAction {
    Status,
}
