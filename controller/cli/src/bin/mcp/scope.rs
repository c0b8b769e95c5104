//! What belongs to the server's directory. Its store may lie above it, and serve others too.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use forkfs::adapter::{self, Placed};
use forkfs::mount::{STORE_NAME, lower_path};
use forkfs::{ForkRegistry, Options};

use crate::Settings;
use crate::input::Spelling;
use crate::refusal::Refusal;

pub struct Bounds {
    pub root: PathBuf,
    /// Where there is none yet, the one that `fork` will make: never above the root.
    pub store: PathBuf,
    /// The paths of the forks that commit into what is inside.
    pub forks: HashSet<PathBuf>,
}

impl Bounds {
    /// `path` must be absolute, and free of symlinks and `..`.
    pub fn contain(&self, path: &Path) -> bool {
        // The store has other directories' forks and versions too. The root may be one such fork.
        let is_stores = path.starts_with(&self.store) && !self.root.starts_with(&self.store);
        path.starts_with(&self.root) && !is_stores
            || path.ancestors().any(|above| self.forks.contains(above))
    }
}

/// The store as one call finds it.
pub struct Scope {
    bounds: Bounds,
    registry: Option<ForkRegistry>,
    forks: Vec<Placed>,
}

impl Scope {
    pub fn open(Settings { dir, store, no_sync, .. }: &Settings) -> Result<Self, Refusal> {
        let root = lower_path(dir.canonicalize().map_err(|cause| unresolved(dir, &cause))?)?;
        let options = Options::new().sync(!no_sync).service(false).defer_upkeep(true);
        let registry = store.iter().fold(options, Options::store).open(&[&root])?;
        let variable = std::env::var_os("FORKFS_STORE").filter(|dir| !dir.is_empty());
        let store = match (&registry, store.clone().or(variable.map(Into::into))) {
            (Some(registry), _) => registry.store_path().to_owned(),
            (None, Some(named)) => std::path::absolute(named).map_err(forkfs::Error::from)?,
            (None, None) => root.join(STORE_NAME),
        };
        let mut bounds = Bounds { root, store, forks: HashSet::new() };
        let mut rest = registry.as_ref().map(adapter::forks).transpose()?.unwrap_or_default();
        let mut forks = Vec::new();
        // A fork of a fork is inside once its parent is.
        loop {
            let found: Vec<_> = rest.extract_if(.., |it| bounds.contain(&it.target)).collect();
            if found.is_empty() {
                return Ok(Self { bounds, registry, forks });
            }
            bounds.forks.extend(found.iter().map(|it| it.fork.path.clone()));
            forks.extend(found);
        }
    }

    pub fn into_bounds(self) -> Bounds {
        self.bounds
    }

    /// Where a path leads, if that is inside.
    pub fn place(&self, spelling: &Spelling) -> Result<PathBuf, Refusal> {
        let given = self.given(spelling)?;
        let mut walk = Walk { bounds: &self.bounds, place: PathBuf::new(), links: 0 };
        match walk.follow(&given, true) {
            Ok(()) if walk.is_inside() => Ok(lower_path(walk.place)?),
            Err(Stop::Failed(cause)) if walk.is_inside() => Err(unresolved(&given, &cause)),
            _ => Err(self.outside(&given)),
        }
    }

    /// The bases of the forks called `name`: of those at `paths`, or of all that are inside.
    pub fn bases(&self, name: &str, paths: Option<&[Spelling]>) -> Result<Vec<PathBuf>, Refusal> {
        forkfs::check_name(name)?;
        let hint = "the tool `list` shows the forks";
        let named = self.forks.iter().map(|it| &it.fork).filter(|fork| fork.name == name);
        let Some(paths) = paths else {
            let bases: Vec<_> = named.map(|fork| fork.base.clone()).collect();
            let none = || Refusal::not_found(format!("there is no fork called {name}"), hint);
            return Some(bases).filter(|bases| !bases.is_empty()).ok_or_else(none);
        };
        let known: HashMap<_, _> =
            named.flat_map(|fork| [(&fork.base, &fork.base), (&fork.path, &fork.base)]).collect();
        let base = |spelling| {
            // A base may have become a symlink since it was forked.
            if let Some(&base) = known.get(&self.given(spelling)?) {
                return Ok(base.clone());
            }
            let place = self.place(spelling)?;
            let message = || format!("{} has no fork called {name}", place.display());
            let base = known.get(&place).map(|&base| base.clone());
            base.ok_or_else(|| Refusal::not_found(message(), hint).at(&place))
        };
        paths.iter().map(base).collect()
    }

    /// The commit to undo: by default the newest that changed something inside.
    pub fn commit(&self, id: Option<u64>) -> Result<u64, Refusal> {
        let none = || {
            let which = id.map(|id| format!(" {id}")).unwrap_or_default();
            let message =
                format!("there is no commit{which} to undo in {}", self.bounds.root.display());
            Refusal::not_found(message, "`forkfs log` lists the commits")
        };
        let registry = self.registry.as_ref().ok_or_else(none)?;
        for id in
            id.map_or_else(|| adapter::undoable(registry, &self.bounds.root), |id| Ok(vec![id]))?
        {
            let paths = adapter::changed_by(registry, id)?;
            match paths.iter().filter(|path| self.bounds.contain(path)).count() {
                0 => {}
                inside if inside == paths.len() => return Ok(id),
                _ => {
                    let root = self.bounds.root.display();
                    let message = format!("commit {id} also changed paths outside {root}");
                    return Err(Refusal::usage(message, "only `forkfs undo` can reverse it"));
                }
            }
        }
        Err(none())
    }

    fn given(&self, spelling: &Spelling) -> Result<PathBuf, Refusal> {
        let message = "a path is empty, too long, has a NUL in it, or is not base64";
        let path = spelling.path().ok_or_else(|| Refusal::usage(message, "check the paths"))?;
        Ok(self.bounds.root.join(path))
    }

    fn outside(&self, path: &Path) -> Refusal {
        let root = self.bounds.root.display();
        let message =
            format!("{} leads outside {root}, into the store, or in a circle", path.display());
        Refusal::usage(message, "this server works only in that directory and its forks").at(path)
    }
}

/// Follows symlinks as the kernel would, and goes on by name where nothing exists. So a path that leads
/// outside is refused in the same way whatever is there.
struct Walk<'b> {
    bounds: &'b Bounds,
    place: PathBuf,
    links: usize,
}

enum Stop {
    /// A loop of symlinks, or a detour whose end would tell what lies on it.
    Astray,
    Failed(io::Error),
}

impl Walk<'_> {
    const MOST_LINKS: usize = 40;

    /// `is_chosen` says that the client could have written `path`, and not only named a link to it.
    fn follow(&mut self, path: &Path, is_chosen: bool) -> Result<(), Stop> {
        for part in path.components() {
            match part {
                Component::ParentDir if is_chosen && !self.is_known() => return Err(Stop::Astray),
                Component::ParentDir => drop(self.place.pop()),
                Component::CurDir => {}
                name => self.enter(name)?,
            }
        }
        Ok(())
    }

    fn enter(&mut self, name: Component) -> Result<(), Stop> {
        use ErrorKind::{InvalidInput, NotADirectory, NotFound};
        self.place.push(name);
        match self.place.read_link() {
            Ok(_) if self.links == Self::MOST_LINKS => Err(Stop::Astray),
            Ok(target) => {
                self.links += 1;
                self.place.pop();
                self.follow(&target, self.is_inside())
            }
            Err(cause) if matches!(cause.kind(), InvalidInput | NotADirectory | NotFound) => Ok(()),
            Err(cause) => Err(Stop::Failed(cause)),
        }
    }

    /// A forkfs mount counts as its lower directory, as it does for the engine.
    fn is_inside(&self) -> bool {
        self.bounds.contain(&lower_path(self.place.clone()).unwrap_or_else(|_| self.place.clone()))
    }

    /// Whether the client knows this place to be a directory already.
    fn is_known(&self) -> bool {
        let mut tops = self.bounds.forks.iter().chain([&self.bounds.root]);
        tops.any(|top| top.starts_with(&self.place)) || self.is_inside()
    }
}

fn unresolved(path: &Path, cause: &io::Error) -> Refusal {
    let message = format!("cannot resolve {}: {cause}", path.display());
    Refusal::not_found(message, "check the path").at(path)
}
