//! `forkfs-daemon`, which `forkfs daemon` becomes. It is a program of its own so that no other command
//! carries the weight of the service.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use forkfs_service::{Config, Error};
use serde_json::json;
use tracing_subscriber::filter::LevelFilter;

/// The forkfs system service, in the foreground
#[derive(Parser)]
#[command(name = "forkfs-daemon", version)]
struct Arguments {
    /// Its socket [env: FORKFS_SOCKET] [default: /run/forkfs/socket]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Its config file [default: /etc/forkfs/service.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// If it fails, print the error as JSON too
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let json = arguments.json;
    let Err(Error { message, hint }) = serve(arguments) else { return ExitCode::SUCCESS };
    let message = message.replace(char::is_control, "\u{fffd}");
    // If the output is what failed, only the exit code is left to tell.
    if json {
        let error = json!({
            "kind": "error", "message": message, "hint": hint, "paths": [], "holders": [],
        });
        writeln!(io::stdout(), "{}", json!({ "error": error, "notices": [] })).ok();
    }
    writeln!(io::stderr(), "error: {message}\nhint: {hint}").ok();
    ExitCode::FAILURE
}

fn serve(Arguments { socket, config, .. }: Arguments) -> Result<(), Error> {
    start_log()?;
    let config = Config::load(config.as_deref())?;
    let own = std::env::current_exe().map_err(|cause| Error {
        message: format!("cannot find this program's file: {cause}"),
        hint: "mount /proc",
    })?;
    let socket = socket.unwrap_or_else(forkfs_proto::socket_path);
    forkfs_service::run(config, &socket, &own.with_file_name("forkfs"))
}

fn start_log() -> Result<(), Error> {
    let level = std::env::var_os("FORKFS_LOG").filter(|level| !level.is_empty());
    let level = level.map_or(Ok(LevelFilter::INFO), |level| {
        level.to_string_lossy().parse().map_err(|_| Error {
            message: format!("FORKFS_LOG holds `{}`", level.display()),
            hint: "write off, error, warn, info, debug or trace",
        })
    })?;
    // A log that nobody reads any more is no reason to stop.
    let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    log.with_max_level(level).with_target(false).init();
    Ok(())
}
