//! Reports for programs. Fields are added over time, and never renamed or removed.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use forkfs::{Commit, FileDiff, Fork, ForkStatus, Holder, Storage, Version};
use serde_json::{Value, json};

use super::screen::{Screen, is_unsafe};
use super::volume;
use crate::failure::Failure;
use crate::report::{Committed, Note, Ran, Report, Variant};

/// Writes one object a field at a time, and arrays an element at a time: a document about 100,000
/// paths need not be in memory.
struct Document<'s> {
    screen: &'s mut Screen,
    separator: &'static str,
}

impl Document<'_> {
    fn name(&mut self, name: &str) -> io::Result<()> {
        write!(self.screen, "{}\"{name}\":", std::mem::replace(&mut self.separator, ","))
    }

    fn value(&mut self, value: &Value) -> io::Result<()> {
        let text = value.to_string();
        if !text.contains(is_unsafe) {
            return self.screen.raw(text.as_bytes());
        }
        // JSON allows some characters raw that a terminal would act on.
        text.chars().try_for_each(|it| {
            if is_unsafe(it) {
                write!(self.screen, "\\u{:04x}", it as u32)
            } else {
                write!(self.screen, "{it}")
            }
        })
    }

    fn fields(&mut self, object: Value) -> io::Result<()> {
        object
            .as_object()
            .into_iter()
            .flatten()
            .try_for_each(|(name, value)| self.name(name).and_then(|()| self.value(value)))
    }

    fn array<T>(
        &mut self,
        name: &str,
        items: &[T],
        element: impl Fn(&T) -> Value,
    ) -> io::Result<()> {
        self.stream(name, |add| items.iter().try_for_each(|item| add(element(item))))
    }

    /// An array whose elements `fill` adds.
    fn stream(
        &mut self,
        name: &str,
        fill: impl FnOnce(&mut dyn FnMut(Value) -> io::Result<()>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.name(name)?;
        self.screen.raw(b"[")?;
        let mut separator = "";
        fill(&mut |element| {
            self.screen.raw(std::mem::replace(&mut separator, ",").as_bytes())?;
            self.value(&element)
        })?;
        self.screen.raw(b"]")
    }
}

pub fn write(
    screen: &mut Screen,
    report: Option<&Report>,
    failure: Option<&Failure>,
    notices: &[Note],
) -> io::Result<()> {
    let mut document = Document { screen, separator: "{" };
    report.map(|report| result(&mut document, report)).transpose()?;
    failure.map(|failure| document.fields(json!({ "error": error(failure) }))).transpose()?;
    document.array(
        "notices",
        notices,
        |it| json!({ "kind": it.kind, "path": path(&it.path), "message": it.message }),
    )?;
    screen.raw(b"}\n")
}

fn result(document: &mut Document, report: &Report) -> io::Result<()> {
    match report {
        Report::Paths(forks) | Report::Reset(forks) | Report::Templates(forks) => document.array("forks", forks, fork),
        Report::List(forks) | Report::Show(forks) => document.array("forks", forks, status),
        Report::Discarded(forks) => document.array("discarded", forks, |fork| path(&fork.base)),
        Report::Diff(diffs, _) => document.stream("files", |add| diffs.each(|file, patch| add(diff(file, patch)))),
        Report::Commit(it) => committed(document, it),
        Report::Ran(it) => ran(document, it),
        Report::Locked(exit) => document.fields(json!({ "status": exit.status })),
        Report::Storage(it, volumes) => {
            document.fields(storage(it.as_ref()))?;
            document.array("volumes", volumes, volume::json)
        }
        Report::Mounted(all) => document.array("volumes", all, |(it, change)| volume::json_with(it, "change", change.as_str())),
        Report::Compacted(all) => document.array("volumes", all, |(it, freed)| volume::json_with(it, "freed", *freed)),
        Report::Log(commits) => document.array("commits", commits, commit),
        Report::Versions(file, versions) => {
            document.fields(json!({ "path": path(file) }))?;
            document.array("versions", versions, version)
        }
        Report::Purged(count) => document.fields(json!({ "removed": count })),
        Report::Limit { dir, limit, .. } => document.fields(json!({ "path": path(dir), "limit": limit })),
        Report::Shown(lower, point) | Report::Unmounted(lower, point) => {
            document.fields(json!({ "lower": path(lower), "mountpoint": path(point) }))
        }
        Report::States(all) => document.array("paths", all, |(it, state)| json!({ "path": paths([it])[0], "state": state.as_str() })),
        Report::Holders(holders) => document.array("holders", holders, holder),
        Report::Recovered(it) => document.fields(json!({
            "rolled_forward": it.rolled_forward,
            "rolled_back": it.rolled_back,
            "cleaned": it.cleaned,
            "rebuilt": it.rebuilt,
            "forks_found": it.forks_found,
            "versions_found": it.versions_found,
        })),
        Report::Checked(findings) => document.array("findings", findings, |it| {
            json!({ "kind": it.kind.as_str(), "path": path(&it.path), "file": path(&it.file), "message": it.message })
        }),
        Report::Collected(it) => {
            document.fields(json!({ "versions": it.versions, "forks": it.forks, "leftovers": it.leftovers, "bytes": it.bytes }))
        }
        Report::Doctor(it) => {
            document.fields(json!({ "store": it.store.as_deref().map(path), "filesystem": it.filesystem, "method": it.method.as_str(), "why": it.why }))?;
            document.array("features", &it.features, |it| json!({ "name": it.name, "available": it.available, "detail": it.detail }))
        }
        Report::Service(socket, it) => document.fields(super::service::json(path(socket), it)),
        Report::Mode(mode, file) => document.fields(json!({ "mode": mode.to_string(), "path": path(file) })),
        Report::CrashPoints(steps) => document.fields(json!({ "steps": steps })),
        Report::Completions(script) => document.fields(json!({ "script": script })),
    }
}

fn committed(
    document: &mut Document,
    Committed { report, dry_run, .. }: &Committed,
) -> io::Result<()> {
    document.fields(json!({ "id": report.id, "dry_run": dry_run }))?;
    document.array("committed", &report.committed, |it| path(it))?;
    document.array("unchanged", &report.unchanged, |it| path(it))?;
    document.array("skipped", &report.skipped, |it| path(it))
}

fn ran(document: &mut Document, ran: &Ran) -> io::Result<()> {
    document.fields(json!({
        "status": ran.exit.status,
        "winner": ran.winner.map(|index| index + 1),
        "kept": ran.variants.iter().any(|variant| variant.kept),
        "namespace": ran.namespace,
    }))?;
    document.array("forks", &ran.variants, variant)?;
    document.name("commit")?;
    let Some(commit) = &ran.commit else { return document.value(&Value::Null) };
    committed(&mut Document { screen: document.screen, separator: "{" }, commit)?;
    document.screen.raw(b"}")
}

fn variant(variant: &Variant) -> Value {
    let mut value = status(&variant.fork);
    value["status"] = json!(variant.status);
    value["kept"] = json!(variant.kept);
    value
}

fn storage(storage: Option<&Storage>) -> Value {
    let size = |field: fn(&Storage) -> u64| storage.map_or(0, field);
    json!({
        "store": storage.map(|it| path(&it.store)),
        "method": storage.map(|it| it.method.as_str()),
        "used": size(|it| it.used),
        "apparent": size(|it| it.apparent),
        "forks": size(|it| it.forks),
        "templates": size(|it| it.templates),
        "versions": size(|it| it.versions),
        "ancestors": size(|it| it.ancestors),
        "leftovers": size(|it| it.leftovers),
    })
}

fn bytes(bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => {
            json!({ "base64": BASE64_STANDARD.encode(bytes), "lossy": String::from_utf8_lossy(bytes) })
        }
    }
}

pub(super) fn path(path: &Path) -> Value {
    bytes(path.as_os_str().as_bytes())
}

fn paths<P: AsRef<Path>>(paths: impl IntoIterator<Item = P>) -> Value {
    paths
        .into_iter()
        .map(|it| path(&std::path::absolute(&it).unwrap_or_else(|_| it.as_ref().to_owned())))
        .collect()
}

fn time(time: SystemTime) -> Value {
    humantime::format_rfc3339_micros(time).to_string().into()
}

fn fork(fork: &Fork) -> Value {
    json!({
        "name": fork.name,
        "base": path(&fork.base),
        "path": path(&fork.path),
        "method": fork.method.as_str(),
        "why": fork.why,
        "parent": fork.parent,
        "created": time(fork.created),
        "tree": fork.tree,
        "template": fork.template,
    })
}

fn status(ForkStatus { fork: it, changes, base_changed, overlaps, .. }: &ForkStatus) -> Value {
    let mut value = fork(it);
    value["changes"] =
        json!({ "added": changes.added, "modified": changes.modified, "deleted": changes.deleted });
    value["base_changed"] = json!(base_changed);
    value["overlaps"] = json!(overlaps);
    value
}

fn diff(diff: &FileDiff, patch: &[u8]) -> Value {
    json!({
        "path": path(&diff.path),
        "status": diff.status.as_str(),
        "insertions": diff.insertions,
        "deletions": diff.deletions,
        "binary": diff.binary,
        "patch": bytes(patch),
    })
}

fn commit(commit: &Commit) -> Value {
    json!({
        "id": commit.id,
        "kind": commit.kind.as_str(),
        "name": commit.name,
        "time": time(commit.time),
        "count": commit.count,
        "paths": paths(&commit.paths),
        "undoes": commit.undoes,
        "undone_by": commit.undone_by,
        "late": paths(&commit.late),
    })
}

fn version(version: &Version) -> Value {
    json!({
        "number": version.number,
        "path": path(&version.path),
        "size": version.size,
        "time": time(version.time),
        "commit": version.commit,
        "live": version.live,
        "late": version.late,
    })
}

fn holder(holder: &Holder) -> Value {
    json!({
        "pid": holder.pid,
        "exited": holder.exited,
        "foreign": holder.foreign,
        "command": holder.command,
        "uid": holder.uid,
        "user": holder.user,
        "access": holder.access.as_str(),
        "path": path(&holder.path),
    })
}

fn error(failure: &Failure) -> Value {
    let mut value = json!({
        "kind": failure.kind.spelling().0,
        "message": failure.message,
        "hint": failure.hint,
        "paths": paths(failure.paths()),
        "holders": failure.about.holders.iter().map(holder).collect::<Value>(),
    });
    if !failure.about.conflicts.is_empty() {
        let conflicts = failure.about.conflicts.iter();
        value["conflicts"] = conflicts
            .map(|it| json!({ "path": path(&it.path), "reason": it.reason.as_str() }))
            .collect();
    }
    value
}
