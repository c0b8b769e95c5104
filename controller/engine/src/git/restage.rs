//! Changing entries of the base's index, and telling it about the files that a commit wrote.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::command::{Git, path_of};
use super::draft::Draft;
use super::files;
use super::index::{Entry, Index, Kind, have_same_content};
use super::merge::drop_obstructed;
use super::repository::Repository;
use super::update::Staged;
use crate::error::{Context, Result};

/// Makes each change whose path still has the content that it starts from.
pub fn restage(base: &Repository, changes: &[Staged], durable: bool) -> Result<()> {
    let draft = Draft::of(&base.index());
    if changes.is_empty() {
        return draft.try_replace(durable, |file| Editor::new(base, file, durable).refresh());
    }
    draft.replace(durable, |file| {
        let index = Index::load_from(base, file)?;
        let mut due: Vec<_> =
            changes.iter().filter_map(|it| rebased(it, index.at(&it.path))).collect();
        drop_obstructed(&mut due, &index);
        let editor = Editor::new(base, file, durable);
        let is_sparse = editor.wants_sparse_index()?;
        // Git up to 2.47 at least loses entries when it makes an index sparse that has an intent to
        // add. So each is taken out, and put back afterwards.
        for (path, entry) in index.intended().filter(|_| is_sparse) {
            if !due.iter().any(|change| change.path == path) {
                due.push(Staged { path: path.to_vec(), from: vec![*entry], to: vec![*entry] });
            }
        }
        drop(index);
        editor.edit(due, is_sparse)
    })
}

/// The change as it applies to the `present` entries, if it still does. Their flags may differ from
/// the plan's, since in a sparse checkout even `git status` changes some.
fn rebased(change: &Staged, present: &[Entry]) -> Option<Staged> {
    let flagged = |entry: &Entry| entry.with_merged_flags(&change.from, &change.to, present);
    let to: Vec<_> = change.to.iter().map(flagged).collect();
    let is_due = have_same_content(present, &change.from) && to != present;
    is_due.then(|| Staged { path: change.path.clone(), from: present.to_vec(), to })
}

struct Editor<'a> {
    base: &'a Repository,
    /// A draft of the index.
    file: &'a Path,
    durable: bool,
    /// Git gets a path wrong that lies in one of a sparse index's directories.
    expands: bool,
}

impl<'a> Editor<'a> {
    fn new(base: &'a Repository, file: &'a Path, durable: bool) -> Self {
        Self { base, file, durable, expands: false }
    }

    fn wants_sparse_index(&self) -> Result<bool> {
        let answer = self.base.git("config --type=bool index.sparse").ask()?;
        Ok(answer.is_some_and(|answer| answer.starts_with(b"true")))
    }

    fn edit(&self, changes: Vec<Staged>, is_sparse: bool) -> Result<()> {
        let expanded = Self { expands: true, ..*self };
        expanded.feed("update-index -z --index-info", self.index_info(&changes)?)?;
        let (intended, staged): (Vec<_>, Vec<_>) =
            changes.into_iter().partition(|change| change.to.iter().any(is_intended_file));
        // Git does not look at the file of an entry that has a flag, so those come second.
        expanded.refresh()?;
        expanded.set_flags(&staged)?;
        if is_sparse {
            self.make_sparse()?;
        }
        self.intend_to_add(&intended)?;
        self.set_flags(&intended)
    }

    fn set_flags(&self, changes: &[Staged]) -> Result<()> {
        let skipped = having(changes, |entry| entry.skip_worktree);
        self.feed("update-index --skip-worktree -z --stdin", skipped)?;
        let assumed = having(changes, Entry::is_assumed_unchanged);
        self.feed("update-index --assume-unchanged -z --stdin", assumed)
    }

    /// The index then names trees, which git may have had to write.
    fn make_sparse(&self) -> Result<()> {
        self.git("update-index --force-write-index")?.durable(self.durable).run()?;
        let objects = self.base.objects();
        for name in files::names(&objects)?.iter().filter(|name| self.durable && name.len() == 2) {
            files::flush(&objects.join(name))?;
        }
        if self.durable { files::flush(&objects) } else { Ok(()) }
    }

    /// Without `lstat` data, git's plumbing takes an entry for changed. It is a cache that
    /// `git status` fills too, so a filter that fails, or a missing git, is no reason to fail.
    fn refresh(&self) -> Result<()> {
        let refresh = "update-index -q --unmerged --ignore-missing --ignore-submodules --refresh";
        self.git(refresh)?.attempt().map(drop)
    }

    /// Removals come first, since a file may take the place of a directory.
    fn index_info(&self, changes: &[Staged]) -> Result<Vec<u8>> {
        let removal = format!("0 {}\t", self.base.format()?.null_id());
        let mut input = Vec::new();
        for change in changes {
            input.extend([removal.as_bytes(), &change.path, b"\0"].concat());
        }
        for change in changes {
            for entry in change.to.iter().filter(|entry| !is_intended_file(entry)) {
                let line = format!("{:o} {} {}\t", entry.mode(), entry.id(), entry.stage);
                input.extend([line.as_bytes(), &change.path, b"\0"].concat());
            }
        }
        Ok(input)
    }

    /// Only `git add` makes such an entry, and takes its mode from a file, which the work tree may
    /// not have. So it is shown a tree of empty ones.
    fn intend_to_add(&self, changes: &[Staged]) -> Result<()> {
        let paths = having(changes, is_intended_file);
        if paths.is_empty() {
            return Ok(());
        }
        let tree = self.base.dir.join("forkfs-intended.lock");
        files::remove(&tree)?;
        for Staged { path, to, .. } in changes {
            let Some(entry) = to.iter().find(|entry| is_intended_file(entry)) else { continue };
            let path = tree.join(path_of(path));
            let file = files::write(&path, b"")?;
            if entry.kind() == Kind::Symlink {
                files::remove(&path)?;
                std::os::unix::fs::symlink("none", &path).cannot("create", &path)?;
            } else {
                let mode = PermissionsExt::from_mode(entry.mode() & 0o777);
                file.set_permissions(mode).cannot("set the mode of", &path)?;
            }
        }
        let git = self.git(
            "add --intent-to-add --force --sparse --pathspec-from-file=- --pathspec-file-nul",
        )?;
        let git = git.env("GIT_DIR", &self.base.dir).env("GIT_WORK_TREE", &tree);
        let git = git.set("core.fileMode", "true").env("GIT_LITERAL_PATHSPECS", "1");
        let added = git.input(paths).run().map(drop);
        added.and(files::remove(&tree))
    }

    fn feed(&self, arguments: &'static str, input: Vec<u8>) -> Result<()> {
        if input.is_empty() { Ok(()) } else { self.git(arguments)?.input(input).run().map(drop) }
    }

    fn git(&self, arguments: &'static str) -> Result<Git> {
        let git = self.base.git_writing(arguments)?.on_index(self.file).durable(false);
        Ok(if self.expands { git.expanding() } else { git })
    }
}

fn is_intended_file(entry: &Entry) -> bool {
    entry.intent_to_add && entry.kind() != Kind::Gitlink
}

/// The paths that get an entry with `flag`, each ended by a NUL.
fn having(changes: &[Staged], flag: fn(&Entry) -> bool) -> Vec<u8> {
    let flagged = changes.iter().filter(|change| change.to.iter().any(flag));
    flagged.flat_map(|change| change.path.iter().copied().chain([0])).collect()
}
