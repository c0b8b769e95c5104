//! Arguments that several commands take.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use forkfs::CommitMode;

#[derive(Args)]
pub struct Forks {
    /// The bases, then the forks' name. Without a base, every fork of that name
    #[arg(required = true, value_name = "PATH... NAME", value_hint = clap::ValueHint::AnyPath)]
    pub words: Vec<OsString>,
    /// Read the bases from FILE, one a line; - is standard input
    #[arg(long, value_name = "FILE")]
    pub files_from: Option<PathBuf>,
    /// The paths in FILE are separated by NUL
    #[arg(short = '0', long, requires = "files_from")]
    pub null: bool,
}

#[derive(Args)]
pub struct Transaction {
    /// On a file in use: refuse at once; wait 45 s, then refuse; wait 5 s, then go on [env: FORKFS_MODE]
    #[arg(long, value_name = "agent|interactive|force")]
    pub mode: Option<CommitMode>,
    /// How long to wait in interactive and force mode: seconds, or such as 200ms or 2m
    #[arg(long, value_name = "TIME", value_parser = forkfs::parse_duration)]
    pub timeout: Option<Duration>,
    /// Win a conflict; what the base had becomes a version
    #[arg(long)]
    pub overwrite: bool,
    /// Rewrite the file rather than replace it: for hard links and bind mounts
    #[arg(long)]
    pub in_place: bool,
    /// Say what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
#[group(skip)]
pub struct Commit {
    #[command(flatten)]
    pub how: Transaction,
    /// Commit what is free, list the rest, and exit 3 if there is any
    #[arg(long)]
    pub skip_busy: bool,
    /// Merge text that changed on both sides
    #[arg(long)]
    pub merge: bool,
    /// Keep the forks, to go on working in them
    #[arg(long)]
    pub keep: bool,
    /// Commit only the paths that match; the fork stays if anything is left
    #[arg(long, value_name = "GLOB")]
    pub only: Vec<String>,
}

#[derive(Args)]
pub struct Source {
    /// Start from this fork, and commit into it; from a template, commit into its base
    #[arg(long, value_name = "FORK")]
    pub from: Option<String>,
    /// Leave out of a tree the paths that match, as in .gitignore
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Hard-link the template's files that match, read-only, rather than copy them
    #[arg(long, value_name = "GLOB")]
    pub share: Vec<String>,
    /// How to make the fork; auto takes the cheapest that works
    #[arg(long, default_value = "auto")]
    pub method: MethodChoice,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum MethodChoice {
    Auto,
    Snapshot,
    Lazy,
    Reflink,
    Copy,
}
