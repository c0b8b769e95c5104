//! The command line.

mod daemon;
mod groups;
mod help;
mod mount;
mod run;
mod storage;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::{Args, Parser, Subcommand, ValueEnum};
use forkfs::{CommitMode, Purge};

pub use self::daemon::{Daemon, DaemonAction};
pub use self::groups::{Commit, Forks, MethodChoice, Source, Transaction};
pub use self::help::parse;
pub use self::mount::{Backend, Mount};
pub use self::run::{Run, Supervisor};
pub use self::storage::StorageAction;

const HELP_WIDTH: usize = 100;

const OVERVIEW: &str = "\
Examples:
  cd \"$(forkfs fork . try)\"   # work in a fork of this project, then cd back
  forkfs diff try
  forkfs commit try           # or: forkfs discard try
  forkfs undo

  forkfs run --commit -- sh -c './codemod && cargo test'
  $EDITOR \"$(forkfs fork nginx.conf draft)\"

Exit codes: 0 done, 1 error, 2 usage, 3 busy, 4 conflict, 5 not found";

/// Fork files or whole projects, work on the forks with any tool, then commit them all or nothing
#[derive(Parser)]
#[command(name = "forkfs", version, after_help = OVERVIEW, max_term_width = HELP_WIDTH)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// Print one JSON document, on failure too
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress, notices or confirmations
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Use this store rather than the nearest .forkfs [env: FORKFS_STORE]
    #[arg(long, global = true, value_name = "DIR")]
    pub store: Option<PathBuf>,
    /// auto: ask the system service if it runs; off: never; always: run the command in it
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto")]
    pub service: Service,
    /// Flush nothing: safe against a killed process, not against a power cut
    #[arg(long, global = true)]
    pub no_sync: bool,
    /// Do not send a diff through the pager
    #[arg(long, global = true)]
    pub no_pager: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Service {
    Auto,
    Off,
    Always,
}

#[derive(Subcommand)]
pub enum Command {
    /// Fork files or directories, and print the paths of the forks
    #[command(
        override_usage = "forkfs fork [OPTIONS] [PATH...] NAME",
        after_help = "\
Examples:
  forkfs fork nginx.conf draft
  git ls-files -z '*.c' | forkfs fork --files-from - -0 rename
  forkfs fork nginx.conf variant --from draft
  cd \"$(forkfs fork . try)\"
  forkfs fork . try --at ../try --exclude target --exclude '*.log'
  forkfs fork . vm1 --from golden --share '*.img'"
    )]
    Fork {
        #[command(flatten)]
        forks: Forks,
        #[command(flatten)]
        source: Source,
        /// Put the fork of a tree here: a new or empty directory on the store's mount
        #[arg(long, value_name = "DIR")]
        at: Option<PathBuf>,
    },
    /// Print the path of a fork
    #[command(
        override_usage = "forkfs path [OPTIONS] [PATH] NAME",
        after_help = "\
Examples:
  $EDITOR \"$(forkfs path nginx.conf draft)\""
    )]
    Path(Forks),
    /// Apply the changes in forks to their bases (the originals), all or nothing
    #[command(
        override_usage = "forkfs commit [OPTIONS] [PATH...] NAME",
        after_help = "\
Examples:
  forkfs commit nginx.conf draft
  forkfs commit rename --skip-busy     # every fork called rename that is free
  forkfs commit draft --mode interactive --timeout 2m
  forkfs commit try --merge
  forkfs commit try --only 'src/**'    # the rest stays in the fork"
    )]
    Commit {
        #[command(flatten)]
        forks: Forks,
        #[command(flatten)]
        flags: Commit,
    },
    /// Delete forks and the changes in them
    #[command(
        override_usage = "forkfs discard [OPTIONS] [PATH...] NAME",
        after_help = "\
Examples:
  forkfs discard nginx.conf draft
  forkfs discard rename"
    )]
    Discard {
        #[command(flatten)]
        forks: Forks,
        /// Go on although a fork is in use or has forks
        #[arg(long)]
        force: bool,
    },
    /// Drop the changes in forks and copy their bases again, keeping their paths
    #[command(
        override_usage = "forkfs reset [OPTIONS] [PATH...] NAME",
        after_help = "\
Examples:
  forkfs reset nginx.conf draft"
    )]
    Reset {
        #[command(flatten)]
        forks: Forks,
        /// Start from this fork, and commit into it from now on
        #[arg(long, value_name = "FORK")]
        from: Option<String>,
        /// Go on although a fork is in use or has forks
        #[arg(long)]
        force: bool,
    },
    /// List the forks, what each changed, and which changed the same files
    #[command(after_help = "\
Examples:
  forkfs list
  forkfs list --json | jq -r '.forks[].path'")]
    List,
    /// Describe a fork
    #[command(
        override_usage = "forkfs show [OPTIONS] [PATH] NAME",
        after_help = "\
Examples:
  forkfs show nginx.conf draft"
    )]
    Show(Forks),
    /// Show what a fork changed, as a patch that `git apply` takes
    #[command(
        override_usage = "forkfs diff [OPTIONS] [PATH] NAME",
        after_help = "\
Examples:
  forkfs diff nginx.conf draft
  forkfs diff rename --stat
  forkfs diff try --name-status"
    )]
    Diff {
        #[command(flatten)]
        forks: Forks,
        /// Count the changed lines of each file
        #[arg(long, conflicts_with = "name_status")]
        stat: bool,
        /// List the changed files, as added (A), modified (M) or deleted (D)
        #[arg(long)]
        name_status: bool,
    },
    /// Run a command in a new fork, which it sees at the base's own path
    #[command(
        override_usage = "forkfs run [OPTIONS] [PATH] -- CMD...",
        after_help = "\
Examples:
  forkfs run --name try -- npm update      # then: forkfs diff try
  forkfs run --commit -- sh -c './codemod && cargo test'
  forkfs run --discard -- make distcheck
  forkfs run --variants 3 --commit -- sh -c './fix --seed $FORKFS_VARIANT && make test'

It exits with the command's status, or with 3 or 4 if the commit is refused; the fork then stays."
    )]
    Run(Run),
    /// Keep commits, resets and discards out of a path while a command runs
    #[command(
        override_usage = "forkfs lock [OPTIONS] PATH -- CMD...",
        after_help = "\
Examples:
  forkfs lock . -- cargo build
  forkfs lock \"$(forkfs path try)\" -- npm run dev"
    )]
    Lock {
        /// A base or a fork, or a directory in one
        path: PathBuf,
        /// The command and its arguments
        #[arg(last = true, required = true, value_name = "CMD")]
        command: Vec<OsString>,
    },
    /// Make a fork a template that other forks start from, or an ordinary fork again
    #[command(
        override_usage = "forkfs template [OPTIONS] promote|demote [PATH] NAME",
        after_help = "\
Examples:
  forkfs template promote golden
  forkfs fork . job1 --from golden --share '*.img'
  forkfs template demote golden      # once it has no forks"
    )]
    Template {
        /// What to do
        action: TemplateAction,
        #[command(flatten)]
        forks: Forks,
    },
    /// List commits, newest first
    #[command(after_help = "\
Examples:
  forkfs log -n 5")]
    Log {
        /// How many to list
        #[arg(short = 'n', long = "max-count", value_name = "COUNT", default_value_t = 20)]
        count: usize,
    },
    /// Reverse a commit
    #[command(after_help = "\
Examples:
  forkfs undo        # the newest commit; again for the one before it
  forkfs undo 12     # if 12 is itself an undo, this redoes its commit")]
    Undo {
        /// A commit's id, from `forkfs log`
        id: Option<u64>,
        #[command(flatten)]
        how: Transaction,
    },
    /// List a file's versions
    #[command(after_help = "\
Examples:
  forkfs versions nginx.conf")]
    Versions {
        /// The file, which may have been deleted
        file: PathBuf,
    },
    /// Make a former version the live file
    #[command(after_help = "\
Examples:
  forkfs restore nginx.conf 0")]
    Restore {
        /// The file, which may have been deleted
        file: PathBuf,
        /// A version's number, from `forkfs versions`
        #[arg(value_name = "N")]
        number: u64,
        #[command(flatten)]
        how: Transaction,
    },
    /// Delete versions of a file, and renumber the rest from 0
    #[command(after_help = "\
Examples:
  forkfs purge nginx.conf           # all but the live file
  forkfs purge -k 3 nginx.conf
  forkfs purge -d 0-4 nginx.conf")]
    Purge {
        /// Keep the N newest, the live file included [default: 1]
        #[arg(short, long, value_name = "N", conflicts_with = "delete")]
        keep: Option<u64>,
        /// Delete version A, or A to B
        #[arg(short, long, value_name = "A[-B]", value_parser = range)]
        delete: Option<Purge>,
        /// The file, which may have been deleted
        file: PathBuf,
    },
    /// Print or set how many versions the files in a directory keep
    #[command(after_help = "\
The limit applies in a mount, and to the versions from commits once the undo window has passed.

Examples:
  forkfs dirmaxv -s 10 etc     # the live file and nine former versions
  forkfs dirmaxv etc/nginx")]
    Dirmaxv {
        /// Set the limit, which subdirectories inherit
        #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(i32::MAX)))]
        set: Option<u32>,
        /// The directory
        dir: PathBuf,
    },
    /// Mount a directory so that every save keeps a version, or files are fetched on demand
    #[command(after_help = "\
Examples:
  forkfs mount ~/notes.lower ~/notes && forkfs dirmaxv -s 10 ~/notes
  cat ~/notes/todo.txt#0
  forkfs mount lower linux --git ~/src/linux --rev v6.1
  forkfs mount lower view --provider './provider.py /srv/data'")]
    Mount(Mount),

    /// Unmount a forkfs mount, even if its process has died
    #[command(after_help = "\
Examples:
  forkfs unmount ~/notes")]
    Unmount {
        /// Where it is mounted
        mountpoint: PathBuf,
    },

    /// Show whether each path is a placeholder, hydrated or full
    #[command(after_help = "\
Examples:
  forkfs state linux/Makefile linux/drivers")]
    State {
        /// In a mount, or in its lower directory
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },

    /// Name the processes that have a file open or mapped, or are running it
    #[command(after_help = "\
Examples:
  forkfs holders nginx.conf
  sudo forkfs holders /etc/nginx     # other users' processes too")]
    Holders {
        /// A file, or a directory for the files under it
        path: PathBuf,
    },
    /// Finish interrupted work, and rebuild a damaged registry
    #[command(after_help = "\
Examples:
  forkfs recover")]
    Recover,
    /// Verify the store and report late writes; exit 1 on a finding
    #[command(after_help = "\
Examples:
  forkfs check || echo 'a write needs your attention'")]
    Check,
    /// Free the space of expired versions, leftovers and old, unchanged forks
    #[command(after_help = "\
Examples:
  forkfs gc")]
    Gc,
    /// Show the disk space in use, or manage volumes that have reflinks
    #[command(after_help = "\
Examples:
  forkfs storage status
  forkfs storage status --json | jq .used
  sudo forkfs storage create ~/work --size 200G
  sudo forkfs storage compact")]
    Storage {
        #[command(subcommand)]
        action: StorageAction,
    },
    /// Show which features work on this host and filesystem, and how to enable the rest
    #[command(after_help = "\
Examples:
  forkfs doctor /srv/project")]
    Doctor {
        /// A directory on the filesystem to try
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Run the system service in the foreground, or describe the one that is running
    #[command(after_help = "\
forkfs works without it. It names the holders of files at once, ends late writes, and recovers stores
by itself. `status` shows what it can do on this kernel, and its watches, clients and counters.

Examples:
  sudo forkfs daemon
  forkfs daemon status")]
    Daemon(Daemon),
    /// Run an MCP server that gives an agent forks as tools
    #[command(after_help = "\
Its tools are fork, list, diff, commit, discard, undo and holders. They refuse paths outside DIR.

Examples:
  forkfs mcp /srv/project     # as the command in an agent's MCP settings")]
    Mcp {
        /// The directory that the tools work in
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Serve a directory and its forks as git branches over HTTP, protected by a token
    #[command(after_help = "\
It prints its URL, and serves until it is interrupted. The token is the password, for any user name.
On the same host, git needs no server: git clone forkfs::/srv/project

Examples:
  forkfs serve /srv/project
  forkfs serve --listen 127.0.0.1:0 --token-file /run/secrets/forkfs")]
    Serve {
        /// The directory that is branch main
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// An IP address and a port; port 0 is any free one
        #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7419")]
        listen: SocketAddr,
        /// Read the token from FILE [env: FORKFS_TOKEN, the token itself] [default: one kept in the store]
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
    },
    /// Set what a commit does by default when a file is in use
    #[command(after_help = "\
Examples:
  forkfs set-mode interactive")]
    SetMode {
        /// agent refuses at once; interactive waits, then refuses; force waits, then goes on
        #[arg(value_name = "agent|interactive|force")]
        mode: CommitMode,
    },
    /// List the steps at which FORKFS_FAULT=STEP[:N]=kill|stop|EIO|ENOSPC can strike
    #[command(after_help = "\
Examples:
  forkfs crash-points
  FORKFS_FAULT=commit.exchange:2=kill forkfs commit draft")]
    CrashPoints,
    /// Print a completion script
    #[command(after_help = "\
Examples:
  forkfs completions bash > ~/.local/share/bash-completion/completions/forkfs")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// Whether it can leave a tree to be deleted. The rest start no process for one that waits.
    pub fn changes_forks(&self) -> bool {
        use Command::{Commit, Discard, Fork, Recover, Reset, Run};
        matches!(
            self,
            Fork { .. } | Commit { .. } | Discard { .. } | Reset { .. } | Run(_) | Recover
        )
    }

    /// The file of `--files-from`.
    pub fn path_list(&self) -> Option<&Path> {
        use Command::{Commit, Diff, Discard, Fork, Path, Reset, Show, Template};
        match self {
            Fork { forks, .. }
            | Commit { forks, .. }
            | Discard { forks, .. }
            | Reset { forks, .. }
            | Diff { forks, .. }
            | Template { forks, .. }
            | Path(forks)
            | Show(forks) => forks.files_from.as_deref(),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum TemplateAction {
    Promote,
    Demote,
}

fn range(text: &str) -> Result<Purge, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(Purge::Range(first, last)),
        _ => Err("write one version number, or a rising range such as 0-4"),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
