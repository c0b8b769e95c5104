//! The two things that the service and its manager say to each other.

use std::env::{var, var_os};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};

use rustix::net::sockopt::{socket_acceptconn, socket_domain, socket_type};
use rustix::net::{AddressFamily, SocketType};

use crate::sys;

/// The socket that the manager listens on for this very process, if there is one.
pub fn passed_socket() -> io::Result<Option<UnixListener>> {
    if var("LISTEN_PID").ok() != Some(std::process::id().to_string()) {
        return Ok(None);
    }
    let socket = sys::passed_descriptor()?;
    let fits = var("LISTEN_FDS").is_ok_and(|count| count == "1")
        && socket_domain(&socket)? == AddressFamily::UNIX
        && socket_type(&socket)? == SocketType::STREAM
        && socket_acceptconn(&socket)?;
    if fits {
        Ok(Some(socket.into()))
    } else {
        Err(io::Error::other("it is not one listening Unix stream"))
    }
}

pub fn notify(state: &str) {
    let Some(name) = var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let send = |address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address);
    if let Err(cause) = address.and_then(send) {
        tracing::warn!("cannot tell the service manager {state}: {cause}");
    }
}
