//! Reports for people. Scripts should read `--json`, or the paths that `fork` and `path` print.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use forkfs::{
    Collected, Commit, CommitReport, Diagnosis, Fork, ForkStatus, Holder, Recovery, Version,
};
use indicatif::HumanBytes;

use super::screen::{Colour, Screen};
use super::{diff, table};
use crate::report::{Report, Verb};

pub fn write(screen: &mut Screen, report: &Report, quiet: bool) -> io::Result<()> {
    let confirm =
        |screen: &mut Screen, text: Vec<u8>| if quiet { Ok(()) } else { screen.line(text) };
    let bases =
        |screen: &Screen, forks: &[Fork]| subject(screen, forks.iter().map(|fork| &fork.base));
    match report {
        Report::Paths(forks) => {
            forks.iter().try_for_each(|fork| screen.line(fork.path.as_os_str().as_bytes()))
        }
        Report::Reset(forks) => {
            confirm(screen, [b"reset the fork of ", &bases(screen, forks)[..]].concat())
        }
        Report::Discarded(forks) => {
            confirm(screen, [b"discarded the fork of ", &bases(screen, forks)[..]].concat())
        }
        Report::List(forks) if forks.is_empty() => Ok(()),
        Report::List(forks) => list(screen, forks),
        Report::Show(forks) => {
            forks.iter().enumerate().try_for_each(|(index, fork)| show(screen, fork, index > 0))
        }
        Report::Diff(diffs, style) => diff::write(screen, diffs, *style),
        Report::Commit { report, verb, dry_run } => {
            paths(screen, "skipped ", &report.skipped)?;
            if *dry_run && !report.committed.is_empty() {
                return paths(screen, "would change ", &report.committed);
            }
            confirm(screen, committed(screen, report, *verb))
        }
        Report::Log(commits) => commits.iter().try_for_each(|commit| log_entry(screen, commit)),
        Report::Versions(_, all) => versions(screen, all),
        Report::Purged(count) => {
            confirm(screen, format!("purged {}", counted(*count, "version")).into())
        }
        Report::Limit { was_set: true, .. } if quiet => Ok(()),
        Report::Limit { limit, .. } => screen.line(limit.to_string()),
        Report::Holders(all) if all.is_empty() => Ok(()),
        Report::Holders(all) => holders(screen, all),
        Report::Recovered(recovery) => confirm(screen, recovered(recovery).into()),
        Report::Checked(findings) if findings.is_empty() => confirm(screen, "no findings".into()),
        Report::Checked(findings) => findings.iter().try_for_each(|it| {
            screen
                .part(Some(Colour::Yellow), format!("{}: ", it.kind.as_str().replace('_', " ")))?;
            screen.line(screen.shorten(&it.message, Some(&it.path)))
        }),
        Report::Collected(collected) => confirm(screen, freed(collected).into()),
        Report::Doctor(diagnosis) => doctor(screen, diagnosis),
        Report::Mode(mode, path) => confirm(
            screen,
            [format!("set the mode to {mode} in ").as_bytes(), screen.short(path)].concat(),
        ),
        Report::CrashPoints(steps) => steps.iter().try_for_each(|step| screen.line(step)),
        Report::Completions(script) => screen.raw(script.as_bytes()),
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The one path, or how many there are.
fn subject<'p>(screen: &Screen, mut paths: impl ExactSizeIterator<Item = &'p PathBuf>) -> Vec<u8> {
    match (paths.len(), paths.next()) {
        (1, Some(only)) => screen.short(only).to_vec(),
        (count, _) => counted(count, "file").into(),
    }
}

fn paths(screen: &mut Screen, prefix: &str, paths: &[PathBuf]) -> io::Result<()> {
    paths.iter().try_for_each(|path| screen.line([prefix.as_bytes(), screen.short(path)].concat()))
}

fn committed(screen: &Screen, report: &CommitReport, verb: Verb) -> Vec<u8> {
    if report.committed.is_empty() && report.unchanged.is_empty() {
        return "committed nothing".into();
    }
    let start = match verb {
        _ if report.committed.is_empty() => "nothing to change in ",
        Verb::Commit => "committed ",
        Verb::Undo => "put back ",
        Verb::Restore => "restored ",
    };
    let (subjects, rest) = match (&report.committed, &report.unchanged) {
        (committed, unchanged) if committed.is_empty() => (unchanged, 0),
        (committed, unchanged) => (committed, unchanged.len()),
    };
    let id = report.id.map_or(String::new(), |id| format!(" as commit {id}"));
    let rest = if rest > 0 { format!("; {rest} unchanged") } else { String::new() };
    [start.as_bytes(), &subject(screen, subjects.iter()), id.as_bytes(), rest.as_bytes()].concat()
}

fn age(time: SystemTime) -> String {
    let seconds = time.elapsed().unwrap_or_default().as_secs();
    let unit =
        [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter().find(|(size, _)| seconds >= *size);
    let (size, unit) = unit.unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn changes(status: &ForkStatus) -> String {
    let own = match status.changes {
        changes if changes.deleted > 0 => "deleted",
        changes if changes.modified > 0 => "modified",
        _ => "none",
    };
    format!("{own}{}", if status.base_changed { "; base changed" } else { "" })
}

fn list(screen: &mut Screen, forks: &[ForkStatus]) -> io::Result<()> {
    let row = |status: &ForkStatus| {
        let Fork { name, created, method, parent, base, .. } = &status.fork;
        let parent = parent.as_deref().unwrap_or("-");
        let [name, age, method, parent, changes] =
            [name, &age(*created), method.as_str(), parent, &changes(status)].map(Vec::from);
        [name, age, method, parent, changes, screen.short(base).to_vec()]
    };
    let rows = forks.iter().map(row).collect();
    table::write(screen, ["NAME", "AGE", "METHOD", "PARENT", "CHANGES", "BASE"], rows)
}

fn show(screen: &mut Screen, status: &ForkStatus, gap: bool) -> io::Result<()> {
    let Fork { name, base, path, method, parent, created, .. } = &status.fork;
    let bytes = |path: &Path| path.as_os_str().as_bytes().to_vec();
    screen.raw(if gap { b"\n" } else { b"" })?;
    let fields = [
        ("name", name.as_str().into()),
        ("base", bytes(base)),
        ("path", bytes(path)),
        ("method", method.as_str().into()),
        ("parent", parent.as_deref().unwrap_or("-").into()),
        ("created", format!("{} ({} ago)", timestamp(*created), age(*created)).into()),
        ("changes", changes(status).into()),
    ];
    fields.into_iter().try_for_each(|(label, value)| field(screen, label, value))
}

fn field(screen: &mut Screen, label: &str, value: impl AsRef<[u8]>) -> io::Result<()> {
    screen.part(Some(Colour::Bold), format!("{label:<12}"))?;
    screen.line(value)
}

fn log_entry(screen: &mut Screen, commit: &Commit) -> io::Result<()> {
    const SHOWN: usize = 5;
    let what = commit
        .undoes
        .map(|id| format!(" of {id}"))
        .or(commit.name.as_ref().map(|name| format!(" {name}")));
    let undone = commit.undone_by.map_or(String::new(), |id| format!(" (undone by {id})"));
    screen.part(Some(Colour::Yellow), commit.id.to_string())?;
    let (time, kind, files) =
        (timestamp(commit.time), commit.kind.as_str(), counted(commit.count, "file"));
    screen.line(format!("  {time}  {kind}{}, {files}{undone}", what.unwrap_or_default()))?;
    paths(screen, "    ", &commit.paths[..commit.paths.len().min(SHOWN)])?;
    if commit.count > SHOWN {
        screen.line(format!("    and {} more", commit.count - SHOWN))?;
    }
    paths(screen, "    late version of ", &commit.late)
}

fn versions(screen: &mut Screen, versions: &[Version]) -> io::Result<()> {
    let row = |version: &Version| {
        let note = match version.commit {
            _ if version.live => "live".into(),
            _ if version.late => "late".into(),
            Some(id) => format!("before commit {id}"),
            None => "-".into(),
        };
        let [number, size, time, note] =
            [version.number.to_string(), version.size.to_string(), timestamp(version.time), note]
                .map(Vec::from);
        [number, size, time, note, screen.short(&version.path).to_vec()]
    };
    let rows = versions.iter().map(row).collect();
    table::write(screen, ["N", "SIZE", "MODIFIED", "NOTE", "PATH"], rows)
}

fn holders(screen: &mut Screen, holders: &[Holder]) -> io::Result<()> {
    let row = |holder: &Holder| {
        let user = holder.user.clone().unwrap_or_else(|| holder.uid.to_string());
        let [pid, command, user, access] =
            [&holder.pid.to_string(), &holder.command, &user, holder.access.as_str()]
                .map(Vec::from);
        [pid, command, user, access, screen.short(&holder.path).to_vec()]
    };
    let rows = holders.iter().map(row).collect();
    table::write(screen, ["PID", "COMMAND", "USER", "ACCESS", "PATH"], rows)
}

fn recovered(recovery: &Recovery) -> String {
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

fn freed(Collected { versions, forks, leftovers, bytes, .. }: &Collected) -> String {
    let (versions, forks) = (counted(*versions, "version"), counted(*forks, "fork"));
    format!(
        "freed {} in all; removed {versions}, {forks} and {}",
        HumanBytes(*bytes),
        counted(*leftovers, "leftover")
    )
}

fn doctor(screen: &mut Screen, diagnosis: &Diagnosis) -> io::Result<()> {
    field(
        screen,
        "store",
        diagnosis.store.as_ref().map_or(&b"none yet"[..], |dir| dir.as_os_str().as_bytes()),
    )?;
    field(screen, "filesystem", &diagnosis.filesystem)?;
    screen.raw(b"\n")?;
    let rows = diagnosis
        .features
        .iter()
        .map(|it| [it.name, if it.available { "yes" } else { "no" }, it.detail].map(Vec::from));
    table::write(screen, ["FEATURE", "HERE", "MEANING"], rows.collect())
}
