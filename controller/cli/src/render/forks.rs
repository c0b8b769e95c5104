//! Forks and what was done in them, for people.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use forkfs::{Changes, Fork, ForkStatus, Method};

use super::screen::Screen;
use super::words::{age, counted, field, subject, timestamp};
use super::{history, table};
use crate::report::{Ran, Variant};

pub fn bases(screen: &Screen, forks: &[Fork]) -> Vec<u8> {
    match forks {
        [_, _, ..] if forks.iter().any(|fork| fork.tree) => counted(forks.len(), "base").into(),
        _ => subject(screen, forks.iter().map(|fork| &fork.base)),
    }
}

pub fn templates(screen: &Screen, forks: &[Fork]) -> Vec<u8> {
    let Some(Fork { name, template, .. }) = forks.first() else { return "no forks".into() };
    let state = if *template { "a template" } else { "an ordinary fork" };
    [format!("{name} is now {state} of ").as_bytes(), &bases(screen, forks)].concat()
}

/// A file is one path, so it needs no count.
fn own_changes(status: &ForkStatus) -> Option<String> {
    let Changes { added, modified, deleted, .. } = status.changes;
    let kinds = [(added, "added"), (modified, "modified"), (deleted, "deleted")];
    let phrase = |(count, kind): (usize, &str)| {
        if status.fork.tree { format!("{count} {kind}") } else { kind.into() }
    };
    let phrases: Vec<String> = kinds.into_iter().filter(|it| it.0 > 0).map(phrase).collect();
    (!phrases.is_empty()).then(|| phrases.join(", "))
}

fn changes(status: &ForkStatus) -> String {
    let parts = [
        status.fork.template.then(|| "template".into()),
        own_changes(status).or(Some("none".into())),
        status.base_changed.then(|| "base changed".into()),
        (!status.overlaps.is_empty()).then(|| format!("overlaps {}", status.overlaps.join(", "))),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join("; ")
}

pub fn list(screen: &mut Screen, forks: &[ForkStatus]) -> io::Result<()> {
    let row = |status: &ForkStatus| {
        let Fork { name, created, method, parent, base, .. } = &status.fork;
        let parent = parent.as_deref().unwrap_or("-");
        let [name, age, method, parent, changes] =
            [name, &age(*created), method.as_str(), parent, &changes(status)].map(Vec::from);
        [name, age, method, parent, changes, screen.shortest(base).to_vec()]
    };
    let rows = forks.iter().map(row).collect();
    table::write(screen, ["NAME", "AGE", "METHOD", "PARENT", "CHANGES", "BASE"], rows)
}

pub fn because(method: Method, why: Option<&str>) -> String {
    let why = why.map(|why| format!(", because {why}"));
    format!("{}{}", method.as_str(), why.unwrap_or_default())
}

pub fn show(screen: &mut Screen, status: &ForkStatus, gap: bool) -> io::Result<()> {
    let Fork { name, base, path, method, why, parent, created, .. } = &status.fork;
    let bytes = |path: &Path| path.as_os_str().as_bytes().to_vec();
    screen.raw(if gap { b"\n" } else { b"" })?;
    let fields = [
        ("name", name.as_str().into()),
        ("base", bytes(base)),
        ("path", bytes(path)),
        ("method", because(*method, why.as_deref()).into()),
        ("parent", parent.as_deref().unwrap_or("-").into()),
        ("created", format!("{} ({} ago)", timestamp(*created), age(*created)).into()),
        ("changes", changes(status).into()),
    ];
    fields.into_iter().try_for_each(|(label, value)| field(screen, label, value))
}

pub fn ran(screen: &mut Screen, ran: &Ran) -> io::Result<()> {
    for (index, it) in ran.variants.iter().enumerate() {
        screen.line(variant(it, ran.commit.is_some() && ran.winner == Some(index)))?;
    }
    ran.commit.iter().try_for_each(|commit| history::commit(screen, commit, false))?;
    let winner = ran.winner.and_then(|index| ran.variants.get(index));
    let mut kept = winner.into_iter().chain(&ran.variants).filter(|variant| variant.kept);
    let Some(first) = kept.next() else { return Ok(()) };
    let name = shell_word(&first.fork.fork.name);
    if own_changes(&first.fork).is_none() {
        return screen.line(format!("next: forkfs discard {name}"));
    }
    screen.line(format!("next: forkfs diff {name}, forkfs commit {name} or forkfs discard {name}"))
}

fn variant(Variant { fork, status, kept }: &Variant, committed: bool) -> String {
    let end = match status {
        Some(0) => String::new(),
        Some(status) => format!("exit {status}; "),
        None => "stopped; ".into(),
    };
    let changes = own_changes(fork).unwrap_or("no changes".into());
    let fate = match (kept, committed) {
        (true, _) => "; kept",
        (false, false) => "; discarded",
        (false, true) => "",
    };
    format!("fork {}: {end}{changes}{fate}", fork.fork.name)
}

fn shell_word(name: &str) -> String {
    let is_plain = name.chars().all(|it| it.is_alphanumeric() || "-_.+@".contains(it));
    if is_plain { name.into() } else { format!("'{}'", name.replace('\'', r"'\''")) }
}
