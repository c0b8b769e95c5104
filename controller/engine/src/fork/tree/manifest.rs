//! What a tree held at fork time: a header, then a line for each path, in no order. It is kept
//! encoded, and read a line at a time, since most lines are needed only for a moment.

use serde::{Deserialize, Serialize};

use super::Relative;
use crate::error::{Error, Problem, Result};
use crate::fork::ancestor;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::record::{ForkRecord, Origin};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    /// The directories that had a `.git`, parents first.
    pub repositories: Vec<Relative>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    pub path: Relative,
    /// Its stamp of the fork's side vouches for it whenever it matches: a fork is not published until
    /// the tick of its last change is over.
    pub origin: Origin,
    /// It is a hard link to the template's file, whose ctime moves with every new link.
    pub shared: bool,
}

pub struct Manifest {
    pub header: Header,
    bytes: Vec<u8>,
    start: usize,
}

pub fn encode(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).map_err(std::io::Error::other)?;
    Ok(())
}

impl Manifest {
    pub fn of(store: &Store, fork: &ForkRecord) -> Result<Self> {
        let damaged = || {
            let problem = Problem::about(
                &store.layout.path(&fork.file),
                "has lost its record of what it held at fork time",
            );
            Error::Store(
                problem.with_hint("its files are whole: copy out what you need, then discard it"),
            )
        };
        store.on_worker(|worker| Self::read(worker, fork))?.ok_or_else(damaged)
    }

    /// `None` if it is missing or damaged.
    pub fn read(worker: &Worker, fork: &ForkRecord) -> Result<Option<Self>> {
        Ok(ancestor::read_packed(worker, fork)?.and_then(|bytes| {
            let (header, rest) = postcard::take_from_bytes(&bytes).ok()?;
            Some(Self { header, start: bytes.len() - rest.len(), bytes })
        }))
    }

    /// Its digest has been checked, so every line decodes.
    pub fn lines(&self) -> impl Iterator<Item = Line> {
        let mut rest = &self.bytes[self.start..];
        std::iter::from_fn(move || {
            let (line, after) = postcard::take_from_bytes(rest).ok()?;
            rest = after;
            Some(line)
        })
    }
}
