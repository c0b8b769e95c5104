//! Commits that no ref leads to, and that are someone's work all the same: the changes that a rebase
//! or merge has put away, and the detached HEADs of linked work trees.

use std::ffi::OsStr;
use std::path::Path;

use super::command::word;
use super::files;
use super::park::Parked;
use super::repository::Repository;
use crate::error::Result;

pub const WORK_TREES: &str = "worktrees";
/// A rebase keeps its state in files however refs are stored, and git has no command to show it.
const OF_REBASES: [&str; 2] = ["rebase-merge/autostash", "rebase-apply/autostash"];

/// The HEADs of linked work trees are listed, detached or not.
pub fn find(repository: &Repository) -> Result<Vec<Parked>> {
    let mut found = autostashes(repository, Path::new(""))?;
    for name in files::names(&repository.dir.join(WORK_TREES))? {
        let place = Path::new(WORK_TREES).join(name);
        found.extend(autostashes(repository, &place)?);
        let source = place.join("HEAD").into_os_string();
        let id = resolve(repository, &source)?;
        found.extend(id.map(|id| Parked { source: source.into_encoded_bytes(), id }));
    }
    Ok(found)
}

fn resolve(repository: &Repository, name: &OsStr) -> Result<Option<String>> {
    Ok(repository.git("rev-parse --quiet --verify").arg(name).ask()?.as_deref().map(word))
}

/// Those of the work tree whose state is at `place` in the git directory.
fn autostashes(repository: &Repository, place: &Path) -> Result<Vec<Parked>> {
    let mut ids = Vec::from_iter(resolve(repository, place.join("MERGE_AUTOSTASH").as_os_str())?);
    for name in OF_REBASES {
        let id = files::read(&repository.dir.join(place).join(name))?.map(|text| word(&text));
        ids.extend(id.filter(|id| id.len() >= 40 && id.bytes().all(|it| it.is_ascii_hexdigit())));
    }
    Ok(ids.into_iter().map(|id| Parked { source: b"autostash".to_vec(), id }).collect())
}
