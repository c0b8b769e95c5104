//! The life of a lazy fork's mount.
//!
//! Two overlays on one upper directory would corrupt each other's view. So a mount that has to leave
//! the fork's path is moved and not dropped, and a new one is made only when the kernel knows of no
//! other. Whoever moves or makes it holds a lock on the overlay's directory.

use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::mounter;
use crate::error::{Busy, BusyReason, Context, Error, Problem, Result};
use crate::fault::Step;
use crate::fork::method::{Attempt, Unavailable};
use crate::fork::tree::place;
use crate::key::Key;
use crate::notice::NoticeKind;
use crate::store::Store;
use crate::store::layout::{LOST, OperationId};
use crate::store::record::{Backing, ForkRecord, Overlay};
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, beneath, lock, process, unless};

const PAD_MODE: u32 = 0o500;
/// The lock is held for as long as a fork takes to be filled in.
const MOUNT_LOCK_TIMEOUT: Duration = Duration::from_secs(600);
/// The kernel ends an overlay a moment after its last user has.
const LINGER: Duration = Duration::from_millis(200);

/// The right to change an overlay's mount.
pub struct Turn {
    _lock: Option<Fd>,
}

impl Overlay {
    /// The root of an overlay has the number and the birth of its upper directory.
    pub fn is_mounted_at(&self, resolver: &PathResolver, point: &Key) -> Result<bool> {
        let both = resolver.stat(point)?.zip(resolver.stat(&self.upper())?);
        Ok(both.is_some_and(|(root, upper)| {
            !root.same_mount(&upper) && (root.ino, root.birth) == (upper.ino, upper.birth)
        }))
    }

    pub fn turn(&self, store: &Store) -> Result<Turn> {
        let (resolver, start) = (store.resolver(), Instant::now());
        let failed = resolver.cannot("lock", &self.dir);
        let dir = unless(ABSENT, resolver.open_dir(&self.dir)).map_err(&failed)?;
        while !dir.as_ref().map_or(Ok(true), |dir| lock::try_lock_whole(dir)).map_err(&failed)? {
            if start.elapsed() > MOUNT_LOCK_TIMEOUT {
                return Err(store.claimed());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(Turn { _lock: dir })
    }

    /// Whether someone has it mounted in a namespace of their own.
    pub fn is_kept(&self, resolver: &PathResolver) -> Result<bool> {
        let free = resolver.open_dir(&self.work()).and_then(|work| lock::try_lock_whole(&work));
        Ok(unless(ABSENT, free).map_err(resolver.cannot("lock", &self.work()))? == Some(false))
    }

    /// Whether a mount of it may live on anywhere. `Err` if only a mounter could tell.
    pub fn is_in_use(&self, store: &Store) -> Attempt<bool> {
        let (resolver, boot) = (store.resolver(), store.layout.path(&self.boot()));
        let mounted_in =
            unless(ABSENT, resolver.at(&self.boot(), beneath::read)).cannot("read", &boot)?;
        if self.is_kept(&resolver)? {
            return Ok(Ok(true));
        } else if mounted_in.is_none_or(|it| it != process::boot_id().as_bytes()) {
            return Ok(Ok(false));
        }
        let (dir, start) = (open(&resolver, &self.dir)?, Instant::now());
        loop {
            match mounter::of(self.trusted).is_in_use(&store.service, &dir) {
                Ok(true) if start.elapsed() < LINGER => std::thread::sleep(LINGER / 20),
                answer => return Ok(answer),
            }
        }
    }

    /// Takes the mount off the pad, so that the pad can be renamed. Those who are in it stay there.
    pub fn park(&self, store: &Store, pad: &Key) -> Result<Turn> {
        let turn = self.turn(store)?;
        self.park_in(&turn, store, pad).map(|()| turn)
    }

    pub fn park_in(&self, _: &Turn, store: &Store, pad: &Key) -> Result<()> {
        let (resolver, parked) = (store.resolver(), self.parked());
        if self.is_mounted_at(&resolver, pad)? {
            let (mounter, root) = (mounter::of(self.trusted), open(&resolver, pad)?);
            let moved = match self.is_mounted_at(&resolver, &parked)? {
                true => mounter.unmount(&store.service, &root),
                false => mounter.shift(&store.service, &root, &*open(&resolver, &parked)?),
            };
            moved.map_err(|unavailable| super::stuck(store, "unmount", pad, &unavailable))?;
        }
        Ok(())
    }

    /// Ends the parked mount, if there is one. The kernel then flushes the filesystem, so this is
    /// left to upkeep.
    pub fn unpark(&self, store: &Store) -> Result<()> {
        let (resolver, parked) = (store.resolver(), self.parked());
        if !self.is_mounted_at(&resolver, &parked)? {
            return Ok(());
        }
        let (root, own) = (open(&resolver, &parked)?, mounter::of(false));
        let mounter = if own == mounter::Mounter::Later { mounter::Mounter::Service } else { own };
        mounter
            .unmount(&store.service, &root)
            .map_err(|unavailable| super::stuck(store, "unmount", &parked, &unavailable))
    }
}

fn open(resolver: &PathResolver, key: &Key) -> Result<Rc<Dir>> {
    resolver.dir(key.as_bytes()).map_err(resolver.cannot("open", key))
}

/// Mounts a fork if it is lazy and not mounted.
pub fn ensure_mounted(store: &Store, fork: &ForkRecord) -> Attempt<()> {
    let Some(Backing { frozen, overlay: Some(overlay) }) = fork.backing.as_deref() else {
        return Ok(Ok(()));
    };
    if overlay.is_mounted_at(&store.resolver(), &fork.file)? {
        return Ok(Ok(()));
    }
    let (_turn, resolver) = (overlay.turn(store)?, store.resolver());
    let now = store.db.read(|tables| tables.fork_at(&fork.file))?;
    if now.is_none_or(|now| now.overlay() != Some(overlay)) {
        return Err(changed_meanwhile(store, fork));
    } else if overlay.is_mounted_at(&resolver, &fork.file)? {
        return Ok(Ok(()));
    }
    place::refuse_if_taken(&resolver, fork)?;
    for dir in frozen.all().map(OperationId::layer_tree).chain([overlay.upper()]) {
        if !resolver.exists(&dir)? {
            let problem = Problem::about(
                &resolver.path(&dir),
                format!("is missing, and the fork {} rests on it", fork.name),
            );
            return Err(Error::Store(
                problem.with_hint("put it back, or reset or discard the fork"),
            ));
        }
    }
    overlay.refuse_lossy_copy(&resolver, fork)?;
    clear_pad(store, &fork.file)?;
    let (mounter, pad) = (mounter::of(overlay.trusted), open(&store.resolver(), &fork.file)?);
    if let Err(cause) = Step::ForkMount.pass() {
        return Ok(Err(Unavailable::of(&resolver.cannot("mount", &fork.file)(cause))));
    } else if overlay.is_mounted_at(&resolver, &overlay.parked())? {
        return Ok(mounter.shift(&store.service, &*open(&resolver, &overlay.parked())?, &pad));
    }
    match overlay.is_in_use(store)? {
        Ok(false) if mounter == mounter::Mounter::Later => {}
        Ok(false) => note_boot(store, overlay)?,
        Ok(true) => {
            return Ok(Err(Unavailable::new(
                "it is still mounted for some process, though not at its path",
                "end that process",
            )));
        }
        Err(unavailable) => return Ok(Err(unavailable)),
    }
    [overlay.work(), overlay.parked()].iter().try_for_each(|dir| resolver.make_dirs(dir))?;
    let layers = frozen
        .all()
        .map(|layer| open(&resolver, &layer.layer_tree()))
        .collect::<Result<Vec<_>>>()?;
    let (layers, dir): (Vec<_>, _) =
        (layers.iter().map(|layer| layer.as_fd()).collect(), open(&resolver, &overlay.dir)?);
    let mounted = mounter.mount(&store.service, &dir, &layers, &pad);
    mounter::open_up_work(&dir).map_err(resolver.cannot("set the mode of", &overlay.work()))?;
    Ok(mounted)
}

fn note_boot(store: &Store, overlay: &Overlay) -> Result<()> {
    let (resolver, key, id) = (store.resolver(), overlay.boot(), process::boot_id());
    let written = resolver.at(&key, |dir, name| beneath::write(dir, name, id.as_bytes()));
    written.map_err(resolver.cannot("write", &key))
}

pub fn changed_meanwhile(store: &Store, fork: &ForkRecord) -> Error {
    store.refuse(vec![Busy::new(store.layout.path(&fork.file), BusyReason::Changing)])
}

/// Leaves the pad there, empty and read-only.
fn clear_pad(store: &Store, pad: &Key) -> Result<()> {
    let resolver = store.resolver();
    if resolver.is_mount_point(pad)? {
        let problem = Problem::about(
            &resolver.path(pad),
            "is a lazy fork's path, and has something else mounted on it",
        );
        return Err(Error::Exists(problem.with_hint("unmount that")));
    } else if pad.is_in_store() {
        resolver.make_dirs(pad)?;
    } else {
        // After a reboot it looks like a leftover, and may have been removed.
        unless(&[Errno::EXIST], resolver.at(pad, Dir::make_dir))
            .map_err(resolver.cannot("make", pad))
            .map_err(|error| {
                error.hinting("make the directory above it again; the fork's changes are safe")
            })?;
        resolver.make_writable(pad).and_then(|()| super::name_store(&resolver, pad))?;
    }
    let here = Stat::of_path(Path::new(".")).ok();
    if resolver.stat(pad)?.zip(here).is_some_and(|(pad, here)| pad.same_inode(&here)) {
        let predicate =
            "was not mounted when your shell entered it; enter it again with `cd \"$PWD\"`";
        store.notify(NoticeKind::Unmounted, pad, predicate);
    }
    rescue_strays(store, pad)?;
    resolver
        .at(pad, |dir, name| dir.set_mode(name, PAD_MODE))
        .map_err(resolver.cannot("set the mode of", pad))
}

/// Root can write to a pad. A mount would hide what it wrote.
fn rescue_strays(store: &Store, pad: &Key) -> Result<()> {
    let resolver = store.resolver();
    let strays = resolver.list(pad)?;
    if strays.is_empty() {
        return Ok(());
    }
    let lost = Key::new(LOST).join(OperationId::fresh().to_string());
    resolver.make_writable(pad).and_then(|()| resolver.make_dirs(&lost))?;
    strays.iter().try_for_each(|stray| resolver.rename(stray, &lost.join(stray.split().1)))?;
    let predicate = "holds what was written at a lazy fork's path while it was not mounted";
    store.notify(NoticeKind::Leftover, &lost, predicate);
    Ok(())
}
