//! `forkfs storage`, and what volumes mean for the other commands.

use std::path::{Path, PathBuf};

use forkfs::{Volume, VolumeChange, VolumeOptions, VolumeState, Volumes};
use indicatif::HumanBytes;

use super::{Invocation, Outcome};
use crate::args::StorageAction;
use crate::failure::{Failure, Kind};
use crate::report::{Note, Report};

impl Invocation<'_> {
    pub(super) fn storage(&mut self, action: StorageAction) -> Outcome {
        let volumes = Volumes::new();
        match action {
            StorageAction::Status => {
                let storage = self.here(|it| it.storage().map(Some))?;
                let shown =
                    volumes.holding(".")?.map_or_else(|| volumes.list(), |it| Ok(vec![it]))?;
                shown.iter().for_each(|volume| self.warn_of_host(volume));
                Ok(Report::Storage(storage, shown))
            }
            StorageAction::Create { dir, size } => self.create_volume(&volumes, &dir, size),
            StorageAction::Mount { dir } => {
                self.each_volume(&volumes, dir, |path| volumes.mount(path)).map(Report::Mounted)
            }
            StorageAction::Compact { dir } => {
                self.each_volume(&volumes, dir, |path| volumes.compact(path)).map(Report::Compacted)
            }
        }
    }

    fn create_volume(&mut self, volumes: &Volumes, dir: &Path, size: Option<u64>) -> Outcome {
        let mut options = VolumeOptions::default();
        (options.size, options.owner) = (size, sudo_caller()?);
        let (volume, change) = volumes.create(dir, &options)?;
        if change != VolumeChange::Created && size.is_some_and(|it| it >> 20 != volume.size >> 20) {
            let size = HumanBytes(volume.size);
            let message = format!("--size has no effect: the volume exists, and stays at {size}");
            self.notes.push(Note::new("no_effect", &volume.path, message));
        }
        self.note_covered_directory(&volume.path, change != VolumeChange::None)?;
        self.warn_of_host(&volume);
        Ok(Report::Mounted(vec![(volume, change)]))
    }

    /// One volume that fails does not keep the others from being served.
    fn each_volume<T>(
        &mut self,
        volumes: &Volumes,
        dir: Option<PathBuf>,
        act: impl Fn(&Path) -> forkfs::Result<(Volume, T)>,
    ) -> Outcome<Vec<(Volume, T)>> {
        let mut done = Vec::new();
        for path in dir.map_or_else(|| volumes.mount_points(), |dir| Ok(vec![dir]))? {
            match act(&path) {
                Ok((volume, result)) => {
                    self.warn_of_host(&volume);
                    done.push((volume, result));
                }
                Err(error) if self.shortfall.is_none() => self.shortfall = Some(error.into()),
                Err(error) => self.notes.push(Note::new("volume_failed", &path, error.to_string())),
            }
        }
        self.shortfall.take_if(|_| done.is_empty()).map_or(Ok(done), Err)
    }

    fn warn_of_host(&mut self, volume: &Volume) {
        if volume.shortfall() > 0 {
            let message = format!(
                "the host has {} free, {} less than the volume at {} may take; writes to it fail \
                when the host is full",
                HumanBytes(volume.host_free),
                HumanBytes(volume.shortfall()),
                volume.path.display(),
            );
            self.notes.push(Note::new("host_space", &volume.path, message));
        }
    }

    /// Mounts the volumes that a command's paths or store are in. With no paths, the current
    /// directory counts.
    pub(super) fn ready_volumes<P: AsRef<Path>>(&mut self, paths: &[P]) -> Outcome<()> {
        let variable = std::env::var_os("FORKFS_STORE").map(PathBuf::from);
        let store = self.global.store.as_deref().or(variable.as_deref());
        let here = paths.is_empty().then_some(Path::new("."));
        let used = paths.iter().map(AsRef::as_ref).chain(here).chain(store);
        for place in Volumes::new().ready(used)? {
            let message = format!("mounted the volume at {}", place.display());
            self.notes.push(Note::new("volume_mounted", &place, message));
            self.note_covered_directory(&place, true)?;
        }
        Ok(())
    }

    /// A process whose current directory is a mount point stays beneath what is mounted there.
    fn note_covered_directory(&mut self, place: &Path, is_new: bool) -> Outcome<()> {
        if is_new && std::env::current_dir().is_ok_and(|here| here == place) {
            std::env::set_current_dir(place).map_err(|cause| Failure::io("enter", place, cause))?;
            let message = "your shell is beneath the volume; enter it with `cd \"$PWD\"`";
            self.notes.push(Note::new("volume_mounted", place, message.into()));
        }
        Ok(())
    }
}

fn sudo_caller() -> Outcome<Option<(u32, u32)>> {
    let id = |name| {
        let Some(text) = std::env::var_os(name) else { return Ok(None) };
        let id = text.to_str().and_then(|it| it.parse().ok()).filter(|&id| id != u32::MAX);
        id.map(Some).ok_or_else(|| {
            Failure::new(Kind::Usage, format!("{name} holds {text:?}, which is no id"))
                .hint("unset it")
        })
    };
    Ok(id("SUDO_UID")?.zip(id("SUDO_GID")?))
}

/// In a volume, "no space" and "I/O error" may be the host's doing, and the usual hints would mislead.
pub(super) fn blame_host(failure: Failure) -> Failure {
    let path = failure.about.path.as_deref().filter(|_| failure.from_disk);
    // If the volume can't be looked at, the first failure is still the one to tell of.
    let volume = path.and_then(|path| Volumes::new().holding(path).ok().flatten());
    let Some(volume) = volume else { return failure };
    let (command, trouble) = match volume.state {
        VolumeState::Stopped => ("then run `sudo forkfs storage mount", "has stopped"),
        VolumeState::Mounted if volume.host_is_full() => {
            ("or run `sudo forkfs storage compact", "has a full host")
        }
        _ => return failure,
    };
    let (place, image) = (volume.path.display(), volume.image.display());
    failure.hint(format!(
        "the volume {trouble}: free space on the filesystem of {image}, {command} {place}`"
    ))
}
