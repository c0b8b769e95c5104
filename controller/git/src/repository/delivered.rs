//! The commits that some client has: those that were fetched, and those that were pushed.
//!
//! Git tells a server nothing of what it has when it deletes a branch, so this is the only way to know.
//! Each is an empty file, which needs no turn. Losing one only refuses a deletion.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::prune::remove;
use super::{Repository, Turn, entries};
use crate::error::{Context, Result};
use crate::listing::Id;

pub(super) const DELIVERED: &str = "delivered";
/// With more, all but those of the tips are forgotten.
const MOST_KEPT: usize = 1000;

impl Repository {
    pub fn note_delivered(&self, commits: impl IntoIterator<Item = Id>) -> Result<()> {
        commits.into_iter().try_for_each(|commit| {
            let path = self.dir.join(DELIVERED).join(commit.to_string());
            File::create(&path).map(drop).cannot("write", &path)
        })
    }

    /// Whether `commit` is one of them, or in the history of one.
    pub fn is_delivered(&self, commit: Id) -> Result<bool> {
        let known = self.delivered()?.into_iter().map(|id| format!("^{id}\n"));
        let revisions: String = known.chain([format!("{commit}\n")]).collect();
        let rest = self.git("rev-list --max-count=1 --ignore-missing --stdin").input(revisions)?;
        Ok(rest.run()?.is_empty())
    }

    pub(super) fn trim_delivered(&self, _: &Turn) -> Result<()> {
        let all = self.delivered()?;
        if all.len() <= MOST_KEPT {
            return Ok(());
        }
        let tips = self.tips()?;
        let mut old = all.into_iter().filter(|id| !tips.values().any(|tip| tip == id));
        old.try_for_each(|id| remove(&self.dir.join(DELIVERED).join(id.to_string())))
    }

    fn delivered(&self) -> Result<Vec<Id>> {
        let files = entries(&self.dir.join(DELIVERED))?;
        Ok(files.iter().filter_map(|file| Id::parse(file.file_name()?.as_bytes())).collect())
    }
}

/// The commits that a fetch asks for. In version 0 they come first and end with a flush, and this
/// reads no further. `on_packet` is given the bytes of each packet.
pub fn read_wants(
    input: &mut impl Read,
    mut on_packet: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<Vec<Id>> {
    let mut wants = Vec::new();
    loop {
        let mut packet = vec![0; 4];
        input.read_exact(&mut packet)?;
        let length = str::from_utf8(&packet).ok().and_then(|it| usize::from_str_radix(it, 16).ok());
        // The lengths from 1 to 3 are the delimiters of version 2.
        packet.resize(length.unwrap_or(0).max(4), 0);
        input.read_exact(&mut packet[4..])?;
        on_packet(&packet)?;
        if length.unwrap_or(0) == 0 {
            return Ok(wants);
        }
        wants.extend(packet[4..].strip_prefix(b"want ").and_then(|id| Id::parse(id.get(..40)?)));
    }
}
