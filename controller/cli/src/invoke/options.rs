//! From flags to the engine's options.

use forkfs::{CommitMode, CommitOptions, CommitReport, ForkOptions, ForkRegistry, Method, Options};

use super::Outcome;
use crate::args::{Commit, Global, MethodChoice, Service, Source, Transaction};
use crate::failure::{Failure, Kind};
use crate::report::{Committed, Report, Verb};

impl Global {
    pub(super) fn options(&self) -> Options {
        Options::new().sync(!self.no_sync).service(self.service != Service::Off)
    }
}

impl Source {
    pub(super) fn options(self) -> ForkOptions {
        let mut options = ForkOptions::default();
        options.method = match self.method {
            MethodChoice::Auto => None,
            MethodChoice::Reflink => Some(Method::Reflink),
            MethodChoice::Copy => Some(Method::Copy),
            MethodChoice::Snapshot => Some(Method::Snapshot),
            MethodChoice::Lazy => Some(Method::Lazy),
        };
        (options.from, options.exclude, options.share) = (self.from, self.exclude, self.share);
        options
    }
}

impl Commit {
    pub(super) fn with_environment(self) -> Outcome<Self> {
        Ok(Self { how: self.how.with_environment()?, ..self })
    }

    pub(super) fn options(&self) -> CommitOptions {
        let mut options = self.how.options();
        (options.skip_busy, options.merge, options.keep) = (self.skip_busy, self.merge, self.keep);
        options.only = self.only.clone();
        options
    }
}

impl Transaction {
    pub(super) fn options(&self) -> CommitOptions {
        let mut options = CommitOptions::default();
        (options.overwrite, options.in_place, options.dry_run) =
            (self.overwrite, self.in_place, self.dry_run);
        options
    }

    /// The variable stands in for the flag.
    pub(super) fn with_environment(mut self) -> Outcome<Self> {
        if let Some(text) =
            std::env::var_os("FORKFS_MODE").filter(|text| self.mode.is_none() && !text.is_empty())
        {
            let mode = text.to_string_lossy().parse();
            self.mode = Some(
                mode.map_err(|cause| Failure::new(Kind::Usage, format!("FORKFS_MODE: {cause}")))?,
            );
        }
        Ok(self)
    }

    pub(super) fn mode_in(&self, registry: &ForkRegistry) -> CommitMode {
        self.mode.unwrap_or(registry.config().mode)
    }

    /// Flags beat the config files.
    pub(super) fn configure<'r>(&self, registry: &'r mut ForkRegistry) -> &'r mut ForkRegistry {
        registry.set_commit_mode(self.mode_in(registry));
        registry.set_timeout(self.timeout.or(registry.config().timeout));
        registry
    }

    pub(super) fn report(&self, report: CommitReport, verb: Verb) -> Outcome {
        Ok(Report::Commit(Committed { report, verb, dry_run: self.dry_run }))
    }
}
