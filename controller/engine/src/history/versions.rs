//! The versions of one path.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::commit::late::{self, Care, Watched};
use crate::database;
use crate::error::{Context, Error, Problem, Result};
use crate::fork::{lazy, system_time};
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::normalize::PathNormalizer;
use crate::store::record::{Retention, VersionRecord};
use crate::store::workers::Worker;
use crate::sys::stat::{Nanos, Stat};
use crate::sys::{ABSENT, unless};

/// One content of a path.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// Newer versions have higher numbers, and the live file has the highest.
    pub number: u64,
    /// Where to read it. Writing there makes it a late version.
    pub path: PathBuf,
    /// Its size in bytes.
    pub size: u64,
    /// When it was last written.
    pub time: SystemTime,
    /// The commit that left it.
    pub commit: Option<u64>,
    /// Whether it is the file itself.
    pub live: bool,
    /// Whether it holds a write that came after it had lost its name.
    pub late: bool,
}

impl Version {
    /// The one version of a file that no store serves.
    pub fn sole(file: impl AsRef<Path>) -> Result<Self> {
        let path = PathNormalizer::default().followed(file.as_ref())?;
        let found = unless(ABSENT, Stat::of_path(&path)).cannot("look at", &path)?;
        let stat = found.filter(Stat::is_file).ok_or_else(|| no_history(&path, found))?;
        Ok(Self { live: true, ..Self::new(0, path, stat.size, stat.mtime) })
    }

    fn new(number: u64, path: PathBuf, size: u64, mtime: Nanos) -> Self {
        Self {
            number,
            path,
            size,
            time: system_time(mtime),
            commit: None,
            live: false,
            late: false,
        }
    }
}

fn no_history(path: &Path, found: Option<Stat>) -> Error {
    let Some(stat) = found else {
        return Error::NotFound(
            Problem::about(path, "does not exist, and has no versions").with_hint("check the path"),
        );
    };
    let problem =
        Problem::about(path, format!("is {}, and only files have versions", stat.kind_name()));
    Error::Unsupported(problem.with_hint("name a file"))
}

/// A path's versions, oldest first, and the file itself if it exists.
pub struct History {
    pub key: Key,
    pub former: Vec<VersionRecord>,
    pub live: Option<Stat>,
}

impl History {
    pub fn of(store: &Store, path: &Path) -> Result<Self> {
        let key = store.layout.key(&PathNormalizer::default().followed(path)?);
        lazy::ensure_accessible_around(store, [&key])?;
        let former = store.db.read(|tables| tables.versions_of(&key))?;
        let found = store.resolver().stat(&key)?;
        let live = found.filter(Stat::is_file);
        if live.is_none() && former.is_empty() {
            return Err(no_history(path, found));
        }
        Ok(Self { key, former, live })
    }

    /// The versions of a database's companions that were kept together with `version` of it.
    pub fn companions(&self, store: &Store, version: &VersionRecord) -> Result<Vec<VersionRecord>> {
        if !database::may_have_size(version.fingerprint.size) {
            return Ok(Vec::new());
        }
        let operation = |it: &VersionRecord| OperationId::of_name(it.file.split().1);
        let mut companions = Vec::new();
        for companion in database::companions_of(&self.key) {
            let versions = store.db.read(|tables| tables.versions_of(&companion))?;
            companions.extend(versions.into_iter().find(|it| operation(it) == operation(version)));
        }
        let is_database = |worker: &Worker| database::is_database(worker, &version.file);
        Ok(if companions.is_empty() || store.on_worker(is_database)? {
            companions
        } else {
            Vec::new()
        })
    }

    pub fn live_number(&self) -> u64 {
        self.former.last().map_or(0, |newest| newest.number + 1)
    }

    /// The same, after a look for late writes.
    pub fn inspected(store: &Store, path: &Path) -> Result<Self> {
        let history = Self::of(store, path)?;
        let sources = history.former.iter().filter_map(|version| version.source);
        let batches = store.db.read(|tables| {
            let narrowed = sources.map(|(commit, index)| {
                Ok(tables.watched_batch(commit, index)?.and_then(|batch| batch.only(index)))
            });
            narrowed.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
        })?;
        let mut files = late::watched_in(store, &batches)?;
        files.retain(|file| file.spent);
        let doubtful =
            history.former.into_iter().filter(|version| version.retention != Retention::Late);
        files.extend(doubtful.map(|version| Watched { version, spent: false }));
        late::inspect(store, &files, Care::Quick)?;
        Self::of(store, path)
    }

    pub fn no_such_version(&self, store: &Store, number: u64) -> Error {
        let problem =
            Problem::about(&store.layout.path(&self.key), format!("has no version {number}"));
        Error::NotFound(problem.with_hint("`forkfs versions` lists those that it has"))
    }
}

pub fn versions(store: &Store, path: &Path) -> Result<Vec<Version>> {
    let (history, resolver) = (History::inspected(store, path)?, store.resolver());
    let describe =
        |number, file: &Key, size, mtime| Version::new(number, resolver.path(file), size, mtime);
    let mut versions = Vec::new();
    for VersionRecord { number, file, source, retention, fingerprint, .. } in &history.former {
        let (size, mtime) = resolver
            .stat(file)?
            .map_or((fingerprint.size, fingerprint.mtime), |it| (it.size, it.mtime));
        let (commit, late) = (source.map(|(commit, _)| commit), *retention == Retention::Late);
        versions.push(Version { commit, late, ..describe(*number, file, size, mtime) });
    }
    let live = history
        .live
        .map(|stat| describe(history.live_number(), &history.key, stat.size, stat.mtime));
    versions.extend(live.map(|version| Version { live: true, ..version }));
    Ok(versions)
}
