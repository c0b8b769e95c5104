//! Commits and versions, for people.

use std::io;

use forkfs::{Commit, CommitReport, Version};

use super::screen::{Colour, Screen};
use super::table;
use super::words::{counted, paths, subject, timestamp};
use crate::report::{Committed, Verb};

pub fn commit(screen: &mut Screen, commit: &Committed, quiet: bool) -> io::Result<()> {
    let Committed { report, verb, dry_run } = commit;
    paths(screen, "skipped ", &report.skipped)?;
    if *dry_run && !report.committed.is_empty() {
        return paths(screen, "would change ", &report.committed);
    }
    if quiet { Ok(()) } else { screen.line(committed(screen, report, *verb)) }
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

pub fn log_entry(screen: &mut Screen, commit: &Commit) -> io::Result<()> {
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

pub fn versions(screen: &mut Screen, versions: &[Version]) -> io::Result<()> {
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
