//! Lazy forks: a kernel overlay on the layers of an internal template.
//!
//! ```text
//! overlays/<id>-<n>/upper    all that was written in the fork
//! overlays/<id>-<n>/work     the kernel's; locked by whoever mounts it in a namespace of their own
//! overlays/<id>-<n>/parked   where the mount waits while the fork's path is renamed
//! overlays/<id>-<n>/boot     the boot in which it was last mounted
//! ```
//!
//! The fork's path is a *pad*: an empty, read-only directory on which the overlay is mounted. The
//! record says that a fork is lazy, so an empty pad is never taken for a tree.

pub mod convert;
pub mod copied;
pub mod listing;
pub mod mount;
pub mod mounter;
pub mod stand_in;
pub mod union;

use std::collections::{BTreeSet, HashSet};
use std::os::unix::ffi::OsStrExt;

use forkfs_overlay::{UPPER, WORK};

use super::copy::ForkRequest;
use super::method::Unavailable;
use super::select::Selected;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::{STORE_NAME, STORE_XATTR};
use crate::store::record::{ForkRecord, Overlay};
use crate::store::resolver::PathResolver;
use crate::sys::{Errno, unless, xattr};

impl Overlay {
    pub fn upper(&self) -> Key {
        self.dir.join(UPPER)
    }

    pub fn work(&self) -> Key {
        self.dir.join(WORK)
    }

    pub fn parked(&self) -> Key {
        self.dir.join("parked")
    }

    fn boot(&self) -> Key {
        self.dir.join("boot")
    }

    /// What must be flushed for a new one to last.
    pub fn dirs(&self) -> [Key; 5] {
        [self.upper(), self.work(), self.parked(), self.dir.clone(), self.dir.parent()]
    }
}

/// Makes the overlay's directories, and the pad as the order's draft.
pub fn prepare(resolver: &PathResolver, overlay: &Overlay, request: &ForkRequest) -> Result<()> {
    [&overlay.upper(), &overlay.work(), &overlay.parked(), &request.draft]
        .into_iter()
        .try_for_each(|dir| resolver.make_dirs(dir))?;
    overlay.make_sample(resolver)?;
    if request.file.is_in_store() { Ok(()) } else { name_store(resolver, &request.draft) }
}

/// For a pad outside the store, so that commands work inside it.
fn name_store(resolver: &PathResolver, pad: &Key) -> Result<()> {
    let store = resolver.layout.dir.as_os_str().as_bytes();
    let named = resolver.open_dir(pad).and_then(|pad| xattr::set(&pad, STORE_XATTR, store));
    unless(&[Errno::OPNOTSUPP], named).map(drop).map_err(resolver.cannot("make", pad))
}

/// Puts a fork's files at its path: mounts it, or failing that fills it in. Returns its record as it
/// is then.
pub fn ensure_accessible(store: &Store, fork: ForkRecord) -> Result<ForkRecord> {
    match mount::ensure_mounted(store, &fork)? {
        Ok(()) => Ok(fork),
        Err(unavailable) => convert::instead_of_mounting(store, &fork, &unavailable),
    }
}

/// Reaches the forks that `keys` are in, or are. Returns the roots of those that are snapshots or
/// still lazy.
pub fn ensure_accessible_around<'k>(
    store: &Store,
    keys: impl IntoIterator<Item = &'k Key>,
) -> Result<Vec<Key>> {
    let roots: HashSet<_> = store.db.read(|tables| tables.backed_roots())?.into_iter().collect();
    let above = keys.into_iter().take_while(|_| !roots.is_empty()).flat_map(Key::ancestors);
    let mut backed = Vec::new();
    for root in above.filter(|dir| roots.contains(dir)).collect::<BTreeSet<_>>() {
        if let Some(fork) = store.db.read(|tables| tables.fork_at(&root))? {
            backed.extend(ensure_accessible(store, fork)?.backing.map(|_| root));
        }
    }
    Ok(backed)
}

/// Takes the lazy ones among `forks` off their paths. Nobody mounts them while the result lives.
pub fn park_all(store: &Store, forks: &[Selected]) -> Result<Vec<mount::Turn>> {
    let mut lazy: Vec<_> =
        forks.iter().filter_map(|it| Some((it.fork.overlay()?, &it.fork.file))).collect();
    lazy.sort_by_key(|(_, file)| *file);
    lazy.into_iter().map(|(overlay, file)| overlay.park(store, file)).collect()
}

/// After an operation that parked them has been refused.
pub fn mount_again(store: &Store, forks: &[Selected]) {
    let busy = store.busy();
    for fork in forks.iter().map(|it| &it.fork).filter(|fork| fork.overlay().is_some()) {
        match mount::ensure_mounted(store, fork) {
            Err(Error::Busy) => {}
            outcome => store.warn_on_error(outcome.map(drop)),
        }
    }
    store.note_busy(busy);
}

/// Mounts the forks that have a staging directory, so that the versions there are not taken for
/// lost.
pub fn mount_staging_dirs(store: &Store) -> Result<()> {
    for fork in store.db.read(|tables| tables.backed_forks())? {
        if let Some(overlay) = fork.overlay()
            && store.resolver().exists(&overlay.upper().join(STORE_NAME))?
        {
            match ensure_accessible(store, fork) {
                // `check` reports a damaged one, which must not keep it from the rest.
                Err(Error::Busy | Error::Store(_)) => {}
                outcome => drop(outcome?),
            }
        }
    }
    Ok(())
}

/// An interrupted commit knows its files by their inodes, so a fork that it went into is not filled
/// in: that one has to be mounted.
pub fn mount_for_recovery<'k>(
    store: &Store,
    staging_dirs: impl IntoIterator<Item = &'k Key>,
) -> Result<()> {
    for root in staging_dirs.into_iter().map(|staging_dir| staging_dir.parent().parent()) {
        if let Some(fork) = store.db.read(|tables| tables.fork_at(&root))? {
            mount::ensure_mounted(store, &fork)?
                .map_err(|unavailable| stuck(store, "mount", &root, &unavailable))?;
        }
    }
    Ok(())
}

/// The error for a mount that can't be changed.
fn stuck(store: &Store, verb: &str, key: &Key, unavailable: &Unavailable) -> Error {
    let path = store.layout.path(key);
    let problem =
        Problem::at(&path, format!("cannot {verb} {}: {}", path.display(), unavailable.cause));
    Error::Unsupported(problem.with_hint("start the service (`forkfs daemon`), and try again"))
}
