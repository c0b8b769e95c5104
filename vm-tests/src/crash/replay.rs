//! Keeping a recording that had a failure, and judging one of its states again.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::recording::Recording;
use super::rig::{Rig, Setup};
use super::state::State;
use super::trial::{Meddling, Trial};

#[derive(clap::Args)]
pub struct Arguments {
    /// A recording that was kept
    recording: PathBuf,
    /// Which of its states
    state: State,
    /// What to do to a base before recovery
    #[arg(long)]
    meddle: Option<Meddling>,
    /// Only write the state to this new file, as a disk image
    #[arg(long, value_name = "FILE", conflicts_with = "meddle")]
    image: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<bool> {
    let (path, state) = (&arguments.recording, arguments.state);
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (setup, trial, recording): (Setup, Trial, Recording) = postcard::from_bytes(&bytes)
        .ok()
        .with_context(|| format!("{} is no recording of this forkfs-vm", path.display()))?;
    if let Some(image) = &arguments.image {
        let made = fs::File::create_new(image).map_err(Into::into);
        let written = made.and_then(|_| state.write(&recording, image));
        return written.map(|()| true).with_context(|| format!("cannot write {}", image.display()));
    }
    let setup = setup.resolve()?;
    let mut rig = Rig::new(&setup)?;
    state.write(&recording, &rig.image)?;
    let failure = rig.judge(&trial, &state.facts(&recording), arguments.meddle)?.failure;
    let outcome = failure.as_deref().unwrap_or("passed");
    println!("{trial}, cut after {}: {outcome}", state.place(&recording));
    Ok(failure.is_none())
}

pub fn keep(
    directory: &Path,
    setup: &Setup,
    trial: &Trial,
    recording: &Recording,
) -> Result<PathBuf> {
    let kept = || {
        fs::create_dir_all(directory)?;
        let prefix = format!("{}-{}-", trial.group(), trial.filesystem);
        let (mut file, path) =
            tempfile::NamedTempFile::with_prefix_in(prefix, directory)?.keep()?;
        file.write_all(&postcard::to_stdvec(&(setup, trial, recording))?)?;
        anyhow::Ok(path)
    };
    kept()
        .with_context(|| format!("cannot keep a recording in {}; see --keep", directory.display()))
}

pub fn command(recording: &Path, state: State, meddling: Option<Meddling>) -> Result<String> {
    let meddling = meddling.and_then(|meddling| meddling.to_possible_value());
    let flag = meddling.map(|it| format!(" --meddle {}", it.get_name())).unwrap_or_default();
    Ok(format!("{} replay {} {state}{flag}", quote(&std::env::current_exe()?), quote(recording)))
}

fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it)) {
        true => text.into_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
