//! Finding, making and opening a store.

use std::path::{Path, PathBuf};

use crate::doctor::{Diagnosis, doctor};
use crate::error::Result;
use crate::fault;
use crate::fork::create::check_forkable;
use crate::holder::Holder;
use crate::holders::find as find_holders;
use crate::notice::Observer;
use crate::registry::ForkRegistry;
use crate::store::layout::Layout;
use crate::store::locate::{self, Places};
use crate::store::service::Service;
use crate::store::{Store, create};
use crate::upkeep::rebuild;
use crate::upkeep::recover::{Recovery, recover_fully};

/// How to open a store, where [`ForkRegistry::init`] does not do.
///
/// The store of a path is the nearest `.forkfs` at or above it that is on the same mount and belongs
/// to the caller. With no paths, the current directory counts.
#[must_use]
pub struct Options {
    store: Option<PathBuf>,
    sync: bool,
    defer_upkeep: bool,
    service: bool,
    socket: PathBuf,
    observer: Option<Box<dyn Observer>>,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults: durable, and the store that `FORKFS_STORE` names if it is set.
    pub fn new() -> Self {
        let store = std::env::var_os("FORKFS_STORE").filter(|dir| !dir.is_empty());
        Self {
            store: store.map(Into::into),
            sync: true,
            defer_upkeep: false,
            service: true,
            socket: forkfs_proto::socket_path(),
            observer: None,
        }
    }

    /// Uses this store, whatever the paths. A directory with other files in it stands for its
    /// `.forkfs`.
    pub fn store(self, dir: impl Into<PathBuf>) -> Self {
        Self { store: Some(dir.into()), ..self }
    }

    /// With `false` nothing is flushed: safe against a killed process, not against a power cut.
    pub fn sync(self, sync: bool) -> Self {
        Self { sync, ..self }
    }

    /// With `true`, calls leave the slow deletion of trees to [`ForkRegistry::upkeep`].
    pub fn defer_upkeep(self, defer_upkeep: bool) -> Self {
        Self { defer_upkeep, ..self }
    }

    /// With `false` the system service is never asked for holders or the gate. Operations run in the
    /// caller's process either way.
    pub fn service(self, service: bool) -> Self {
        Self { service, ..self }
    }

    /// Looks for the service here, rather than at `FORKFS_SOCKET` or the default place.
    pub fn socket(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: path.into(), ..self }
    }

    /// Tells `observer` how operations are getting on.
    pub fn observer(self, observer: impl Observer + 'static) -> Self {
        Self { observer: Some(Box::new(observer)), ..self }
    }

    /// Opens the store of `paths`, if there is one, and recovers it.
    pub fn open<P: AsRef<Path>>(self, paths: &[P]) -> Result<Option<ForkRegistry>> {
        self.find(paths)?.map(|dir| self.open_at(dir)).transpose()
    }

    /// The same, but makes a store if there is none: at the root of the git work tree, else in the
    /// current directory if the paths lie under it, else in the deepest directory that has them all.
    pub fn create<P: AsRef<Path>>(self, paths: &[P]) -> Result<ForkRegistry> {
        let dir = self.find_or_place(paths)?;
        self.open_at(dir)
    }

    /// The store that [`create`](Self::create) would open or make.
    #[doc(hidden)]
    pub fn find_or_place<P: AsRef<Path>>(&self, paths: &[P]) -> Result<PathBuf> {
        match &self.store {
            Some(dir) => locate::named(dir),
            None => {
                let places = places(paths, true)?;
                places.store(true)?.map_or_else(|| places.new_store(), Ok)
            }
        }
    }

    /// [`create`](Self::create), for paths that are about to be forked. If the first can't be, no
    /// store is made for it.
    pub fn create_to_fork<P: AsRef<Path>>(self, bases: &[P]) -> Result<ForkRegistry> {
        bases.iter().take(1).try_for_each(|base| check_forkable(base.as_ref()))?;
        self.create(bases)
    }

    /// Like [`open`](Self::open), but first rebuilds a registry that is damaged or missing, and
    /// takes back forks that it has lost.
    pub fn repair<P: AsRef<Path>>(self, paths: &[P]) -> Result<Option<(ForkRegistry, Recovery)>> {
        let Some(dir) = self.find(paths)? else { return Ok(None) };
        let layout = self.ensure(dir)?;
        let salvage = rebuild::replace_if_damaged(&layout)?;
        let (store, mut recovery) =
            (Store::open(layout, self.way_to_service(), self.observer)?, Recovery::default());
        if let Some(salvage) = salvage {
            rebuild::refill(&store, salvage, &mut recovery)?;
        }
        recover_fully(&store, &mut recovery)?;
        recovery.forks_found += rebuild::adopt_forks(&store)?;
        Ok(Some((ForkRegistry::new(store, self.defer_upkeep), recovery)))
    }

    /// Tries each feature on scratch files: in the store of `dir`, or in `dir` if it has none.
    pub fn doctor(self, dir: impl AsRef<Path>) -> Result<Diagnosis> {
        doctor(dir.as_ref(), self.find(&[&dir])?, &self.way_to_service())
    }

    /// [`holders`](crate::holders()), with the service or without.
    pub fn holders<P: AsRef<Path>>(self, paths: &[P]) -> Result<Vec<Holder>> {
        find_holders(&self.way_to_service(), paths)
    }

    /// The store that [`open`](Self::open) would open.
    #[doc(hidden)]
    pub fn find<P: AsRef<Path>>(&self, paths: &[P]) -> Result<Option<PathBuf>> {
        fault::validate()?;
        if let Some(dir) = &self.store {
            return Ok(Some(locate::named(dir)?).filter(|dir| locate::is_occupied(dir)));
        }
        // A base may have become a symlink since it was forked.
        match places(paths, true)?.store(false)? {
            // Opening someone else's fails with the reason, which beats reporting on nothing.
            None => places(paths, false)
                .and_then(|it| Ok(it.store(false)?.or_else(|| it.strangers_store()))),
            found => Ok(found),
        }
    }

    fn way_to_service(&self) -> Service {
        Service::new(self.service.then(|| self.socket.clone()))
    }

    fn ensure(&self, dir: PathBuf) -> Result<Layout> {
        fault::validate()?;
        create::ensure(dir, self.sync)
    }

    fn open_at(self, dir: PathBuf) -> Result<ForkRegistry> {
        let store = Store::open(self.ensure(dir)?, self.way_to_service(), self.observer)?;
        rebuild::refuse_if_unfinished(&store)?;
        let registry = ForkRegistry::new(store, self.defer_upkeep);
        registry.ready()?;
        Ok(registry)
    }
}

impl ForkRegistry {
    /// Opens the store that serves `dir`, making one if there is none. See [`Options`] for more.
    pub fn init(dir: impl AsRef<Path>) -> Result<Self> {
        Options::new().create(&[dir])
    }
}

/// Finds the holders of files, or of the files under directories. The service answers if it can.
/// Otherwise this scans every process that the caller may look at: without root, only its own user's.
pub fn holders<P: AsRef<Path>>(paths: &[P]) -> Result<Vec<Holder>> {
    Options::new().holders(paths)
}

fn places<P: AsRef<Path>>(paths: &[P], follow: bool) -> Result<Places> {
    crate::fork::select::check_count(paths.len())?;
    let here = paths.is_empty().then_some(Path::new("."));
    Places::of(paths.iter().map(AsRef::as_ref).chain(here), follow)
}
