//! What a job is given: a volume, the programs to measure, and a clock.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::figure::median_time;
use crate::files::Files;
use crate::volume::Filesystem;
use crate::{Result, Settings};

/// The name of every fork.
pub const NAME: &str = "bench";

/// One side of a comparison: does a round's work, and returns what it measured.
pub type Side<'a> = &'a mut dyn FnMut() -> Result<Duration>;

pub struct Site<'a> {
    settings: &'a Settings,
    pub filesystem: Filesystem,
    root: PathBuf,
}

impl<'a> Site<'a> {
    pub fn new(settings: &'a Settings, filesystem: Filesystem, root: PathBuf) -> Self {
        Self { settings, filesystem, root }
    }

    pub fn scaled(&self, size: usize) -> usize {
        size * usize::from(self.settings.scale)
    }

    /// Whether the workloads are larger than usual, so that slow sides should run less often.
    pub fn is_enlarged(&self) -> bool {
        self.settings.scale > 1
    }

    pub fn rounds(&self, default: usize) -> usize {
        self.settings.rounds.map_or(default, usize::from)
    }

    /// A path on the volume, outside every directory of [`Files`].
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// The tree that the rows on trees copy.
    pub fn source(&self) -> Result<&Path> {
        Ok(self.settings.source.as_deref().ok_or("this row needs --source")?)
    }

    pub fn files(&self, name: &str, count: usize) -> Result<Files> {
        Files::create(self.path(name), count)
    }

    /// The `forkfs` command, run in the directory of `files` and deaf to the user's settings.
    pub fn forkfs(&self, files: &Files, args: &[&str]) -> Command {
        self.forkfs_under(&[], files, args)
    }

    /// As [`Self::forkfs`], but started by `wrapper`, such as `strace` and its flags.
    pub fn forkfs_under(&self, wrapper: &[&str], files: &Files, args: &[&str]) -> Command {
        let mut command = Command::new(&self.settings.forkfs);
        if let [program, flags @ ..] = wrapper {
            command = Command::new(program);
            command.args(flags).arg(&self.settings.forkfs);
        }
        for variable in ["FORKFS_MODE", "FORKFS_STORE", "FORKFS_FAULT", "FORKFS_UPKEEP"] {
            command.env_remove(variable);
        }
        command.env("XDG_CONFIG_HOME", self.path("no-config"));
        command.current_dir(&files.dir).args(args);
        command
    }

    pub fn forkfs_program(&self) -> &Path {
        &self.settings.forkfs
    }

    pub fn branchfs(&self) -> Command {
        Command::new(&self.settings.branchfs)
    }

    pub fn fstx(&self) -> Command {
        Command::new(&self.settings.fstx)
    }

    /// Writes the list of `files` that `--files-from` takes, and returns its path.
    pub fn list(&self, files: &Files) -> Result<String> {
        let list = files.dir.with_extension("list");
        let lines = files.names().map(|name| name + "\n");
        fs::write(&list, lines.collect::<String>())?;
        Ok(list.display().to_string())
    }

    /// Flushes the volume, so that no side pays for what another left unwritten.
    pub fn settle(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.root)?)?)
    }

    /// The space in use on the volume, once all is written.
    pub fn used_bytes(&self) -> Result<u64> {
        self.settle()?;
        let volume = rustix::fs::statvfs(&self.root)?;
        Ok((volume.f_blocks - volume.f_bfree) * volume.f_frsize)
    }

    /// Times `work`, starting with a warm cache and nothing dirty.
    pub fn time<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<Duration> {
        self.settle()?;
        stopwatch(work)
    }

    /// Runs each side once a round, and returns each side's times. The order rotates, so that
    /// drift and the wake of another side fall on all alike.
    pub fn interleave<const N: usize>(
        &self,
        default_rounds: usize,
        sides: [Side; N],
    ) -> Result<[Vec<Duration>; N]> {
        let mut times = [const { Vec::new() }; N];
        for round in 0..self.rounds(default_rounds) {
            for side in (round..round + N).map(|turn| turn % N) {
                times[side].push(sides[side]()?);
            }
        }
        Ok(times)
    }
}

pub fn stopwatch<T>(work: impl FnOnce() -> Result<T>) -> Result<Duration> {
    Ok(timed(work)?.1)
}

pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed()))
}

/// One round of a quick side. The median leaves out a first sample that met a cold cache.
pub fn median_of(samples: u32, side: &dyn Fn() -> Result<Duration>) -> Result<Duration> {
    Ok(median_time(&(0..samples).map(|_| side()).collect::<Result<Vec<_>>>()?))
}
