//! Git repositories inside a forked tree.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::Result;

/// What a commit does to one repository of the base.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    backwards: bool,
}

impl Update {
    pub fn reversed(&self) -> Self {
        Self { backwards: !self.backwards }
    }
}

pub fn detach(_: &Path, _: &Path, _: &Path, _: &Path, _: &Path) -> Result<Vec<String>> {
    Ok(Vec::new())
}

pub fn plan(_: &Path, _: &Path, _: &str, _: bool) -> Result<Option<Update>> {
    Ok(None)
}

pub fn transfer(_: &Path, _: &Path, _: &Update, _: bool) -> Result<()> {
    Ok(())
}

pub fn apply(_: &Path, _: &Update, _: bool) -> Result<Vec<String>> {
    Ok(Vec::new())
}

pub fn rebase(_: &Path) -> Result<()> {
    Ok(())
}

pub fn ignored(_: &Path, dirs: &[&[u8]]) -> Result<Vec<bool>> {
    Ok(vec![false; dirs.len()])
}

pub fn ancestors(_: &Path, _: &[u8]) -> Result<Vec<Vec<u8>>> {
    Ok(Vec::new())
}
