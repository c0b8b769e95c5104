//! A reply in the words of `forkfs --json`. `tests/bindings` compares the two.

use std::fmt::Write;
use std::time::SystemTime;

use forkfs::{Commit, FileDiff, Fork, ForkStatus, Holder, Notice, Version};
use serde_json::{Value, json};

use crate::bytes::{path, spell};
use crate::{Answer, Failure, Reply};

/// Takes arrays an element at a time: as values, those of a large batch would be many times its text.
struct Object(String);

impl Object {
    fn put(&mut self, text: impl std::fmt::Display) {
        write!(self.0, "{text}").expect("a string takes any text");
    }

    fn fields(&mut self, object: Value) {
        for (name, value) in object.as_object().into_iter().flatten() {
            self.put(format_args!("\"{name}\":{value},"));
        }
    }

    fn array<'a, T>(&mut self, name: &str, items: &'a [T], element: impl Fn(&'a T) -> Value) {
        self.put(format_args!("\"{name}\":["));
        for (index, item) in items.iter().enumerate() {
            self.put(if index == 0 { "" } else { "," });
            self.put(element(item));
        }
        self.put("],");
    }
}

impl Reply {
    /// One object: the result's fields or `error`, then `notices`.
    pub fn json(&self) -> String {
        let mut object = Object("{".into());
        match &self.outcome {
            Ok(answer) => describe(&mut object, answer),
            Err(failure) => object.fields(json!({ "error": error(failure) })),
        }
        object.array("notices", &self.notices, notice);
        object.0.pop();
        object.0 + "}"
    }
}

fn describe(object: &mut Object, answer: &Answer) {
    match answer {
        Answer::Nothing => {}
        Answer::Store(store) => object.fields(json!({ "store": path(store) })),
        Answer::Forks(forks) => object.array("forks", forks, fork),
        Answer::Committed { report, dry_run } => {
            object.fields(json!({ "id": report.id, "dry_run": dry_run }));
            object.array("committed", &report.committed, path);
            object.array("unchanged", &report.unchanged, path);
            object.array("skipped", &report.skipped, path);
        }
        Answer::Discarded(forks) => object.array("discarded", forks, |it| path(&it.base)),
        Answer::List(forks) => object.array("forks", forks, status),
        Answer::Diff(files) => object.array("files", files, diff),
        Answer::Log(commits) => object.array("commits", commits, commit),
        Answer::Versions(versions) => object.array("versions", versions, version),
        Answer::Holders(holders) => object.array("holders", holders, holder),
        Answer::Recovered(it) => object.fields(json!({
            "rolled_forward": it.rolled_forward, "rolled_back": it.rolled_back,
            "cleaned": it.cleaned, "rebuilt": it.rebuilt,
            "forks_found": it.forks_found, "versions_found": it.versions_found,
        })),
        Answer::Collected(it) => object.fields(json!({
            "versions": it.versions, "forks": it.forks, "leftovers": it.leftovers, "bytes": it.bytes,
        })),
    }
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time).to_string()
}

fn fork(it: &Fork) -> Value {
    json!({
        "name": it.name, "base": path(&it.base), "path": path(&it.path),
        "method": it.method.as_str(), "why": it.why, "parent": it.parent,
        "created": time(it.created), "tree": it.tree, "template": it.template,
    })
}

fn status(it: &ForkStatus) -> Value {
    let (mut value, count) = (fork(&it.fork), it.changes);
    value["changes"] =
        json!({ "added": count.added, "modified": count.modified, "deleted": count.deleted });
    value["base_changed"] = json!(it.base_changed);
    value["overlaps"] = json!(it.overlaps);
    value
}

fn diff(it: &FileDiff) -> Value {
    json!({
        "path": path(&it.path), "status": it.status.as_str(), "insertions": it.insertions,
        "deletions": it.deletions, "binary": it.binary, "patch": spell(&it.patch),
    })
}

fn commit(it: &Commit) -> Value {
    json!({
        "id": it.id, "kind": it.kind.as_str(), "name": it.name, "time": time(it.time),
        "count": it.count, "paths": Value::from_iter(it.paths.iter().map(path)),
        "undoes": it.undoes, "undone_by": it.undone_by,
        "late": Value::from_iter(it.late.iter().map(path)),
    })
}

fn version(it: &Version) -> Value {
    json!({
        "number": it.number, "path": path(&it.path), "size": it.size, "time": time(it.time),
        "commit": it.commit, "live": it.live, "late": it.late,
    })
}

fn holder(it: &Holder) -> Value {
    json!({
        "pid": it.pid, "exited": it.exited, "foreign": it.foreign, "command": it.command,
        "uid": it.uid, "user": it.user, "access": it.access.as_str(), "path": path(&it.path),
    })
}

fn notice(it: &Notice) -> Value {
    json!({ "kind": it.kind.as_str(), "path": path(&it.path), "message": it.message })
}

fn error(it: &Failure) -> Value {
    let conflicts = it.conflicts.iter();
    let conflicts =
        conflicts.map(|it| json!({ "path": path(&it.path), "reason": it.reason.as_str() }));
    json!({
        "kind": it.kind, "message": it.message, "hint": it.hint,
        "errno": it.errno as i32, "code": format!("{:?}", it.errno),
        "paths": Value::from_iter(it.paths.iter().map(path)),
        "conflicts": Value::from_iter(conflicts),
    })
}
