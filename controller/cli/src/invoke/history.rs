//! The commands for commits that were made, and for versions.

use std::path::{Path, PathBuf};

use forkfs::mount::Mounted;
use forkfs::{ConflictReason, Purge, Version};

use super::{HERE, Invocation, Outcome, no_store};
use crate::args::Transaction;
use crate::failure::{Failure, Kind};
use crate::report::{Report, Verb};

impl Invocation<'_> {
    pub(super) fn undo(&mut self, id: Option<u64>, how: &Transaction) -> Outcome {
        let registry =
            self.open(HERE)?.ok_or_else(|| no_store("there is no commit to undo".into()))?;
        let report = how.configure(registry).undo(id, &how.options()).map_err(Failure::from).map_err(|failure| {
            let hint = "nothing was changed; --overwrite goes on, and keeps what is there now as a version";
            let is_whole = failure.about.conflicts.iter().all(|it| it.reason != ConflictReason::WrittenDuringCommit);
            if failure.kind == Kind::Conflict && is_whole { failure.hint(hint) } else { failure }
        });
        self.heed_mode(how);
        how.report(report?, Verb::Undo)
    }

    pub(super) fn versions(&mut self, file: &Path) -> Outcome {
        let versions = match self.open(&[file])? {
            Some(registry) => registry.versions(file)?,
            None => vec![Version::sole(file)?],
        };
        let live =
            versions.last().filter(|version| version.live).map(|version| version.path.clone());
        Ok(Report::Versions(live.unwrap_or_else(|| absolute(file)), versions))
    }

    pub(super) fn restore(&mut self, file: &Path, number: u64, how: &Transaction) -> Outcome {
        let registry = self.open(&[file])?.ok_or_else(|| no_former_version(file))?;
        let report = how.configure(registry).restore(file, number, &how.options());
        self.heed_mode(how);
        how.report(report?, Verb::Restore)
    }

    pub(super) fn purge(&mut self, file: &Path, which: Purge) -> Outcome {
        Ok(Report::Purged(match (self.open(&[file])?, which) {
            (Some(registry), _) => registry.purge(file, which)?,
            (None, Purge::Keep(_)) => Version::sole(file).map(|_| 0)?,
            (None, _) => return Err(no_former_version(file)),
        }))
    }

    pub(super) fn dirmaxv(&mut self, dir: &Path, set: Option<u32>) -> Outcome {
        if !dir.is_dir() {
            let failure = Failure::new(
                if dir.exists() { Kind::Usage } else { Kind::NotFound },
                format!("{} is not a directory", dir.display()),
            );
            return Err(failure.at(dir).hint("check the path"));
        }
        refuse_in_roots_mount(dir)?;
        let limit = match set {
            Some(limit) => {
                let registry = self.options(&[dir])?.create(&[dir])?;
                self.registry.insert(registry).set_version_limit(dir, limit).map(|()| limit)?
            }
            None => self
                .open(&[dir])?
                .map(|registry| registry.version_limit(dir))
                .transpose()?
                .unwrap_or(0),
        };
        Ok(Report::Limit { dir: absolute(dir), limit, was_set: set.is_some() })
    }
}

/// It heeds only root's store, and the caller would get one of their own.
fn refuse_in_roots_mount(dir: &Path) -> Result<(), Failure> {
    if nix::unistd::geteuid().is_root() {
        return Ok(());
    }
    let (place, mounts) = (absolute(dir), Mounted::all().unwrap_or_default());
    if !mounts.iter().any(|it| it.is_roots && place.starts_with(&it.point)) {
        return Ok(());
    }
    let failure =
        Failure::new(Kind::Unsupported, format!("{} is in a mount that root made", dir.display()));
    Err(failure.at(dir).hint("run dirmaxv as root, or use the ioctl FISETMAXVERSIONS"))
}

fn absolute(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}

fn no_former_version(file: &Path) -> Failure {
    no_store(format!("{} has no former versions", file.display())).at(file)
}
