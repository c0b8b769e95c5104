//! The `fstx` command, a peer that replaces many files in one crash-safe transaction.

use std::fs;
use std::time::Duration;

use serde_json::json;

use crate::Result;
use crate::children::succeed;
use crate::files::Files;
use crate::site::Site;

/// One `fstx apply` that writes every file. Time for one file.
pub fn apply(site: &Site, files: &Files) -> Result<Duration> {
    let content = files.next_content();
    let write = |name| json!({"op": "write", "path": name, "content": content});
    let ops: Vec<_> = files.names().map(write).collect();
    let changes = site.path("changes.json");
    fs::write(&changes, json!({"ops": ops}).to_string())?;
    let mut command = site.fstx();
    command.arg("apply").arg(&changes).arg("-C").arg(&files.dir);
    let time = site.time(|| succeed(&mut command))?;
    files.verify(&content)?;
    Ok(time / files.count())
}
