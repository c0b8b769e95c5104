//! The arguments of `run`, and of the process that it starts for each variant.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, value_parser};

use super::{Commit, Source};

const COMMIT_FLAGS: [&str; 9] =
    ["mode", "timeout", "overwrite", "in_place", "dry_run", "skip_busy", "merge", "keep", "only"];

#[derive(Args)]
#[command(group(ArgGroup::new("commit_flags").args(COMMIT_FLAGS).multiple(true).requires("commit")))]
pub struct Run {
    /// The directory to fork. The command starts in the current one either way
    #[arg(default_value = ".", value_hint = clap::ValueHint::DirPath)]
    pub path: PathBuf,
    /// The command and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<OsString>,
    /// The fork's name; variants are NAME-1, NAME-2 and so on [default: a fresh one]
    #[arg(long)]
    pub name: Option<String>,
    /// Commit the fork if the command succeeds
    #[arg(long)]
    pub commit: bool,
    /// Drop the fork afterwards; with --commit, only if the command fails
    #[arg(long, conflicts_with = "keep")]
    pub discard: bool,
    /// Run N copies side by side, numbered in FORKFS_VARIANT; --commit takes the first to succeed
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    pub variants: Option<u16>,
    #[command(flatten)]
    pub source: Source,
    #[command(flatten, next_help_heading = "Options of --commit")]
    pub flags: Commit,
}

#[derive(Parser)]
pub struct Supervisor {
    /// The process of `forkfs run`
    pub parent: i32,
    /// Where the command starts
    pub directory: PathBuf,
    /// What to mount, what to mount it over, and the store to hide
    #[arg(long, num_args = 3, value_names = ["FORK", "BASE", "STORE"])]
    pub view: Vec<PathBuf>,
    /// For a fork that is still to be mounted: its overlay's directory, then each layer
    #[arg(long, value_name = "DIR")]
    pub overlay: Vec<PathBuf>,
    /// Without one, the supervisor only tries the view
    #[arg(last = true)]
    pub command: Vec<OsString>,
}
