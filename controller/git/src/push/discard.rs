//! Discarding forks, which can't be undone. So each is looked at again just before it goes.

use forkfs::{Fork, adapter};

use crate::branch::Branch;
use crate::error::{Error, Result};
use crate::policy::Withheld;
use crate::remote::Remote;

/// Returns the fork of a branch that may be deleted.
pub fn check<'b>(remote: &Remote, branch: &'b Branch) -> Result<&'b Fork> {
    let Remote { registry, policy, .. } = remote;
    let fork = branch.fork.as_ref().ok_or_else(|| {
        Error::new("main is the project itself, and can't be deleted", "delete only forks")
    })?;
    remote.explain(adapter::check_discard(registry, fork))?;
    let edits = remote.explain(adapter::edits(registry, fork))?;
    let is_unseen =
        |path: &[u8]| policy.of_path(path, false).is_some_and(|it| it != Withheld::Reserved);
    if edits.iter().any(|edit| is_unseen(&edit.path)) {
        // Their names may be private too.
        let message = "its fork has changes to private files or to a database, which git can't see";
        return Err(Error::new(message, "commit or discard it with the forkfs command"));
    }
    Ok(fork)
}

/// The same, once the snapshot is no longer fresh.
pub fn check_again<'b>(remote: &mut Remote, branch: &'b Branch) -> Result<&'b Fork> {
    let fork = check(remote, branch)?;
    if remote.is_current(branch, fork)? { Ok(fork) } else { Err(Error::overtaken()) }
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
