//! From arguments to calls of the engine.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use forkfs::{
    Bases, CommitOptions, CommitReport, Config, DiscardOptions, ForkOptions, ForkRegistry, Options,
    Purge, ResetOptions, Version,
};

use crate::args::{Cli, Command, Forks, Global, Service, Transaction};
use crate::failure::{Failure, Kind};
use crate::path_list;
use crate::progress::Progress;
use crate::report::{DiffStyle, Report, Verb};

type Outcome<T = Report> = Result<T, Failure>;

const HERE: &[&Path] = &[];

/// One run of one command. It keeps the registry, whose notices are wanted after a failure too.
pub struct Invocation<'a> {
    global: &'a Global,
    progress: Progress,
    pub registry: Option<ForkRegistry>,
}

/// The forks that a command line names.
struct Selection {
    /// `None` for every fork of the name.
    paths: Option<Vec<PathBuf>>,
    name: String,
}

impl Selection {
    fn of(Forks { mut words, files_from, null }: Forks) -> Outcome<Self> {
        let name = words.pop().unwrap_or_default().into_string().map_err(|name: OsString| {
            Failure::new(Kind::Usage, format!("the fork name {name:?} is not UTF-8"))
                .hint("use one like `draft`")
        })?;
        forkfs::check_name(&name)?;
        let mut paths: Vec<PathBuf> = words.into_iter().map(Into::into).collect();
        let all = paths.is_empty() && files_from.is_none();
        if let Some(file) = files_from {
            if !paths.is_empty() {
                let failure = Failure::new(
                    Kind::Usage,
                    "there are paths both in arguments and in --files-from",
                );
                return Err(failure.hint("put them all in one place, and the fork's name last"));
            }
            paths = path_list::read(&file, null)?;
        }
        Ok(Self { paths: (!all).then_some(paths), name })
    }

    fn paths(&self) -> &[PathBuf] {
        self.paths.as_deref().unwrap_or_default()
    }

    fn bases(&self) -> Bases<'_> {
        self.paths.as_ref().map_or(Bases::ALL, Bases::from)
    }
}

impl<'a> Invocation<'a> {
    pub fn new(global: &'a Global, progress: Progress) -> Self {
        Self { global, progress, registry: None }
    }

    pub fn run(&mut self, command: Command) -> Outcome {
        if self.global.service == Service::Always {
            let failure = Failure::new(
                Kind::Unsupported,
                "--service always needs the system service, and none is running",
            );
            return Err(failure.hint("leave the flag out: forkfs needs no service"));
        }
        match command {
            Command::Fork { forks, from } => self.fork(Selection::of(forks)?, from),
            Command::Path(forks) => {
                self.with(forks, |it, bases, name| it.find(bases, name)).map(Report::Paths)
            }
            Command::Show(forks) => {
                self.with(forks, |it, bases, name| it.status(bases, name)).map(Report::Show)
            }
            Command::List => self.here(|it| it.list()).map(Report::List),
            Command::Diff { forks, stat, name_status } => {
                let style = [(stat, DiffStyle::Stat), (name_status, DiffStyle::NameStatus)]
                    .into_iter()
                    .find(|it| it.0);
                let diffs = self.with(forks, |it, bases, name| it.diff(bases, name))?;
                Ok(Report::Diff(diffs, style.map_or(DiffStyle::Patch, |it| it.1)))
            }
            Command::Commit { forks, how, skip_busy, merge, keep } => {
                let how = how.with_environment()?;
                let mut options = how.options();
                (options.skip_busy, options.merge, options.keep) = (skip_busy, merge, keep);
                let report = self.with(forks, |it, bases, name| {
                    how.configure(it).commit_many(bases, name, &options)
                });
                how.report(report?, Verb::Commit)
            }
            Command::Discard { forks, force } => {
                let mut options = DiscardOptions::default();
                options.force = force;
                self.with(forks, |it, bases, name| it.discard_many(bases, name, &options))
                    .map(Report::Discarded)
            }
            Command::Reset { forks, from, force } => {
                let mut options = ResetOptions::default();
                (options.from, options.force) = (from, force);
                self.with(forks, |it, bases, name| it.reset(bases, name, &options))
                    .map(Report::Reset)
            }
            Command::Log { count } => self.here(|it| it.log(count)).map(Report::Log),
            Command::Undo { id, how } => self.undo(id, &how.with_environment()?),
            Command::Versions { file } => self.versions(&file),
            Command::Restore { file, number, how } => {
                self.restore(&file, number, &how.with_environment()?)
            }
            Command::Purge { keep, delete, file } => {
                self.purge(&file, delete.unwrap_or(Purge::Keep(keep.unwrap_or(1))))
            }
            Command::Dirmaxv { set, dir } => self.dirmaxv(&dir, set),
            Command::Holders { path } => Ok(Report::Holders(forkfs::holders(&[path])?)),
            Command::Recover => {
                let (registry, recovery) = self.options().repair(HERE)?.unzip();
                self.registry = registry;
                Ok(Report::Recovered(recovery.unwrap_or_default()))
            }
            Command::Check => self.here(ForkRegistry::check).map(Report::Checked),
            Command::Gc => self.here(ForkRegistry::gc).map(Report::Collected),
            Command::Doctor { dir } => Ok(Report::Doctor(self.options().doctor(dir)?)),
            Command::SetMode { mode } => Ok(Report::Mode(mode, Config::save_user_mode(mode)?)),
            Command::CrashPoints => Ok(Report::CrashPoints(forkfs::crash_points().collect())),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "forkfs", &mut script);
                Ok(Report::Completions(String::from_utf8_lossy(&script).into_owned()))
            }
        }
    }

    /// The refusal for the files that the registry last found busy. Only for a person is it worth a
    /// scan to name their holders.
    pub fn busy(&self, held_hint: &str) -> Failure {
        let busy = self.registry.as_ref().map(ForkRegistry::busy).unwrap_or_default();
        let holders = if std::io::stderr().is_terminal() {
            crate::progress::holders_of(&busy)
        } else {
            Vec::new()
        };
        Failure::busy(busy, holders, held_hint)
    }

    fn options(&self) -> Options {
        let options = Options::new().sync(!self.global.no_sync).observer(self.progress.clone());
        self.global.store.iter().fold(options, Options::store)
    }

    fn open<P: AsRef<Path>>(&mut self, paths: &[P]) -> Outcome<Option<&mut ForkRegistry>> {
        self.registry = self.options().open(paths)?;
        Ok(self.registry.as_mut())
    }

    /// Where there is no store, there is nothing to list, check or collect.
    fn here<T: Default>(
        &mut self,
        call: impl FnOnce(&mut ForkRegistry) -> forkfs::Result<T>,
    ) -> Outcome<T> {
        Ok(self.open(HERE)?.map(call).transpose()?.unwrap_or_default())
    }

    fn with<T: Default>(
        &mut self,
        forks: Forks,
        call: impl FnOnce(&mut ForkRegistry, Bases, &str) -> forkfs::Result<T>,
    ) -> Outcome<T> {
        let selection = Selection::of(forks)?;
        let name = &selection.name;
        if let Some(registry) = self.open(selection.paths())? {
            return Ok(call(registry, selection.bases(), name)?);
        }
        match selection.paths.as_deref() {
            Some([]) => Ok(T::default()),
            Some([path, ..]) => {
                Err(no_store(format!("{} has no fork called {name}", path.display())).at(path))
            }
            None => Err(no_store(format!("there is no fork called {name}"))),
        }
    }

    fn fork(&mut self, Selection { paths, name }: Selection, from: Option<String>) -> Outcome {
        if paths.is_none() && Path::new(&name).symlink_metadata().is_ok() {
            let failure =
                Failure::new(Kind::Usage, format!("{name} is a path, and the fork has no name"));
            return Err(failure.hint(format!("add one: forkfs fork {name} draft")));
        }
        let paths = paths.unwrap_or_else(|| vec![".".into()]);
        if paths.is_empty() {
            return Ok(Report::Paths(Vec::new()));
        }
        let mut options = ForkOptions::default();
        options.from = from;
        let registry = self.options().create_to_fork(&paths)?;
        Ok(Report::Paths(self.registry.insert(registry).fork_many(&paths, &name, &options)?))
    }

    fn undo(&mut self, id: Option<u64>, how: &Transaction) -> Outcome {
        let registry =
            self.open(HERE)?.ok_or_else(|| no_store("there is no commit to undo".into()))?;
        let report = how.configure(registry).undo(id, &how.options()).map_err(Failure::from).map_err(|failure| {
            let hint = "nothing was changed; --overwrite goes on, and keeps what is there now as a version";
            if failure.kind == Kind::Conflict { failure.hint(hint) } else { failure }
        });
        how.report(report?, Verb::Undo)
    }

    fn versions(&mut self, file: &Path) -> Outcome {
        let versions = match self.open(&[file])? {
            Some(registry) => registry.versions(file)?,
            None => vec![Version::sole(file)?],
        };
        let live =
            versions.last().filter(|version| version.live).map(|version| version.path.clone());
        Ok(Report::Versions(live.unwrap_or_else(|| absolute(file)), versions))
    }

    fn restore(&mut self, file: &Path, number: u64, how: &Transaction) -> Outcome {
        let registry = self.open(&[file])?.ok_or_else(|| no_former_version(file))?;
        how.report(how.configure(registry).restore(file, number, &how.options())?, Verb::Restore)
    }

    fn purge(&mut self, file: &Path, which: Purge) -> Outcome {
        Ok(Report::Purged(match (self.open(&[file])?, which) {
            (Some(registry), _) => registry.purge(file, which)?,
            (None, Purge::Keep(_)) => Version::sole(file).map(|_| 0)?,
            (None, _) => return Err(no_former_version(file)),
        }))
    }

    fn dirmaxv(&mut self, dir: &Path, set: Option<u32>) -> Outcome {
        if !dir.is_dir() {
            let failure = Failure::new(
                if dir.exists() { Kind::Usage } else { Kind::NotFound },
                format!("{} is not a directory", dir.display()),
            );
            return Err(failure.at(dir).hint("check the path"));
        }
        let limit = match set {
            Some(limit) => {
                let registry = self.options().create(&[dir])?;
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

impl Transaction {
    fn options(&self) -> CommitOptions {
        let mut options = CommitOptions::default();
        (options.overwrite, options.in_place, options.dry_run) =
            (self.overwrite, self.in_place, self.dry_run);
        options
    }

    /// The variable stands in for the flag.
    fn with_environment(mut self) -> Outcome<Self> {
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

    /// Flags beat the config files.
    fn configure<'r>(&self, registry: &'r mut ForkRegistry) -> &'r mut ForkRegistry {
        let config = registry.config().clone();
        registry.set_commit_mode(self.mode.unwrap_or(config.mode));
        registry.set_timeout(self.timeout.or(config.timeout));
        registry
    }

    fn report(&self, report: CommitReport, verb: Verb) -> Outcome {
        Ok(Report::Commit { report, verb, dry_run: self.dry_run })
    }
}

fn absolute(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}

fn no_store(message: String) -> Failure {
    Failure::new(Kind::NotFound, message)
        .hint("there is no store here; go to the project, or name its store with --store DIR")
}

fn no_former_version(file: &Path) -> Failure {
    no_store(format!("{} has no former versions", file.display())).at(file)
}
