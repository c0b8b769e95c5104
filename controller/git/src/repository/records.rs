//! The adapter's own files. Each is postcard, after a digest that also covers the number of its format.
//! One that fails that check counts as missing, which costs only history or time.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::prune::remove;
use super::{Repository, Turn};
use crate::error::{Error, Result};
use crate::listing::{self, Entry, Id};

const FORMAT: &str = "forkfs git 1";

/// The `[git]` tables that apply.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub private: Vec<String>,
    pub databases: Vec<String>,
    pub redact: Vec<String>,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// No object breaks these.
    pub rules: Rules,
    /// Where each branch's fork is, which tells it from a later one of the same name.
    pub places: BTreeMap<String, Vec<u8>>,
}

impl Repository {
    pub fn state(&self) -> Result<Option<State>> {
        self.load("state")
    }

    pub fn set_state(&self, _: &Turn, state: &State) -> Result<()> {
        self.replace("state", &encode(state)?)
    }

    /// The listing of `tip`, with the stamps that earlier snapshots of `branch` left for the same content.
    pub fn stamped_listing(&self, branch: &str, tip: Id) -> Result<Vec<Entry>> {
        let earlier = match self.load::<(Id, Vec<Entry>)>(&stamps(branch))? {
            Some((commit, listing)) if commit == tip => return Ok(listing),
            other => other.map(|(_, listing)| listing).unwrap_or_default(),
        };
        let mut listing = self.listing(tip)?;
        for entry in &mut listing {
            let same = listing::find(&earlier, &entry.path).filter(|it| it.id == entry.id);
            entry.stamp = same.filter(|it| it.mode == entry.mode).and_then(|it| it.stamp);
        }
        self.set_stamps(branch, tip, &listing).map(|()| listing)
    }

    pub fn set_stamps(&self, branch: &str, tip: Id, listing: &[Entry]) -> Result<()> {
        Self { durable: false, ..self.clone() }.replace(&stamps(branch), &encode(&(tip, listing))?)
    }

    /// The next snapshot of `branch` reads every file.
    pub fn forget_stamps(&self, branch: &str) -> Result<()> {
        remove(&self.dir.join(stamps(branch)))
    }

    fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let bytes = self.read(name)?.unwrap_or_default();
        let whole = bytes.split_first_chunk().filter(|(sum, body)| **sum == digest(body));
        Ok(whole.and_then(|(_, body)| postcard::from_bytes(body).ok()))
    }
}

fn stamps(branch: &str) -> String {
    format!("stamps/{:.32}", blake3::hash(branch.as_bytes()).to_hex().as_str())
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let body = postcard::to_stdvec(value).map_err(|cause| Error::new(cause, super::MEND))?;
    Ok([&digest(&body)[..], &body].concat())
}

fn digest(body: &[u8]) -> [u8; 32] {
    blake3::derive_key(FORMAT, body)
}
