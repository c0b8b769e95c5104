//! What the host and the guest's init say to each other over a virtio port. Each message is its
//! length, as four little-endian bytes, and then its postcard encoding.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::filesystem::Filesystem;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Ends the wait in which a snapshot is taken: set the clock, and move to the root disk.
    Start {
        since_epoch: Duration,
    },
    Mount {
        filesystem: Filesystem,
        device: PathBuf,
        directory: PathBuf,
    },
    Run(Program),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Program {
    pub path: PathBuf,
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Output(Stream, Vec<u8>),
    /// Ends the boot, and each request. It has the wait status of a program, and otherwise 0.
    Done(Result<i32, String>),
}

pub fn send(mut port: impl Write, message: &impl Serialize) -> io::Result<()> {
    let body = postcard::to_stdvec(message).map_err(io::Error::other)?;
    let length = u32::try_from(body.len()).map_err(io::Error::other)?;
    port.write_all(&[&length.to_le_bytes()[..], &body].concat())
}

pub fn receive<T: DeserializeOwned>(mut port: impl Read) -> io::Result<T> {
    let mut length = [0; 4];
    port.read_exact(&mut length)?;
    let mut body = vec![0; u32::from_le_bytes(length) as usize];
    port.read_exact(&mut body)?;
    postcard::from_bytes(&body).map_err(io::Error::other)
}
