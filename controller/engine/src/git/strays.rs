//! Commits that no ref leads to, and that are someone's work all the same: the changes that a rebase
//! or merge has put away, and the detached HEADs of linked work trees.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::command::word;
use super::files;
use super::park::Parked;
use super::repository::Repository;
use crate::error::Result;

const WORK_TREES: &str = "worktrees";
const AUTOSTASHES: [&str; 3] =
    ["MERGE_AUTOSTASH", "rebase-merge/autostash", "rebase-apply/autostash"];

/// It needs git only where there are linked work trees. Their HEADs are listed, detached or not.
pub fn find(repository: &Repository) -> Result<Vec<Parked>> {
    let mut found = autostashes(&repository.dir)?;
    for name in files::names(&repository.dir.join(WORK_TREES))? {
        let place = Path::new(WORK_TREES).join(name);
        found.extend(autostashes(&repository.dir.join(&place))?);
        let source = place.join("HEAD").into_os_string().into_encoded_bytes();
        let git = repository.git("rev-parse --quiet --verify").arg(OsStr::from_bytes(&source));
        found.extend(git.ask()?.map(|id| Parked { source, id: word(&id) }));
    }
    Ok(found)
}

fn autostashes(dir: &Path) -> Result<Vec<Parked>> {
    let mut found = Vec::new();
    for name in AUTOSTASHES {
        let id = files::read(&dir.join(name))?.map(|text| word(&text));
        let id = id.filter(|id| id.len() >= 40 && id.bytes().all(|it| it.is_ascii_hexdigit()));
        found.extend(id.map(|id| Parked { source: b"autostash".to_vec(), id }));
    }
    Ok(found)
}
