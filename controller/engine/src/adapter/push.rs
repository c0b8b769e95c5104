//! The changeset of a git push.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use crate::commit::changeset::{Content, Item, Refusal, Request, Rules, Target};
use crate::commit::{self, BusyPolicy, CommitOptions, CommitReport};
use crate::error::{ConflictReason, Result};
use crate::file::content::BLOCK;
use crate::file::meta::{Meta, SET_ID};
use crate::file::state::{Kind, State};
use crate::key::Key;
use crate::registry::ForkRegistry;
use crate::store::record::{CommitKind, Purpose};
use crate::store::resolver::PathResolver;
use crate::store::workers::{Open, Worker};
use crate::sys::Errno;

/// What the log calls a push. No fork can have this name.
const NAME: &str = "git/push";

/// What a push does to one file or symlink.
pub struct Change {
    /// From the root of its tree.
    pub path: Vec<u8>,
    /// What the pusher takes to be there.
    pub before: Option<Expected>,
    /// A file or symlink in the store, with the mode that a new one is to have.
    pub after: Option<PathBuf>,
}

/// A file or a symlink, as git knows it.
#[derive(Clone, Copy)]
pub struct Expected {
    /// The SHA-1 of its blob.
    pub id: [u8; 20],
    /// Whether it is a symlink.
    pub symlink: bool,
    /// Whether its owner may run it.
    pub executable: bool,
}

struct Step {
    target: Key,
    /// With `None`, nothing may be there but a directory that is left empty.
    before: Option<Expected>,
    after: Option<Key>,
}

/// Changes trees in one transaction, with the directories that they need or empty. A path that is
/// not as expected is a conflict. `new_dir` is a directory in the store, for new ones to look like.
pub fn push(
    registry: &ForkRegistry,
    trees: &[(PathBuf, Vec<Change>)],
    new_dir: &Path,
) -> Result<CommitReport> {
    registry.change(|store| {
        let (key, mut all) = (|path: &Path| store.layout.key(path), Vec::new());
        for (root, changes) in trees {
            let root = key(root);
            let step = |Change { path, before, after }: &Change| {
                let target = root.join(path);
                (target.clone(), Step { target, before: *before, after: after.as_deref().map(key) })
            };
            let mut steps = changes.iter().map(step).collect();
            fit_directories(&store.resolver(), &root, &mut steps, &key(new_dir))?;
            all.extend(steps.into_values());
        }
        let name = Some(NAME.to_owned());
        let purpose = Purpose { kind: CommitKind::Commit, name, keeps_forks: false, undoes: None };
        commit::run(store, &purpose, &all, &CommitOptions::default(), BusyPolicy::default(), true)
    })
}

/// Git has no directories of its own. One goes with its last entry, so it stays for any that git does
/// not know of.
fn fit_directories(
    resolver: &PathResolver,
    root: &Key,
    steps: &mut BTreeMap<Key, Step>,
    new_dir: &Key,
) -> Result<()> {
    let (mut needed, mut left) = (BTreeSet::new(), BTreeSet::new());
    for step in steps.values() {
        let above = step.target.ancestors().skip(1).take_while(|dir| dir != root);
        if step.after.is_some() { &mut needed } else { &mut left }.extend(above);
    }
    let blank = |dir: &Key| Step { target: dir.clone(), before: None, after: None };
    for dir in left.iter().rev().filter(|dir| !needed.contains(dir)) {
        let goes = |entry: &Key| steps.get(entry).is_some_and(|step| step.after.is_none());
        if resolver.stat_dir(dir)?.is_some() && resolver.list(dir)?.iter().all(goes) {
            steps.entry(dir.clone()).or_insert_with(|| blank(dir));
        }
    }
    for dir in &needed {
        if resolver.stat_dir(dir)?.is_none() {
            steps.entry(dir.clone()).or_insert_with(|| blank(dir)).after = Some(new_dir.clone());
        }
    }
    Ok(())
}

impl Request for Step {
    fn target(&self) -> &Key {
        &self.target
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        let target = Target::look(worker, &self.target, None, true, rules)?;
        let content = self.after.as_ref().map(|source| self.content(worker, source, &target));
        let content = content.transpose()?;
        let (now, wanted) = (target.state(), content.as_ref().map(|content| &content.state));
        let is_expected = match (self.before, now) {
            _ if now.map(|it| it.digest) == wanted.map(|it| it.digest) => true,
            (Some(expected), Some(now)) => is_as(worker, &self.target, now, expected)?,
            (Some(_), None) => false,
            (None, now) => now.is_none_or(|now| now.kind == Kind::Directory),
        };
        if is_expected {
            return target.change_to(worker, content, rules);
        }
        let reason = match (self.before, wanted) {
            (Some(_), _) => ConflictReason::Changed,
            (None, Some(wanted)) if wanted.kind != Kind::Directory => ConflictReason::Created,
            (None, _) => ConflictReason::TypeChanged,
        };
        Err(target.conflict(worker, reason))
    }
}

impl Step {
    fn content(&self, worker: &Worker, source: &Key, target: &Target) -> Result<Content> {
        let missing = || worker.cannot("open", source)(Errno::NOENT.into());
        let seen = worker.look_any(source, None)?.ok_or_else(missing)?;
        let mut state = seen.state.clone();
        if let Some(now) = target.state().filter(|now| now.kind == state.kind) {
            state.meta = self.inherited(now, &state);
        }
        Ok(Content::of_file(source, &seen, state))
    }

    /// A file keeps all that git does not record, but for what a write would clear.
    fn inherited(&self, now: &State, pushed: &State) -> Meta {
        let mut meta = now.meta.clone();
        if now.kind != Kind::File {
            return meta;
        }
        let executable = pushed.meta.mode & 0o100 != 0;
        if self.before.is_none_or(|before| before.executable != executable) {
            let bits = if executable { (meta.mode & 0o444) >> 2 | 0o100 } else { 0 };
            meta.mode = meta.mode & !0o111 | bits;
        }
        if now.digest != pushed.digest {
            meta.mode &= !SET_ID;
            meta.xattrs.remove(&b"security.capability"[..]);
        }
        meta
    }
}

/// If the file changes between the plan's look and this, the commit's own last check sees it.
fn is_as(worker: &Worker, key: &Key, now: &State, expected: Expected) -> Result<bool> {
    let mut hash = sha1_smol::Sha1::from(format!("blob {}\0", now.size));
    match (now.kind, expected.symlink) {
        (Kind::Symlink, true) => hash.update(&worker.read_link(key)?),
        (Kind::File, false) => {
            let Some(open) = worker.open(key)? else { return Ok(false) };
            feed(&mut hash, &open).map_err(worker.cannot("read", key))?;
        }
        _ => return Ok(false),
    }
    Ok(hash.digest().bytes() == expected.id)
}

fn feed(hash: &mut sha1_smol::Sha1, Open { file, stat }: &Open) -> io::Result<()> {
    let mut block = vec![0; stat.size.min(BLOCK) as usize];
    for offset in (0..stat.size).step_by(BLOCK as usize) {
        let part = &mut block[..(stat.size - offset).min(BLOCK) as usize];
        file.read_padded(part, offset)?;
        hash.update(part);
    }
    Ok(())
}
