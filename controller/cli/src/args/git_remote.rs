//! The arguments of `git-remote-forkfs`. They are no part of `forkfs` itself.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;

const OVERVIEW: &str = "\
Git starts it by itself. The directory is branch main, and each of its tree forks is a branch too.

Examples:
  git clone forkfs::/srv/site
  git push origin redesign     # makes or updates the fork redesign";

/// Git's remote helper for forkfs; use `git clone forkfs::/path/to/project`
#[derive(Parser)]
#[command(name = "git-remote-forkfs", version, after_help = OVERVIEW)]
pub struct Arguments {
    /// The remote's name
    pub remote: OsString,
    /// The project's directory
    pub dir: PathBuf,
    #[arg(long, hide = true)]
    pub listen: Option<SocketAddr>,
    #[arg(long, hide = true)]
    pub token_file: Option<PathBuf>,
    #[arg(long, hide = true)]
    pub store: Option<PathBuf>,
    #[arg(long, hide = true)]
    pub no_sync: bool,
    #[arg(long, hide = true)]
    pub no_service: bool,
    #[arg(long, hide = true)]
    pub json: bool,
    #[arg(long, hide = true)]
    pub quiet: bool,
}
