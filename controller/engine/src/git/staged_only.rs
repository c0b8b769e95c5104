//! Content that only the fork's index holds, when that index does not go to the base.

use std::collections::BTreeSet;

use super::command::{fields, word};
use super::files;
use super::merge::Merge;
use super::park::Parked;
use super::repository::Repository;
use crate::error::Result;

/// Fixed, so that the same content gives the same commit, and is parked once.
const IDENTITY: [(&str, &str); 6] = [
    ("GIT_AUTHOR_NAME", "forkfs"),
    ("GIT_AUTHOR_EMAIL", "forkfs@localhost"),
    ("GIT_AUTHOR_DATE", "@0 +0000"),
    ("GIT_COMMITTER_NAME", "forkfs"),
    ("GIT_COMMITTER_EMAIL", "forkfs@localhost"),
    ("GIT_COMMITTER_DATE", "@0 +0000"),
];

/// A commit on `head` of what the fork has staged and has in neither its files nor `head`. It is
/// written to the fork's objects, where nothing refers to it.
pub fn commit(fork: &Repository, head: &str, merge: &Merge) -> Result<Option<Parked>> {
    let staged = fork.git("diff-index --cached --name-only -z").arg(head).arg("--").run()?;
    if staged.is_empty() {
        return Ok(None);
    }
    let edited = fork.git("diff-files --name-only -z --ignore-submodules").run()?;
    let (edited, mut entries) = (BTreeSet::from_iter(fields(&edited, 0)), Vec::new());
    for path in fields(&staged, 0).filter(|path| merge.theirs.at(path) != merge.noted.at(path)) {
        let [entry] = merge.theirs.at(path) else { continue };
        let may_differ =
            edited.contains(path) || entry.skip_worktree || entry.is_assumed_unchanged();
        if may_differ && entry.stage == 0 && entry.names_a_blob() {
            let line = format!("{:o} {}\t", entry.mode(), entry.id());
            entries.extend([line.as_bytes(), path, b"\0"].concat());
        }
    }
    if entries.is_empty() {
        return Ok(None);
    }
    let file = fork.dir.join(format!("forkfs-staged-{:x}.lock", fastrand::u64(..)));
    let git = |arguments| fork.git_writing(arguments).map(|git| git.on_index(&file).expanding());
    let write_tree = || {
        git("read-tree")?.arg(head).run()?;
        git("update-index -z --index-info")?.input(entries).run()?;
        git("write-tree --missing-ok")?.run()
    };
    let tree = write_tree();
    files::remove(&file)?;
    let git = fork.git("commit-tree --no-gpg-sign -m").arg("What was staged in the fork");
    let git = IDENTITY.iter().fold(git, |git, (name, value)| git.env(name, value));
    let id = word(&git.arg("-p").arg(head).arg(word(&tree?)).run()?);
    Ok(Some(Parked { source: b"index".to_vec(), id }))
}
