//! The output schemas: the documents of `--json`, and what `bounded` adds to them.
//!
//! They allow fields and kinds that later releases add. Clients check a failure against the same
//! schema as a result, so a result's own fields can't be required.

use std::sync::Arc;

use rmcp::model::JsonObject;
use serde_json::{Value, json};

pub fn forked() -> Arc<JsonObject> {
    document([("forks", array(record(fork())))])
}

pub fn listed() -> Arc<JsonObject> {
    let changes = record(["added", "modified", "deleted"].map(|name| (name, of("integer"))));
    let status =
        [("changes", changes), ("base_changed", of("boolean")), ("overlaps", array(of("string")))];
    document([("forks", array(record(fork().into_iter().chain(status))))])
}

pub fn compared() -> Arc<JsonObject> {
    let mut file = record([
        ("path", bytes()),
        ("status", of("string")),
        ("insertions", of("integer")),
        ("deletions", of("integer")),
        ("binary", of("boolean")),
    ]);
    file["properties"]["patch"] = bytes();
    file["properties"]["truncated"] = of("boolean");
    document([("files", array(file))])
}

pub fn committed() -> Arc<JsonObject> {
    let lists = ["committed", "unchanged", "skipped"].map(|name| (name, array(bytes())));
    document([("id", nullable("integer")), ("dry_run", of("boolean"))].into_iter().chain(lists))
}

pub fn discarded() -> Arc<JsonObject> {
    document([("discarded", array(bytes()))])
}

pub fn held() -> Arc<JsonObject> {
    document([("holders", array(holder()))])
}

fn fork() -> [(&'static str, Value); 9] {
    [
        ("name", of("string")),
        ("base", bytes()),
        ("path", bytes()),
        ("method", of("string")),
        ("why", nullable("string")),
        ("parent", nullable("string")),
        ("created", of("string")),
        ("tree", of("boolean")),
        ("template", of("boolean")),
    ]
}

fn holder() -> Value {
    record([
        ("pid", of("integer")),
        ("exited", of("boolean")),
        ("foreign", of("boolean")),
        ("command", of("string")),
        ("uid", of("integer")),
        ("user", nullable("string")),
        ("access", of("string")),
        ("path", bytes()),
    ])
}

fn error() -> Value {
    let kinds = "busy, conflict, not_found, exists, usage, unsupported, store, config or error";
    let mut error = record([
        ("kind", json!({ "type": "string", "description": kinds })),
        ("message", of("string")),
        ("hint", nullable("string")),
        ("paths", array(bytes())),
        ("holders", array(holder())),
    ]);
    error["properties"]["conflicts"] = array(record([("path", bytes()), ("reason", of("string"))]));
    error
}

fn document(fields: impl IntoIterator<Item = (&'static str, Value)>) -> Arc<JsonObject> {
    let notice = record([("kind", of("string")), ("path", bytes()), ("message", of("string"))]);
    let omitted = json!({
        "type": "object",
        "additionalProperties": of("integer"),
        "description": "For each list that was too long, how many items were left off its end.",
    });
    let shared = [("error", error()), ("notices", array(notice)), ("omitted", omitted)];
    let mut schema = object(fields.into_iter().chain(shared));
    schema.insert("required".into(), json!(["notices"]));
    Arc::new(schema)
}

/// An object that has all of these.
fn record(fields: impl IntoIterator<Item = (&'static str, Value)>) -> Value {
    let fields: Vec<_> = fields.into_iter().collect();
    let names: Value = fields.iter().map(|(name, _)| *name).collect();
    let mut schema = object(fields);
    schema.insert("required".into(), names);
    schema.into()
}

fn object(fields: impl IntoIterator<Item = (&'static str, Value)>) -> JsonObject {
    let properties: Value = fields.into_iter().collect();
    JsonObject::from_iter([("type".into(), "object".into()), ("properties".into(), properties)])
}

fn bytes() -> Value {
    json!({ "anyOf": [of("string"), record([("base64", of("string")), ("lossy", of("string"))])] })
}

fn array(items: Value) -> Value {
    json!({ "type": "array", "items": items })
}

fn nullable(kind: &str) -> Value {
    json!({ "type": [kind, "null"] })
}

fn of(kind: &str) -> Value {
    json!({ "type": kind })
}
