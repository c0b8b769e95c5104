//! Discarding forks, which can't be undone. So each is looked at again just before it goes.

use forkfs::Fork;
use forkfs::adapter::{self, Edited};

use crate::branch::Branch;
use crate::error::{Error, Result};
use crate::listing::{self, as_path};
use crate::policy::{Kind, Withheld};
use crate::remote::Remote;

/// Returns the fork of a branch that may be deleted: one with no work that is only there.
pub fn check<'b>(remote: &Remote, branch: &'b Branch) -> Result<&'b Fork> {
    let Remote { registry, repository, policy, .. } = remote;
    let fork = branch.fork.as_ref().ok_or_else(|| {
        Error::new("main is the project itself, and can't be deleted", "delete only forks")
    })?;
    remote.explain(adapter::check_discard(registry, fork))?;
    let edits = remote.explain(adapter::edits(registry, fork))?;
    let hint = "commit or discard it with the forkfs command";
    let is_hidden = |edit: &Edited| {
        let kind = if edit.is_dir { Kind::Directory } else { Kind::File };
        policy.of_path(&edit.path, kind).is_some_and(|it| it != Withheld::Reserved)
    };
    if edits.iter().any(is_hidden) {
        // Their names may be private too.
        let message = "its fork has changes to private files or to a database, which git can't see";
        return Err(Error::new(message, hint));
    }
    if remote.explain(adapter::has_git_work(registry, fork))? {
        let message = "its fork has work in a .git of its own, which no fetch brings";
        return Err(Error::new(message, hint));
    }
    if edits.is_empty() {
        return Ok(fork);
    }
    let exported = repository.listing(branch.tip)?;
    let mut written = edits.iter().filter(|edit| !edit.is_dir && !edit.is_gone);
    if let Some(edit) = written.find(|edit| listing::find(&exported, &edit.path).is_none()) {
        let path = as_path(&edit.path).display();
        return Err(Error::new(
            format!("its fork has written {path}, which no fetch brings"),
            hint,
        ));
    }
    if !repository.is_delivered(branch.tip)? {
        let hint = "fetch, look at the branch, and delete it again; or use `forkfs discard`";
        return Err(Error::new("its fork has work that was never fetched; fetch first", hint));
    }
    Ok(fork)
}

/// The same, once the snapshot is no longer fresh.
pub fn check_again<'b>(remote: &mut Remote, branch: &'b Branch) -> Result<&'b Fork> {
    let checked = check(remote, branch);
    // A change since the snapshot explains whatever else is wrong.
    match &branch.fork {
        Some(fork) if !remote.is_current(branch, fork)? => Err(Error::overtaken()),
        _ => checked,
    }
}

pub fn delete(remote: &mut Remote, branch: &Branch) -> Result<()> {
    let fork = check_again(remote, branch)?;
    discard(remote, fork)
}

/// For the new fork of a push that was refused. Others have been able to find it.
pub fn take_back(remote: &mut Remote, fork: &Fork) {
    let outcome = match remote.explain(adapter::edits(&remote.registry, fork)) {
        Ok(edits) if edits.is_empty() => discard(remote, fork).map_err(|error| error.message),
        Ok(_) => Err("someone has written to it".to_owned()),
        Err(error) => Err(error.message),
    };
    if let Err(cause) = outcome {
        remote.warn(format!("the new fork {} stays, without the push: {cause}", fork.name));
    }
}

fn discard(remote: &mut Remote, fork: &Fork) -> Result<()> {
    let outcome = remote.registry.discard(&fork.base, &fork.name);
    remote.explain(outcome)
}
