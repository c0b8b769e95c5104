//! Volumes, for people and for programs.

use std::io;
use std::os::unix::ffi::OsStrExt;

use forkfs::{Volume, VolumeChange};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::json::path;
use super::screen::Screen;
use super::words::field;

pub fn status(screen: &mut Screen, volume: &Volume) -> io::Result<()> {
    screen.raw(b"\n")?;
    field(screen, "volume", volume.path.as_os_str().as_bytes())?;
    field(screen, "state", volume.state.as_str())?;
    field(screen, "image", volume.image.as_os_str().as_bytes())?;
    let sizes = [
        ("size", Some(volume.size)),
        ("used", volume.used),
        ("on host", Some(volume.on_host)),
        ("host free", Some(volume.host_free)),
    ];
    let mut known = sizes.into_iter().filter_map(|(label, size)| Some((label, size?)));
    known.try_for_each(|(label, size)| field(screen, label, HumanBytes(size).to_string()))
}

/// One line for each volume, which ends with its mount point.
pub fn lines<T>(
    screen: &mut Screen,
    volumes: &[(Volume, T)],
    words: fn(&Volume, &T) -> String,
) -> io::Result<()> {
    if volumes.is_empty() {
        return screen.line("there are no volumes");
    }
    volumes.iter().try_for_each(|(volume, result)| {
        screen.line([words(volume, result).as_bytes(), volume.path.as_os_str().as_bytes()].concat())
    })
}

pub fn mounted(volume: &Volume, change: &VolumeChange) -> String {
    let size = HumanBytes(volume.size);
    match change {
        VolumeChange::Created => format!("made a volume of {size} at "),
        VolumeChange::Mounted => format!("mounted the volume of {size} at "),
        _ => format!("a volume of {size} is already mounted at "),
    }
}

pub fn compacted(_: &Volume, freed: &u64) -> String {
    format!("gave the host {} back from ", HumanBytes(*freed))
}

pub fn json(volume: &Volume) -> Value {
    json!({
        "path": path(&volume.path),
        "image": path(&volume.image),
        "state": volume.state.as_str(),
        "size": volume.size,
        "used": volume.used,
        "on_host": volume.on_host,
        "host_free": volume.host_free,
    })
}

pub fn json_with(volume: &Volume, name: &str, value: impl Into<Value>) -> Value {
    let mut object = json(volume);
    object[name] = value.into();
    object
}
