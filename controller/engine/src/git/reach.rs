//! Asking git which objects a repository has, and which commits would be lost with the fork.

use std::collections::BTreeSet;

use super::command::{Git, fields, word};
use super::index::Kind;
use super::repository::Repository;
use super::update::Update;
use crate::error::{Error, Result};

/// Those of `ids` that the repository has. A partial clone fetches nothing for it.
pub fn present(repository: &Repository, ids: &BTreeSet<String>) -> Result<BTreeSet<String>> {
    if ids.is_empty() {
        return Ok(BTreeSet::new());
    }
    let list = "rev-list --no-walk --objects --no-object-names --filter=tree:0 \
        --missing=allow-any --ignore-missing --stdin";
    let found = repository.git(list).input(revisions(ids, [])).run()?;
    Ok(fields(&found, b'\n').map(word).filter(|id| ids.contains(id)).collect())
}

/// Every commit that a reflog of the repository names.
pub fn logged(repository: &Repository) -> Result<BTreeSet<String>> {
    // Without `--stdin`, git takes it for a mistake that there is no reflog.
    let found = repository.git("rev-list --no-walk=unsorted --reflog --stdin").run()?;
    Ok(fields(&found, b'\n').map(word).collect())
}

/// A walk through the history of a base and its fork together.
pub struct Walk<'a> {
    pub base: &'a Repository,
    pub fork: &'a Repository,
}

impl Walk<'_> {
    /// The fewest of the fork's `commits` that lead to all of them that neither the base's refs nor
    /// `known` lead to.
    pub fn tips_among<'k>(
        &self,
        commits: &BTreeSet<String>,
        known: impl IntoIterator<Item = &'k String>,
    ) -> Result<Vec<String>> {
        if commits.is_empty() {
            return Ok(Vec::new());
        }
        let git = self.git(
            "rev-list --parents --reverse --missing=allow-any --ignore-missing --stdin --not --all",
        );
        let listing = git.input(revisions(commits, known)).run().map_err(cut_short)?;
        let lines = || fields(&listing, b'\n').map(|line| fields(line, b' '));
        let parents: BTreeSet<_> = lines().flat_map(|line| line.skip(1)).collect();
        let tips = lines().filter_map(|mut line| line.next()).filter(|id| !parents.contains(id));
        Ok(tips.map(word).collect())
    }

    /// Those of the fork's commits and tags that the base lacks, or that none of its refs leads to.
    pub fn unreachable(&self, ids: &BTreeSet<String>) -> Result<BTreeSet<String>> {
        let git = self.git("rev-list --stdin --not --all").input(revisions(ids, []));
        let commits = BTreeSet::from_iter(fields(&git.run().map_err(cut_short)?, b'\n').map(word));
        Ok(&(ids - &present(self.base, ids)?) | &(ids & &commits))
    }

    /// The commits of submodules that the update's new commits and index entries point at.
    pub fn gitlinks(&self, update: &Update) -> Result<BTreeSet<String>> {
        let entries = update.staged.iter().flat_map(|staged| &staged.to);
        let mut found: BTreeSet<_> =
            entries.filter(|it| it.kind() == Kind::Gitlink).map(|it| it.id()).collect();
        let tips = revisions(update.tips(), []);
        if tips.is_empty() {
            return Ok(found);
        }
        let commits = self.git("rev-list --stdin --not --all").input(tips).run();
        let diff =
            "diff-tree --stdin -r -m --root --no-commit-id --no-renames --ignore-submodules=none";
        // A clone without trees has none for commits that it only fetched, whose remote has it all.
        let changes = self.git(diff).input(commits.map_err(cut_short)?).attempt()?;
        for line in fields(&changes.unwrap_or_default(), b'\n') {
            if let [_, b"160000", _, id, ..] = Vec::from_iter(fields(line, b' '))[..] {
                found.insert(word(id));
            }
        }
        Ok(found)
    }

    fn git(&self, arguments: &'static str) -> Git {
        self.base.git(arguments).seeing(&self.fork.objects())
    }
}

/// What git reads as "all that these lead to, and those don't".
pub fn revisions<'a, 'k>(
    wanted: impl IntoIterator<Item = &'a String>,
    known: impl IntoIterator<Item = &'k String>,
) -> Vec<u8> {
    let known = known.into_iter().map(|id| format!("^{id}\n"));
    wanted.into_iter().map(|id| format!("{id}\n")).chain(known).collect::<String>().into_bytes()
}

/// Adds the way out to the error of a walk that came to a missing object.
pub fn cut_short(error: Error) -> Error {
    let hint = "the fork lacks objects or history: try `git fsck` or `git fetch --unshallow` in it, \
        or fetch what it fetched in the base too";
    let said = error.problem().map(ToString::to_string).unwrap_or_default();
    let signs = [
        "Could not read",
        "could not fetch",
        "missing",
        "unable to read",
        "bad object",
        "bad tree",
    ];
    if signs.iter().any(|sign| said.contains(sign)) { error.hinting(hint) } else { error }
}
