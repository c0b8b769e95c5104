//! Mounting a volume that exists: on request, or because a path in it is about to be used.

use std::path::{Path, PathBuf};

use super::directory::VolumeDirectory;
use super::entry::{self, Entry};
use super::place::{self, Place};
use super::{VolumeChange, VolumeState, Volumes, device};
use crate::error::{Context, Error, Problem, Result};
use crate::sys::process;
use crate::sys::stat::Stat;

pub fn mount(directory: &VolumeDirectory, entry: &Entry) -> Result<VolumeChange> {
    let (image, path) = (directory.open_image(entry)?, entry.image());
    let place = Place::reach(&entry.place)?;
    match entry.state()? {
        VolumeState::Mounted => {
            // It may have been mounted by hand, and so lack its protection.
            device::of(&image, &path)?;
            entry.restore_reserve()?;
            return Ok(VolumeChange::None);
        }
        VolumeState::Stopped => place.unmount()?,
        VolumeState::Unmounted | VolumeState::Unknown => {}
    }
    entry.spend_reserve_if_needed()?;
    let mount_point = place.seal()?;
    let mounted = device::mount(&device::of(&image, &path)?, &path)?;
    mounted.place_on(&mount_point).cannot("mount a volume at", &entry.place)?;
    entry.restore_reserve()?;
    Ok(VolumeChange::Mounted)
}

pub fn for_paths<P: AsRef<Path>>(
    volumes: &Volumes,
    paths: impl Iterator<Item = P> + Clone,
) -> Result<Vec<PathBuf>> {
    let mut mounted = Vec::new();
    for entry in entry::all(&volumes.dir)? {
        let is_in = |path: P| {
            place::resolved(path.as_ref()).is_some_and(|path| path.starts_with(&entry.place))
        };
        // A mount point that is no longer sealed has been put to another use.
        let is_waiting = || Stat::of_path(&entry.place).is_ok_and(|it| place::is_sealed(&it));
        match entry.state()? {
            VolumeState::Stopped if paths.clone().any(is_in) => {
                let predicate = "has stopped, as it does when its host is full";
                return Err(unusable(&entry, predicate, "free space on the host, then run"));
            }
            VolumeState::Unmounted if is_waiting() && paths.clone().any(is_in) => {
                if process::user_id() != 0 {
                    return Err(unusable(&entry, "is not mounted", "run"));
                }
                let directory = VolumeDirectory::lock(&volumes.dir)?;
                mount(&directory, &directory.entry(&entry.place))?;
                mounted.push(entry.place);
            }
            _ => {}
        }
    }
    Ok(mounted)
}

fn unusable(entry: &Entry, predicate: &str, steps: &str) -> Error {
    let place = entry.place.display();
    let problem = Problem::at(&entry.place, format!("the volume at {place} {predicate}"));
    Error::Store(problem.with_hint(format!("{steps} `sudo forkfs storage mount {place}`")))
}
