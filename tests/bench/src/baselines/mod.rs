//! What forkfs is measured against.

pub mod branchfs;
pub mod copies;
pub mod floors;
pub mod fstx;
pub mod git;
pub mod overlays;
pub mod plain;

use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::Result;

fn exchange(one: &Path, other: &Path) -> Result<()> {
    Ok(renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?)
}
