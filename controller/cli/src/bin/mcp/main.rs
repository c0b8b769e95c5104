//! `forkfs-mcp`, which `forkfs mcp` becomes.
//!
//! Requests arrive by the `transport`.
//! A call's arguments (`input`) are checked against the server's directory (`scope`) and become a
//! command line (`tools`). `forkfs --json` carries it out (`command`), so a tool does and says exactly
//! what the command does. Its document is cut down to what an agent can take (`bounded`).

mod bounded;
mod command;
mod ids;
mod input;
mod output;
mod refusal;
mod scope;
mod server;
mod sys;
mod tools;
mod transport;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use rmcp::ServiceExt;
use rmcp::service::ServerInitializeError;

use self::server::Server;

/// The MCP server of forkfs; use `forkfs mcp`
#[derive(Parser)]
#[command(name = "forkfs-mcp", version)]
struct Settings {
    /// The directory that the tools work in
    dir: PathBuf,
    #[arg(long, hide = true)]
    store: Option<PathBuf>,
    #[arg(long, hide = true, default_value = "auto")]
    service: String,
    #[arg(long, hide = true)]
    no_sync: bool,
}

fn main() -> ExitCode {
    let Err(error) = serve(Settings::parse()) else { return ExitCode::SUCCESS };
    let message = error.to_string().replace(char::is_control, "\u{fffd}");
    // If standard error is what failed, only the exit code is left to tell.
    writeln!(io::stderr(), "error: {message}\nhint: have an MCP client start `forkfs mcp`").ok();
    ExitCode::FAILURE
}

fn serve(settings: Settings) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (stdio, written) = transport::open()?;
    let outcome = runtime.block_on(async {
        match Server::new(settings).serve(stdio).await {
            Ok(running) => running.waiting().await.map(drop).map_err(io::Error::other),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(error) => Err(io::Error::other(error)),
        }
    });
    // A thread may still be waiting for a command.
    runtime.shutdown_background();
    outcome.and(written.wait())
}
