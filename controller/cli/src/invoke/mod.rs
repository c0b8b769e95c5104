//! From arguments to calls of the engine.

mod forks;
mod history;
mod mount;
mod options;
mod run;
mod selection;
mod servers;
mod shell;
mod storage;

use std::path::Path;

use clap::CommandFactory;
use forkfs::{Bases, CommitMode, Config, ForkRegistry, Options, Purge};

use self::selection::Selection;
use crate::args::{Cli, Command, Forks, Global, Service, TemplateAction, Transaction};
use crate::failure::{Failure, Kind, WaysPast};
use crate::launch::{upkeep, view};
use crate::patches::Patches;
use crate::progress::Progress;
use crate::report::{DiffStyle, Ending, Note, Report};

type Outcome<T = Report> = Result<T, Failure>;

const HERE: &[&Path] = &[];

/// One run of one command. It keeps the registry, whose notices are wanted after a failure too.
pub struct Invocation<'a> {
    global: &'a Global,
    progress: Progress,
    registry: Option<ForkRegistry>,
    notes: Vec<Note>,
    /// Why a command that has a report to show did not do all that was asked.
    shortfall: Option<Failure>,
    /// What to suggest if a commit finds a path busy.
    ways: WaysPast,
}

impl<'a> Invocation<'a> {
    pub fn new(global: &'a Global, progress: Progress) -> Self {
        let (notes, ways) = (Vec::new(), WaysPast::COMMIT);
        Self { global, progress, registry: None, notes, shortfall: None, ways }
    }

    pub fn perform(mut self, command: Command) -> Ending {
        let hands_over = command.changes_forks() && !upkeep::is_inline();
        let (report, failure) = match self.dispatch(command) {
            Ok(report) => (Some(report), self.shortfall.take()),
            Err(failure) => (None, Some(self.explain(failure, self.ways).clarified())),
        };
        let failure = failure.map(storage::blame_host);
        if hands_over {
            self.hand_over_upkeep();
        }
        self.gather_notices();
        self.progress.clear();
        Ending { report, failure, notes: self.notes }
    }

    fn dispatch(&mut self, command: Command) -> Outcome {
        match command {
            Command::Fork { forks, source, at } => self.fork(Selection::of(forks)?, source, at),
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
                let (mut diffs, whole) = (Patches::default(), style.is_none() || self.global.json);
                self.with(forks, |it, bases, name| {
                    it.diff_each(bases, name, |diff| Ok(diffs.add(diff, whole)?))
                })?;
                Ok(Report::Diff(diffs, style.map_or(DiffStyle::Patch, |it| it.1)))
            }
            Command::Commit { forks, flags } => self.commit(forks, flags),
            Command::Discard { forks, force } => self.discard(forks, force),
            Command::Reset { forks, from, force } => self.reset(forks, from, force),
            Command::Run(run) => self.run(run),
            Command::Lock { path, command } => self.lock(&path, &command),
            Command::Template { action, forks } => {
                self.template(forks, action == TemplateAction::Promote)
            }
            Command::Storage { action } => self.storage(action),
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
            Command::Mount(mount) => self.mount(&mount),
            Command::Unmount { mountpoint } => self.unmount(&mountpoint),
            Command::State { paths } => {
                let states = forkfs::states(&paths)?;
                Ok(Report::States(paths.into_iter().zip(states).collect()))
            }
            Command::Holders { path } => {
                Ok(Report::Holders(self.global.options().holders(&[path])?))
            }
            Command::Recover => {
                let (registry, recovery) = self.options(HERE)?.repair(HERE)?.unzip();
                self.registry = registry;
                Ok(Report::Recovered(recovery.unwrap_or_default()))
            }
            Command::Check => self.here(ForkRegistry::check).map(Report::Checked),
            Command::Gc => self.here(ForkRegistry::gc).map(Report::Collected),
            Command::Doctor { dir } => Ok(Report::Doctor(self.options(&[&dir])?.doctor(&dir)?)),
            Command::Daemon(daemon) => crate::service::daemon(daemon, self.global.json),
            Command::Mcp { dir } => self.mcp(&dir),
            Command::Serve { dir, listen, token_file } => self.serve(&dir, listen, token_file),
            Command::SetMode { mode } => Ok(Report::Mode(mode, Config::save_user_mode(mode)?)),
            Command::CrashPoints => Ok(Report::CrashPoints(forkfs::crash_points().collect())),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "forkfs", &mut script);
                Ok(Report::Completions(String::from_utf8_lossy(&script).into_owned()))
            }
        }
    }

    /// The refusal for the files that the registry last found busy.
    fn busy(&self, ways: WaysPast) -> Failure {
        let busy = self.registry.as_ref().map(ForkRegistry::busy).unwrap_or_default();
        let holders = crate::progress::holders_of(&busy);
        Failure::busy(busy, holders, ways)
    }

    /// Gives a bare refusal its particulars, which the registry's next call would lose.
    fn explain(&self, failure: Failure, ways: WaysPast) -> Failure {
        let is_bare = failure.kind == Kind::Busy && failure.hint.is_none();
        if is_bare { self.busy(ways) } else { failure }
    }

    /// Fits what is said to the mode, which the open store's config has a part in.
    fn heed_mode(&mut self, how: &Transaction) {
        let Some(registry) = &self.registry else { return };
        if how.mode_in(registry) != CommitMode::Agent {
            self.ways = WaysPast::WAITED;
        } else if how.timeout.is_some() {
            self.note_no_effect("--timeout has no effect in agent mode; add --mode interactive");
        }
    }

    fn note_no_effect(&mut self, message: &str) {
        let store = self.registry.as_ref().map(ForkRegistry::store_path);
        self.notes.extend(store.map(|store| Note::new("no_effect", store, message.into())));
    }

    fn gather_notices(&mut self) {
        let notices = self.registry.iter_mut().flat_map(ForkRegistry::take_notices);
        self.notes.extend(notices.map(Note::from));
    }

    fn hand_over_upkeep(&mut self) {
        let Some(registry) = self.registry.as_mut().filter(|it| it.has_upkeep()) else { return };
        if upkeep::detach(
            registry.store_path(),
            self.global.no_sync,
            self.global.service == Service::Off,
        )
        .is_ok()
        {
            return;
        }
        if let Err(error) = registry.upkeep() {
            let message = format!("clean-up is left for later: {error}");
            self.notes.push(Note::new("leftover", registry.store_path(), message));
        }
    }

    /// Every way to a store passes here, so that none is opened from inside its own run.
    fn options<P: AsRef<Path>>(&mut self, paths: &[P]) -> Outcome<Options> {
        view::refuse_inside(paths, self.global.store.as_deref())?;
        self.ready_volumes(paths)?;
        let options = self.global.options().defer_upkeep(!upkeep::is_inline());
        let options = options.observer(self.progress.clone());
        Ok(self.global.store.iter().fold(options, Options::store))
    }

    fn open<P: AsRef<Path>>(&mut self, paths: &[P]) -> Outcome<Option<&mut ForkRegistry>> {
        self.registry = self.options(paths)?.open(paths)?;
        Ok(self.registry.as_mut())
    }

    /// Where there is no store, there is nothing to list, check or collect.
    fn here<T: Default>(
        &mut self,
        call: impl FnOnce(&mut ForkRegistry) -> forkfs::Result<T>,
    ) -> Outcome<T> {
        self.ready_volumes(HERE)?;
        if let Some(dir) = self.global.store.as_ref().filter(|dir| !dir.exists()) {
            let failure =
                Failure::new(Kind::NotFound, format!("the store {} does not exist", dir.display()));
            return Err(failure.at(dir).hint("check the path"));
        }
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
}

fn no_store(message: String) -> Failure {
    Failure::new(Kind::NotFound, message)
        .hint("there is no store here; go to the project, or name its store with --store DIR")
}
