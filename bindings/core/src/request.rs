//! A call and its arguments. Each binding checks which of them the call takes.

use std::path::Path;
use std::time::Duration;

use forkfs::{Bases, CommitMode, CommitOptions, DiscardOptions, ForkOptions, Method, Options};
use serde::Deserialize;

use crate::{Bytes, Failure};

/// What to do. Most are named for a command of `forkfs`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs)]
pub enum Call {
    /// Opens or makes the store.
    Init,
    /// Closes the stores that no call is using.
    #[default]
    Close,
    Fork,
    Path,
    Commit,
    Discard,
    List,
    Diff,
    Log,
    Undo,
    Versions,
    Restore,
    Holders,
    Recover,
    Gc,
}

/// The fields without a comment are those of the engine's options.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(missing_docs)]
pub struct Request {
    pub call: Call,
    /// `None` is every fork of the name.
    pub paths: Option<Vec<Bytes>>,
    /// The name of the forks.
    pub name: String,
    /// The commit to undo, the version to restore, or the most commits to list.
    pub number: Option<u64>,
    /// Decides the store of a call without paths. `None` is the current directory.
    pub directory: Option<Bytes>,
    pub store: Option<Bytes>,
    pub no_sync: bool,
    pub mode: Option<String>,
    /// In seconds.
    pub timeout: Option<f64>,
    pub parent: Option<String>,
    pub at: Option<Bytes>,
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    pub method: Option<String>,
    pub skip_busy: bool,
    pub merge: bool,
    pub overwrite: bool,
    pub in_place: bool,
    pub keep: bool,
    /// `None` is everything.
    pub only: Option<Vec<String>>,
    pub dry_run: bool,
    pub force: bool,
}

impl Request {
    pub(crate) fn paths(&self) -> &[Bytes] {
        self.paths.as_deref().unwrap_or_default()
    }

    pub(crate) fn bases(&self) -> Bases<'_> {
        self.paths.as_ref().map_or(Bases::ALL, Bases::from)
    }

    /// The path of a call that takes one.
    pub(crate) fn file(&self) -> &Path {
        self.paths().first().map_or(Path::new(""), AsRef::as_ref)
    }

    /// The paths that decide the store.
    pub(crate) fn places(&self) -> &[Bytes] {
        self.paths.as_deref().unwrap_or(self.directory.as_slice())
    }

    /// Refuses what would reach further than the caller meant.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.only.as_ref().is_some_and(Vec::is_empty) {
            return Err(Failure::usage(
                "`only` is empty; to commit everything, leave it out".into(),
            ));
        }
        // The search for a store would go on above it.
        let is_placed = self.paths.is_none() && self.call != Call::Close;
        match self.directory.as_ref().map(AsRef::<Path>::as_ref) {
            Some(directory) if is_placed && !directory.exists() => Err(Failure::missing(directory)),
            _ => self.fork_options().map(drop),
        }
    }

    pub(crate) fn options(&self) -> Options {
        let options = Options::new().sync(!self.no_sync);
        match &self.store {
            Some(store) => options.store(store.as_ref()),
            None => options,
        }
    }

    /// The mode, and how long it waits.
    pub(crate) fn patience(&self) -> Result<(CommitMode, Duration), Failure> {
        let mode = self.mode.as_deref().map_or(Ok(CommitMode::Agent), str::parse)?;
        let timeout = self.timeout.map(|seconds| forkfs::parse_duration(&seconds.to_string()));
        Ok((mode, timeout.transpose()?.unwrap_or(mode.default_timeout())))
    }

    pub(crate) fn fork_options(&self) -> Result<ForkOptions, Failure> {
        let mut options = ForkOptions::default();
        options.from.clone_from(&self.parent);
        options.at = self.at.as_ref().map(|at| at.as_ref().to_owned());
        options.exclude.clone_from(&self.exclude);
        options.share.clone_from(&self.share);
        options.method =
            self.method.as_deref().filter(|it| *it != "auto").map(method).transpose()?;
        Ok(options)
    }

    pub(crate) fn commit_options(&self) -> CommitOptions {
        let mut options = CommitOptions::default();
        options.skip_busy = self.skip_busy;
        options.merge = self.merge;
        options.overwrite = self.overwrite;
        options.in_place = self.in_place;
        options.keep = self.keep;
        options.only = self.only.clone().unwrap_or_default();
        options.dry_run = self.dry_run;
        options
    }

    pub(crate) fn discard_options(&self) -> DiscardOptions {
        let mut options = DiscardOptions::default();
        options.force = self.force;
        options
    }
}

fn method(word: &str) -> Result<Method, Failure> {
    let all = [Method::Snapshot, Method::Lazy, Method::Reflink, Method::Copy];
    all.into_iter().find(|method| method.as_str() == word).ok_or_else(|| {
        Failure::usage(format!(
            "`{word}` is not a method: use auto, snapshot, lazy, reflink or copy"
        ))
    })
}
