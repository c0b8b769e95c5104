//! SQLite databases in the scan of a tree.
//!
//! The scan finds files. Here the files of each database become one change candidate, whose
//! ancestor is the database's content at fork time; or none, if the fork only read it. A database
//! that is new in the fork has nothing to be compared with, and its files stay as they are.

use std::collections::{BTreeSet, HashMap};

use super::TreePath;
use super::manifest::{Line, Scope};
use super::scan::{ChangeCandidate, Scan};
use crate::database::{self, Logs};
use crate::error::{Error, Problem, Result};
use crate::file::content::Digest;
use crate::file::state::{StatSignature, State};
use crate::fork::edit::Edit;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::{ForkRecord, Frozen, Origin};
use crate::store::workers::Worker;

/// The manifest's lines for some databases and their companions.
type Origins = HashMap<TreePath, Origin>;

enum Finding {
    NoDatabase,
    Unchanged,
    Changed(Box<ChangeCandidate>),
}

/// What a database with logs held at fork time.
struct Ancestor {
    content: State,
    /// It was read from the base, since the fork has no record of it.
    is_from_base: bool,
}

impl Origin {
    /// Makes the line of a log say what its database's `content` was. A copy keeps no ancestors, so
    /// nothing else can say once the fork's log has been applied.
    pub fn note_content(&mut self, content: &State) {
        let state = &mut self.ancestor.state;
        (state.size, state.digest, self.merged) = (content.size, content.digest, true);
    }
}

impl Scan {
    pub(super) fn gather_databases(&mut self, store: &Store, fork: &ForkRecord) -> Result<()> {
        let paths = self.possible_databases(store)?;
        if paths.is_empty() {
            return Ok(());
        }
        let origins = self.origins(store, &paths)?;
        let findings = store.each(Phase::Compare, &paths, |worker, _, it| {
            self.examine(worker, fork, it, &origins)
        })?;
        let (mut members, mut changed) = (BTreeSet::new(), Vec::new());
        for (path, finding) in paths.into_iter().zip(findings) {
            match finding {
                Finding::NoDatabase => continue,
                Finding::Unchanged => {}
                Finding::Changed(candidate) => changed.push(*candidate),
            }
            members.extend(store.on_worker(|worker| self.companions(worker, fork, &path))?);
            members.insert(path);
        }
        self.candidates
            .retain(|it| !members.contains(&it.path) || it.stat.is_some_and(|it| !it.is_file()));
        self.databases = changed.iter().map(|candidate| candidate.path.clone()).collect();
        self.candidates.retain(|it| self.databases.binary_search(&it.path).is_err());
        self.candidates.extend(changed);
        self.candidates.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(())
    }

    /// The names of a database's companions, less any that the fork or the base uses for something else.
    pub fn companions(
        &self,
        worker: &Worker,
        fork: &ForkRecord,
        path: &TreePath,
    ) -> Result<Vec<TreePath>> {
        let mut names = Vec::new();
        for name in database::companions_of(path) {
            let mut is_free = true;
            for key in [self.source(worker, &name)?, fork.base.down(&name)] {
                let is_file = worker.stat(&key)?.is_some_and(|stat| stat.is_file());
                is_free &= !is_file || database::looks_like_a_companion(worker, &key)?;
            }
            names.extend(is_free.then_some(name));
        }
        Ok(names)
    }

    /// The change candidates that are companions, of databases that are new in the fork.
    pub fn new_companions(&self, store: &Store) -> Result<BTreeSet<&TreePath>> {
        let paths = self.candidates.iter().map(|candidate| &candidate.path);
        let named: Vec<_> = paths.filter(|path| database::database_of(path).is_some()).collect();
        let are_companions = store.each(Phase::Compare, &named, |worker, _, path| {
            database::names_a_companion(worker, &self.source(worker, path)?)
        })?;
        Ok(named.into_iter().zip(are_companions).filter(|it| it.1).map(|it| it.0).collect())
    }

    /// The paths that have a change candidate companion, and the change candidates that have a log.
    /// Sorted.
    fn possible_databases(&self, store: &Store) -> Result<Vec<TreePath>> {
        let (resolver, mut paths) = (store.resolver(), BTreeSet::new());
        for ChangeCandidate { path, origin, .. } in &self.candidates {
            paths.extend(database::database_of(path));
            if origin.as_ref().is_some_and(|it| database::may_have_state(&it.ancestor.state)) {
                for log in database::logs_of(path) {
                    paths.extend(
                        resolver.exists(&self.source(&resolver, &log)?)?.then(|| path.clone()),
                    );
                }
            }
        }
        Ok(paths.into_iter().collect())
    }

    fn origins(&self, store: &Store, databases: &[TreePath]) -> Result<Origins> {
        let members =
            databases.iter().flat_map(|it| database::logs_of(it).into_iter().chain([it.clone()]));
        let scope = Scope { paths: members.collect(), ..Scope::default() };
        let lines = self.manifest.sift(store, &scope, |_| true)?;
        Ok(lines.into_iter().map(|line| (line.path, line.origin)).collect())
    }

    fn examine(
        &self,
        worker: &Worker,
        fork: &ForkRecord,
        path: &TreePath,
        origins: &Origins,
    ) -> Result<Finding> {
        let Some(made) =
            origins.get(path).filter(|it| database::may_have_state(&it.ancestor.state))
        else {
            return Ok(Finding::NoDatabase);
        };
        let source = self.source(worker, path)?;
        let stat = worker.stat(&source)?;
        let sample = if stat.is_some() { source.clone() } else { fork.base.down(path) };
        if !database::is_database(worker, &sample)? {
            return Ok(Finding::NoDatabase);
        }
        let mut origin = made.clone();
        let ancestor = self.content_at_fork_time(worker, fork, path, origins)?;
        if let Some(Ancestor { content, .. }) = &ancestor {
            // The stamps are of the database's file, and don't vouch for its content.
            (origin.stamp, origin.ancestor.stamp) =
                (StatSignature::default(), StatSignature::default());
            origin.ancestor.state = State { meta: origin.ancestor.state.meta, ..*content };
        }
        let is_untouched = match worker.open(&source)? {
            None => false,
            Some(_) if self.is_split_across_layers(worker, path)? => {
                self.refuse_if_changed(worker, fork, path, &origin).map(|()| true)?
            }
            Some(open) => {
                Edit::of_file(worker, &source, Some(&origin), &open)?.is_untouched(&origin)
            }
        };
        Ok(match is_untouched {
            true => Finding::Unchanged,
            false => {
                let mut candidate = ChangeCandidate::edited(path.clone(), origin, stat);
                candidate.has_ancestor_in_base = ancestor.is_some_and(|it| it.is_from_base);
                Finding::Changed(Box::new(candidate))
            }
        })
    }

    /// Whether a lazy fork that is read without its mount has the database and a log in different
    /// layers. Writing to a database through SQLite copies them all up.
    fn is_split_across_layers(&self, worker: &Worker, path: &TreePath) -> Result<bool> {
        let is_file = |key: &Key| worker.stat(key).map(|it| it.is_some_and(|stat| stat.is_file()));
        let beside = database::logs_of(&self.source(worker, path)?);
        for (log, beside) in database::logs_of(path).iter().zip(beside) {
            let log = self.source(worker, log)?;
            if log != beside && (is_file(&log)? || is_file(&beside)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn refuse_if_changed(
        &self,
        worker: &Worker,
        fork: &ForkRecord,
        path: &TreePath,
        origin: &Origin,
    ) -> Result<()> {
        let (source, [journal, wal]) = (self.source(worker, path)?, database::logs_of(path));
        let open = worker.open_present(&source)?;
        let logs = [self.source(worker, &journal)?, self.source(worker, &wal)?];
        let digest = match Logs::at(worker, &logs, &open)? {
            Some(logs) => logs.digest(&open),
            None => Digest::of_range(&open.file, 0..open.stat.size),
        };
        if digest.map_err(worker.cannot("read", &source))? == origin.ancestor.state.digest
            && open.stat.mode == origin.meta.mode
        {
            return Ok(());
        }
        let predicate =
            "is a database that was changed apart from its log, in a fork with no mount";
        let problem = Problem::about(&worker.path(&fork.file.down(path)), predicate);
        Err(Error::Unsupported(
            problem.with_hint("have `forkfs path` fill the fork in, then try again"),
        ))
    }

    /// `None` if the database's file was all of it; or if nothing says any more, in which case it
    /// seems to have changed on both sides.
    fn content_at_fork_time(
        &self,
        worker: &Worker,
        fork: &ForkRecord,
        path: &TreePath,
        origins: &Origins,
    ) -> Result<Option<Ancestor>> {
        let names = database::logs_of(path);
        let logs = || names.iter().filter_map(|log| origins.get(log));
        if let Some(log) = logs().find(|log| log.merged) {
            return Ok(Some(Ancestor { content: log.ancestor.state.clone(), is_from_base: false }));
        } else if logs().all(|log| log.ancestor.state.size == 0) {
            return Ok(None);
        }
        let layers =
            self.manifest.frozen().into_iter().flat_map(Frozen::all).map(OperationId::layer_tree);
        for root in layers.chain([fork.base.clone()]) {
            if has_files_as_made(worker, &root, path, origins)? {
                let (seen, is_from_base) =
                    (database::look(worker, &root.down(path))?, root == fork.base);
                return Ok(seen.map(|seen| Ancestor { content: seen.state, is_from_base }));
            }
        }
        Ok(None)
    }

    /// Notes in `lines`, a whole manifest that is to do without its frozen tree, what each database
    /// with a log held.
    pub fn note_databases(
        &self,
        store: &Store,
        fork: &ForkRecord,
        lines: &mut [Line],
    ) -> Result<()> {
        for line in lines.iter_mut().filter(|it| it.origin.ancestor.state.size > 0) {
            let Some(path) = database::database_of(&line.path) else { continue };
            let origins = self.origins(store, std::slice::from_ref(&path))?;
            let content = |worker: &Worker| match database::is_shared_memory(&line.path) {
                true => Ok(None),
                false => Ok(self
                    .content_at_fork_time(worker, fork, &path, &origins)?
                    .map(|it| it.content)),
            };
            let file = origins.get(&path).map(|it| it.ancestor.state.digest);
            if let Some(content) =
                store.on_worker(content)?.filter(|it| file.is_some_and(|file| file != it.digest))
            {
                line.origin.note_content(&content);
            }
        }
        Ok(())
    }
}

/// Whether `root` has the database and its logs as the fork was made with them.
fn has_files_as_made(
    worker: &Worker,
    root: &Key,
    path: &TreePath,
    origins: &Origins,
) -> Result<bool> {
    let digest = |state: &State| (state.size > 0).then_some(state.digest);
    for member in [path.clone()].into_iter().chain(database::logs_of(path)) {
        let now = worker.look(&root.down(&member), None)?.and_then(|seen| digest(&seen.state));
        if now != origins.get(&member).and_then(|origin| digest(&origin.ancestor.state)) {
            return Ok(false);
        }
    }
    Ok(true)
}
