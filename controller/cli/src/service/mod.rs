//! The command's dealings with the system service, other than the engine's own: starting it, asking
//! how it is, sending it a whole command ([`remote`]), and being its [`worker`].

pub mod remote;

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use forkfs_proto::{Connection, Status, socket_path};

use crate::args::{Daemon, DaemonAction};
use crate::failure::{Failure, Kind};
use crate::report::Report;

const PROGRAM: &str = "forkfs-daemon";
/// Enough for a service that the connection itself starts.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(20);

pub fn daemon(Daemon { action, socket, config }: Daemon, json: bool) -> Result<Report, Failure> {
    let socket = socket.unwrap_or_else(socket_path);
    match action {
        Some(DaemonAction::Status) => greet(&socket).map(|(_, it)| Report::Service(socket, it)),
        None => Err(become_service(&socket, config, json)),
    }
}

/// It keeps the pid, which a service manager goes by.
fn become_service(socket: &Path, config: Option<PathBuf>, json: bool) -> Failure {
    let program = std::env::current_exe().map_or(PROGRAM.into(), |own| own.with_file_name(PROGRAM));
    let mut command = Command::new(&program);
    for (flag, path) in [("--socket=", Some(socket)), ("--config=", config.as_deref())] {
        command.args(path.map(|path| [flag.as_ref(), path.as_os_str()].join("".as_ref())));
    }
    command.args(json.then_some("--json"));
    Failure::io("run", &program, command.exec()).hint("install forkfs-daemon beside forkfs")
}

fn greet(socket: &Path) -> Result<(Connection, Status), Failure> {
    let mut connection =
        Connection::open(socket, SERVICE_TIMEOUT).map_err(|it| unreachable(socket, it))?;
    let status = connection.status().map_err(|cause| unreachable(socket, cause))?;
    Ok((connection, status))
}

fn unreachable(socket: &Path, cause: io::Error) -> Failure {
    if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) {
        let message = format!("no service is running at {}", socket.display());
        let hint = "start one with `forkfs daemon`; only --service always needs it";
        return Failure::new(Kind::Unsupported, message).at(socket).hint(hint);
    }
    Failure::io("use the service at", socket, cause)
        .hint("see its log; --service off does without it")
}
