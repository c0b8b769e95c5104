//! The tools' arguments. Their comments are the descriptions in the input schemas.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use rmcp::schemars::JsonSchema;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a path must be a string, or an object with `base64`")]
#[schemars(crate = "rmcp::schemars", inline)]
pub enum Spelling {
    /// Absolute, or from the server's directory.
    Text(String),
    /// A path that is not UTF-8, as results give it.
    Bytes { base64: String },
}

impl Spelling {
    /// `None` if it can't be a path.
    pub fn path(&self) -> Option<PathBuf> {
        let bytes = match self {
            Self::Text(text) => text.clone().into_bytes(),
            Self::Bytes { base64 } => BASE64_STANDARD.decode(base64).ok()?,
        };
        let fits = (1..nix::libc::PATH_MAX as usize).contains(&bytes.len());
        (fits && !bytes.contains(&0)).then(|| OsString::from_vec(bytes).into())
    }
}

pub fn spell(path: &Path) -> Value {
    let encoded = || BASE64_STANDARD.encode(path.as_os_str().as_bytes());
    let bytes = || json!({ "base64": encoded(), "lossy": path.to_string_lossy() });
    path.to_str().map_or_else(bytes, Into::into)
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(crate = "rmcp::schemars", inline)]
pub enum Mode {
    Agent,
    Interactive,
    Force,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Fork {
    /// A name for the forks, such as `draft`: up to 100 bytes, without `/`.
    pub name: String,
    /// Files, or directories. By default the server's whole directory.
    pub paths: Option<Vec<Spelling>>,
    /// Start from the fork of this name, and commit into it.
    pub from: Option<String>,
    /// Leave what these globs match out of a directory's fork. They read as in .gitignore.
    #[serde(default)]
    pub exclude: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct List {
    /// Skip this many forks, to read on after a result that has `omitted`.
    #[serde(default)]
    pub offset: usize,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Diff {
    /// The forks' name.
    pub name: String,
    /// Their bases. By default every fork of that name.
    pub paths: Option<Vec<Spelling>>,
    /// Leave the patches out, and only count the changed lines of each file.
    #[serde(default)]
    pub stat: bool,
    /// Skip this many files, to read on after a result that has `omitted`.
    #[serde(default)]
    pub offset: usize,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Commit {
    /// The forks' name.
    pub name: String,
    /// Their bases. By default every fork of that name.
    pub paths: Option<Vec<Spelling>>,
    /// Merge text that changed on both sides.
    #[serde(default)]
    pub merge: bool,
    /// Let the fork win a conflict. `undo` brings back what it displaces.
    #[serde(default)]
    pub overwrite: bool,
    /// Commit what is free. The rest is listed in `skipped`, beside a `busy` error.
    #[serde(default)]
    pub skip_busy: bool,
    /// Keep the forks, to go on working in them.
    #[serde(default)]
    pub keep: bool,
    /// Commit only what these globs match in a directory's fork. Leave it out to commit everything.
    pub only: Option<Vec<String>>,
    /// Rewrite files rather than replace them: for hard links and bind mounts.
    #[serde(default)]
    pub in_place: bool,
    /// Say what would be committed, and change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// On a file in use: refuse at once (agent, the default); wait, then refuse; wait, then go on.
    pub mode: Option<Mode>,
    /// How many seconds the last two modes wait.
    pub timeout: Option<f64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Discard {
    /// The forks' name.
    pub name: String,
    /// Their bases. By default every fork of that name.
    pub paths: Option<Vec<Spelling>>,
    /// Go on although a fork is in use or has forks.
    #[serde(default)]
    pub force: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Undo {
    /// The `id` that `commit` returned. By default the newest commit that is not yet undone.
    #[serde(default, deserialize_with = "not_null", skip_serializing_if = "Option::is_none")]
    #[schemars(with = "u64")]
    pub id: Option<u64>,
    /// Go on although a file has changed since. What is there now is kept as a version.
    #[serde(default)]
    pub overwrite: bool,
    /// Say what would be undone, and change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// As for `commit`.
    pub mode: Option<Mode>,
    /// As for `commit`.
    pub timeout: Option<f64>,
}

/// Null is the id of a commit that changed nothing, and must not stand for someone else's.
fn not_null<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    u64::deserialize(input).map(Some)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(crate = "rmcp::schemars")]
pub struct Holders {
    /// A file, or a directory for the files under it.
    pub path: Spelling,
}
