//! The arguments of `forkfs mount`, which `forkfs-mount` shares.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};

#[derive(Args)]
pub struct Mount {
    /// The directory that has the files; with a provider, an empty one at first
    pub lower: PathBuf,
    /// Where to show them
    pub mountpoint: PathBuf,
    /// Stay, and log to standard error, until it is unmounted or interrupted
    #[arg(long)]
    pub foreground: bool,
    /// What serves the mount
    #[arg(long, default_value = "auto")]
    pub backend: Backend,
    /// List each name#N in its directory
    #[arg(long)]
    pub show_versions: bool,
    /// Fill it from this git repository, as a working checkout
    #[arg(long, value_name = "REPO", conflicts_with = "provider")]
    pub git: Option<PathBuf>,
    /// The branch, tag or commit [default: as in the last mount, else HEAD]
    #[arg(long, value_name = "REV", requires = "git")]
    pub rev: Option<OsString>,
    /// Fill it from this shell command
    #[arg(long, value_name = "COMMAND")]
    pub provider: Option<OsString>,
    /// Give up on a request when that command has been silent for so long [default: 30s]
    #[arg(long, value_name = "TIME", requires = "provider", value_parser = forkfs::parse_duration)]
    pub provider_timeout: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Backend {
    /// The module if it is loaded and can serve it, else FUSE
    Auto,
    /// FUSE, which works anywhere
    Fuse,
    /// The forkfs module, which takes root
    Kernel,
}
