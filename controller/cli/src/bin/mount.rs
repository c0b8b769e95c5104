//! `forkfs-mount`, the process behind a mount. `forkfs mount` starts it, or with `--foreground` becomes it.
//!
//! In the background it says one line on standard output: `null` when the mount can be used, or the error.

#[path = "../args/mount.rs"]
mod args;

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use forkfs_mount::{Backend, Error, ErrorKind, Mount, Settings};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The process behind a forkfs mount; use `forkfs mount`
#[derive(Parser)]
#[command(name = "forkfs-mount", version)]
struct Arguments {
    #[command(flatten)]
    mount: args::Mount,
    #[arg(long, hide = true)]
    store: Option<PathBuf>,
    #[arg(long, hide = true)]
    no_sync: bool,
    #[arg(long, hide = true)]
    json: bool,
    #[arg(long, hide = true)]
    quiet: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // A log that nobody reads any more is no reason to stop.
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .with_target(false)
        .init();
    match serve(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => complain(&arguments, &error),
    }
}

fn serve(arguments: &Arguments) -> Result<(), Error> {
    let Arguments { mount: asked, store, no_sync, .. } = arguments;
    let failed = |verb| move |cause| Error::cannot(verb, &asked.mountpoint, cause);
    // It holds a descriptor for each file that any program has open in the mount.
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most))
        .map_err(|cause| failed("raise the descriptor limit for")(cause.into()))?;
    let mut settings = Settings::new(&asked.lower, &asked.mountpoint);
    (settings.store, settings.sync, settings.show_versions) =
        (store.clone(), !no_sync, asked.show_versions);
    settings.backend = match asked.backend {
        args::Backend::Auto => Backend::Auto,
        args::Backend::Fuse => Backend::Fuse,
        args::Backend::Kernel => Backend::Kernel,
    };
    let mut mount = Mount::prepare(settings)?;
    if !asked.foreground {
        mount.open_log().and_then(log_to).map_err(failed("open the log of"))?;
    }
    if let Some(repository) = &asked.git {
        mount.project_git(repository, asked.rev.as_deref())?;
    } else if let Some(command) = &asked.provider {
        mount.project_command(command, asked.provider_timeout.unwrap_or(START_TIMEOUT))?;
    }
    let settings = mount.settings().clone();
    let mut signals =
        Signals::new([SIGHUP, SIGINT, SIGTERM]).map_err(failed("handle signals for"))?;
    std::env::set_current_dir("/").map_err(failed("leave the directory of"))?;
    let running = mount.start()?;
    let stopper = running.stopper();
    let watching =
        std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| stopper.stop()));
    let announced = watching.and_then(|_| announce(arguments, &settings));
    if announced.is_err() {
        running.stopper().stop();
    }
    running.wait().and(announced.map_err(failed("announce")))
}

fn log_to(log: File) -> io::Result<()> {
    Ok(nix::unistd::dup2_stderr(log)?)
}

fn announce(arguments: &Arguments, Settings { lower, point, .. }: &Settings) -> io::Result<()> {
    let [lower, point] = [lower, point].map(|path| path.to_string_lossy());
    match arguments {
        Arguments { mount: args::Mount { foreground: false, .. }, .. } => {
            writeln!(io::stdout(), "null")
        }
        Arguments { json: true, .. } => {
            writeln!(
                io::stdout(),
                "{}",
                json!({ "lower": lower, "mountpoint": point, "notices": [] })
            )
        }
        Arguments { quiet: true, .. } => Ok(()),
        _ => writeln!(io::stdout(), "{}", printable(&format!("mounted {lower} at {point}"))),
    }
}

fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// If the output is what failed, only the exit code is left to tell.
fn complain(arguments: &Arguments, error: &Error) -> ExitCode {
    let (kind, status) = match error.kind {
        ErrorKind::Usage => ("usage", 2),
        ErrorKind::Busy => ("busy", 3),
        ErrorKind::NotFound => ("not_found", 5),
        ErrorKind::Unsupported => ("unsupported", 1),
        ErrorKind::Store => ("store", 1),
        _ => ("error", 1),
    };
    let Error { message, hint, .. } = error;
    if !arguments.mount.foreground {
        writeln!(io::stdout(), "{}", json!(error)).ok();
    } else if arguments.json {
        let paths = [json!(error)["path"].take()];
        let error = json!({ "kind": kind, "message": message, "hint": hint, "paths": paths, "holders": [] });
        writeln!(io::stdout(), "{}", json!({ "error": error, "notices": [] })).ok();
    }
    writeln!(io::stderr(), "error: {}", printable(message)).ok();
    hint.as_ref().map(|hint| writeln!(io::stderr(), "hint: {}", printable(hint)));
    status.into()
}
