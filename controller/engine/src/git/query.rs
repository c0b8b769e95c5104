//! What the merge of files asks of git. Without an answer, a commit finds a conflict and is safe.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::command::fields;
use super::index::Index;
use super::repository::{ObjectFormat, Repository};
use super::{files, note};
use crate::error::Result;

/// Whether `dir` is the work tree of a repository of its own.
pub fn is_repository(dir: &Path) -> Result<bool> {
    Ok(Repository::open(dir)?.is_some_and(|repository| !repository.is_linked()))
}

/// Whether `dir` is another user's work tree that git accepts because `safe.directory` names it.
pub fn is_trusted_by_path(dir: &Path) -> Result<bool> {
    let Some(base) = Repository::open_base(dir)?.filter(|base| base.trusted) else {
        return Ok(false);
    };
    let git = base.git("config -z --get-all safe.directory").with_callers_config();
    Ok(git.attempt()?.is_some_and(|paths| fields(&paths, 0).all(|path| path != b"*")))
}

/// That of the repository which `git apply` would find from `dir`.
pub fn object_format(dir: &Path) -> ObjectFormat {
    // Git can't use a repository that can't be read either.
    let found = dir.ancestors().find_map(|dir| Repository::open(dir).ok().flatten());
    found.and_then(|repository| repository.format().ok()).unwrap_or_default()
}

/// For each directory or file, relative to `repo`, whether git ignores it and tracks nothing at or in it.
pub fn ignored(repo: &Path, dirs: &[&[u8]]) -> Result<Vec<bool>> {
    let none = vec![false; dirs.len()];
    let Some(repository) = Repository::open_fork(repo)? else { return Ok(none) };
    let questions = dirs.iter().map(|dir| question(repo, dir)).collect::<Result<Vec<_>>>()?;
    let input = questions.iter().flatten().flat_map(|path| path.iter().copied().chain([0]));
    // With the index, git would give up at the first path inside a submodule.
    let git = repository.git("check-ignore --no-index -z --stdin").input(input.collect());
    let Some(output) = git.attempt()? else { return Ok(none) };
    let matched = BTreeSet::from_iter(fields(&output, 0));
    let is_matched = |question: &Option<Vec<u8>>| {
        question.as_ref().is_some_and(|path| matched.contains(&path[..]))
    };
    let candidates: Vec<_> =
        dirs.iter().zip(&questions).filter(|it| is_matched(it.1)).map(|it| *it.0).collect();
    if candidates.is_empty() {
        return Ok(none);
    }
    let tracked = Index::tracked(&repository, &candidates)?;
    Ok(dirs
        .iter()
        .zip(&questions)
        .map(|(dir, it)| is_matched(it) && !tracked.contains(dir))
        .collect())
}

/// How to name a directory to git, which refuses paths through symlinks. `./` keeps a colon from
/// being magic. Only a missing one gets a final slash, with which it would also match `dir/*`.
fn question(repo: &Path, dir: &[u8]) -> Result<Option<Vec<u8>>> {
    let path = Path::new(OsStr::from_bytes(dir));
    // Neither git nor `lstat` can reach it. If a directory above it is ignored, that answer covers it.
    if repo.join(path).as_os_str().len() >= libc::PATH_MAX as usize {
        return Ok(None);
    }
    for step in path.ancestors() {
        if files::lstat(&repo.join(step))?.is_some_and(|stat| stat.is_symlink()) {
            return Ok(None);
        }
    }
    let ending: &[u8] = if files::lstat(&repo.join(path))?.is_some() { b"" } else { b"/" };
    Ok((!dir.is_empty()).then(|| [b"./", dir, ending].concat()))
}

/// What `path`, relative to `fork`, may have held at fork time, by the index and HEAD of that time.
pub fn ancestors(fork: &Path, path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let note = Repository::open(fork)?.map(|fork| note::open(&fork)).transpose()?;
    let Some(note) = note.flatten() else { return Ok(Vec::new()) };
    let mut candidates = Vec::new();
    for source in [&b":0:"[..], b"HEAD:"] {
        let git = note.git("cat-file blob --").arg(OsStr::from_bytes(&[source, path].concat()));
        candidates.extend(git.attempt()?);
    }
    candidates.dedup();
    let converted: Vec<_> = candidates.iter().filter_map(|blob| with_crlf(blob)).collect();
    candidates.extend(converted);
    Ok(candidates)
}

/// Text as `eol=crlf` checks it out. Asking git for that would also run the user's filters.
fn with_crlf(blob: &[u8]) -> Option<Vec<u8>> {
    let is_text = blob.contains(&b'\n') && !blob.contains(&b'\r') && !blob.contains(&0);
    is_text.then(|| blob.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\r\n"[..]))
}
