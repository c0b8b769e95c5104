//! The store and its host, for people.

use std::io;
use std::os::unix::ffi::OsStrExt;

use forkfs::{Collected, Diagnosis, Holder, Recovery, Storage};
use indicatif::HumanBytes;

use super::screen::Screen;
use super::table;
use super::words::{counted, field};

pub fn storage(screen: &mut Screen, storage: &Storage) -> io::Result<()> {
    field(screen, "store", storage.store.as_os_str().as_bytes())?;
    field(screen, "method", storage.method.as_str())?;
    let parts = storage.forks
        + storage.templates
        + storage.versions
        + storage.ancestors
        + storage.leftovers;
    let sizes = [
        ("apparent", storage.apparent),
        ("used", storage.used),
        ("  forks", storage.forks),
        ("  templates", storage.templates),
        ("  versions", storage.versions),
        ("  ancestors", storage.ancestors),
        ("  leftovers", storage.leftovers),
        ("  registry", storage.used.saturating_sub(parts)),
    ];
    sizes
        .into_iter()
        .try_for_each(|(label, size)| field(screen, label, HumanBytes(size).to_string()))
}

pub fn holders(screen: &mut Screen, holders: &[Holder]) -> io::Result<()> {
    let row = |holder: &Holder| {
        let user = holder.user.clone().unwrap_or_else(|| holder.uid.to_string());
        let [pid, command, user, access] =
            [&super::messages::pid(holder), &holder.command, &user, holder.access.as_str()]
                .map(Vec::from);
        [pid, command, user, access, screen.short(&holder.path).to_vec()]
    };
    let rows = holders.iter().map(row).collect();
    table::write(screen, ["PID", "COMMAND", "USER", "ACCESS", "PATH"], rows)
}

pub fn recovered(recovery: &Recovery) -> String {
    let counts = [
        ("finished", recovery.rolled_forward, "commit"),
        ("rolled back", recovery.rolled_back, "commit"),
        ("cleaned up after", recovery.cleaned, "operation"),
        ("found", recovery.forks_found, "fork"),
        ("found", recovery.versions_found, "version"),
    ];
    let done = counts
        .into_iter()
        .filter(|it| it.1 > 0)
        .map(|(verb, count, noun)| format!("{verb} {}", counted(count, noun)));
    let parts: Vec<_> = recovery
        .rebuilt
        .then(|| "rebuilt the registry".to_owned())
        .into_iter()
        .chain(done)
        .collect();
    if parts.is_empty() { "nothing to recover".into() } else { parts.join("; ") }
}

pub fn freed(Collected { versions, forks, leftovers, bytes, .. }: &Collected) -> String {
    let (versions, forks) = (counted(*versions, "version"), counted(*forks, "fork"));
    format!(
        "freed {} in all; removed {versions}, {forks} and {}",
        HumanBytes(*bytes),
        counted(*leftovers, "leftover")
    )
}

pub fn doctor(screen: &mut Screen, diagnosis: &Diagnosis) -> io::Result<()> {
    field(
        screen,
        "store",
        diagnosis.store.as_ref().map_or(&b"none yet"[..], |dir| dir.as_os_str().as_bytes()),
    )?;
    field(screen, "filesystem", &diagnosis.filesystem)?;
    field(screen, "method", super::forks::because(diagnosis.method, Some(&diagnosis.why)))?;
    screen.raw(b"\n")?;
    let rows = diagnosis
        .features
        .iter()
        .map(|it| [it.name, if it.available { "yes" } else { "no" }, &it.detail].map(Vec::from));
    table::write(screen, ["FEATURE", "HERE", "MEANING"], rows.collect())
}
