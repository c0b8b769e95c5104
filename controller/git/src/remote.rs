//! One project, opened for one fetch or push.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use forkfs::mount::{STORE_NAME, lower_path};
use forkfs::{ForkRegistry, Options, Volumes, adapter};

use crate::branch::Branch;
use crate::error::{Context, Error, Result, printable};
use crate::policy::{Policy, is_store};
use crate::repository::{Git, Repository, State, Turn};
use crate::tables::Table;

/// Which directory is the remote, and how its store is opened.
#[derive(Clone)]
pub struct Settings {
    pub dir: PathBuf,
    pub store: Option<PathBuf>,
    pub sync: bool,
    pub service: bool,
}

impl Settings {
    /// A new store goes in the project. Where git was started must have no say in that.
    fn registry(&self, project: &Path) -> Result<ForkRegistry> {
        let options = || {
            let options = Options::new().sync(self.sync).service(self.service);
            self.store.iter().fold(options, Options::store)
        };
        if let Some(registry) = options().open(&[project])? {
            return Ok(registry);
        }
        let variable = std::env::var_os("FORKFS_STORE").is_some_and(|dir| !dir.is_empty());
        let own = (self.store.is_none() && !variable).then(|| project.join(STORE_NAME));
        Ok(own.into_iter().fold(options(), Options::store).create(&[project])?)
    }
}

pub struct Remote {
    pub registry: ForkRegistry,
    pub repository: Repository,
    pub policy: Policy,
    /// The project as the engine knows it.
    pub base: PathBuf,
    /// Where it is read: the same, or in a forkfs mount, which fills placeholders.
    pub shown: PathBuf,
    warnings: Vec<String>,
    /// See [`Repository::read_on`].
    reading: Option<File>,
}

impl Remote {
    pub fn open(settings: &Settings) -> Result<Self> {
        Volumes::new().ready(std::iter::once(&settings.dir))?;
        if !settings.dir.is_dir() {
            let message = format!("{} is not a directory", settings.dir.display());
            return Err(Error::new(message, "write the remote as forkfs::/path/to/project"));
        }
        let shown = settings.dir.canonicalize().cannot("resolve", &settings.dir)?;
        let base = lower_path(shown.clone())?;
        let registry = settings.registry(&base)?;
        let store = registry.store_path();
        let forks = adapter::forks(&registry)?;
        let is_in_store = base.ancestors().any(|dir| is_store(|name| dir.join(name).exists()));
        if is_in_store
            || base.starts_with(store)
            || forks.iter().any(|it| base.starts_with(&it.fork.path))
        {
            let message = format!("{} is in a fork or a store", shown.display());
            return Err(Error::new(
                message,
                "use the base as the remote; each fork is a branch of it",
            ));
        }
        let policy = Policy::load(&base, store)?;
        let name = blake3::hash(place(store, &base)).to_hex();
        let repository = Repository::new(store.join("git").join(&name[..16]), settings.sync);
        Ok(Self { registry, repository, policy, base, shown, warnings: Vec::new(), reading: None })
    }

    /// Takes a snapshot. What its branches need then stays for as long as this lives.
    pub fn refresh(&mut self) -> Result<Vec<Branch>> {
        let turn = self.turn()?;
        let branches = self.snapshot(&turn)?;
        self.warn_of_unused_globs();
        self.tidy(&turn).map(|()| branches)
    }

    /// For the later requests of an exchange over HTTP, which go on from the snapshot of the first.
    pub fn resume(&mut self) -> Result<()> {
        let turn = self.turn()?;
        if self.repository.tips()?.is_empty() {
            self.snapshot(&turn)?;
        }
        self.reading = Some(self.repository.read_on(&turn)?);
        Ok(())
    }

    /// Nothing is served or changed before the history obeys the config as it is now.
    pub fn turn(&mut self) -> Result<Turn> {
        let turn = self.repository.turn()?;
        self.policy = Policy::load(&self.base, self.registry.store_path())?;
        let rules = self.policy.rules();
        let earlier = self.repository.state()?;
        if earlier.as_ref().is_some_and(|state| state.rules == rules) {
            return Ok(turn);
        }
        let has_history = !self.repository.tips()?.is_empty();
        // Earlier dumps may have what is now to be redacted, or be of a database that is now private.
        let had_no_dumps = earlier.as_ref().is_some_and(|it| it.rules.databases.is_empty());
        if has_history && had_no_dumps && self.history_is_clean()? {
            self.repository.prune(&turn)?;
        } else {
            self.repository.wipe(&turn)?;
            if has_history {
                self.warn("what the config keeps out of git has changed, so every branch starts a new history");
            }
        }
        let own = self.policy.tables.iter().filter(|table| !table.is_outer);
        let named = own.flat_map(|table| table.config.databases.clone());
        for missing in named.filter(|path| !self.has(path)).collect::<Vec<_>>() {
            self.warn(format!("the config names the database {missing}, which does not exist; any other is exported whole"));
        }
        self.repository.set_state(&turn, &State { rules, ..earlier.unwrap_or_default() })?;
        Ok(turn)
    }

    /// A slip in one leaves a secret in every clone, so this is said at each fetch.
    fn warn_of_unused_globs(&mut self) {
        // A snapshot does not look into directories that are ignored or private.
        let is_there = |glob: &str| {
            !glob.contains(['*', '?', '[', '\\']) && self.has(glob.trim_start_matches('/'))
        };
        let warning = |table: &Table| {
            let unused = table.unused().filter(|glob| !is_there(glob));
            let globs = unused.map(|glob| format!("`{glob}`")).collect::<Vec<_>>().join(", ");
            let file = table.file.display();
            (!globs.is_empty()).then(|| format!("in {file}, private {globs} matches nothing that would be exported; check the spelling"))
        };
        let warnings: Vec<_> = self.policy.tables.iter().filter_map(warning).collect();
        warnings.into_iter().for_each(|warning| self.warn(warning));
    }

    fn has(&self, path: &str) -> bool {
        let store = self.registry.store_path();
        [&self.base, store.parent().unwrap_or(store)].iter().any(|dir| dir.join(path).exists())
    }

    fn history_is_clean(&self) -> Result<bool> {
        let tips: String = self.repository.tips()?.values().map(|tip| format!("{tip}\n")).collect();
        Ok(self.policy.first_withheld(&self.repository.paths_touched(&tips)?).is_none())
    }

    /// A failure to tidy undoes nothing, and the next call tries again.
    pub fn tidy(&mut self, turn: &Turn) -> Result<()> {
        self.reading = None;
        if let Err(error) = self.repository.tidy(turn) {
            self.warn(format!("clean-up is left for later: {}", error.message));
        }
        self.reading = Some(self.repository.read_on(turn)?);
        Ok(())
    }

    pub fn upload_pack(&self) -> Git {
        self.repository.git("upload-pack --strict .")
    }

    /// Adds the particulars that only the registry has.
    pub fn explain<T>(&self, outcome: forkfs::Result<T>) -> Result<T> {
        outcome.map_err(|error| Error::of_engine(error, &self.registry))
    }

    pub fn warn(&mut self, message: impl AsRef<str>) {
        let message = printable(message.as_ref());
        if !self.warnings.contains(&message) {
            self.warnings.push(message);
        }
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        const MOST: usize = 20;
        let notices = self.registry.take_notices().into_iter().map(|it| printable(&it.message));
        let mut all: Vec<_> = self.warnings.drain(..).chain(notices).collect();
        if all.len() > MOST {
            let more = format!("and {} more", all.len() - MOST);
            all.splice(MOST.., [more]);
        }
        all
    }
}

/// A name for `path` that stays when the project is moved with its store.
pub fn place<'p>(store: &Path, path: &'p Path) -> &'p [u8] {
    path.strip_prefix(store.parent().unwrap_or(store)).unwrap_or(path).as_os_str().as_bytes()
}
