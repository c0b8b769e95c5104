//! What the filesystem beneath a project can do to it: lose writes, be remote, encrypt, fold case,
//! damage the store, or go away.

mod casefold;
mod damage;
mod encryption;
mod flags;
mod flushes;
mod fuse;
mod layers;
mod vanishing;

use std::fs::File;

use crate::mounts::Mount;
use crate::project::{Project, items};

/// Mounts a new filesystem at `disk`. `mkfs` is the command that makes it, without the image.
fn image(p: &Project, mkfs: &str) -> Mount {
    File::create(p.outside("image")).unwrap().set_len(128 << 20).unwrap();
    p.edit("", &format!("{mkfs} -q ../image"));
    Mount::new(p, "-o loop ../image", "disk")
}

/// The kinds of what `check` finds in `directory`.
#[track_caller]
fn findings(p: &Project, directory: &str) -> Vec<String> {
    let outcome = p.forkfs("check --json").current_dir(p.path(directory)).run();
    let document = outcome.document();
    let kinds = items(&document["findings"]).iter().map(|it| it["kind"].as_str().unwrap().into());
    let kinds: Vec<String> = kinds.collect();
    outcome.exits(i32::from(!kinds.is_empty()));
    kinds
}

/// Waits until a server that has been started has mounted `point`.
#[track_caller]
fn await_mount(p: &Project, point: &str) {
    p.program("timeout")
        .args(["60", "sh", "-c", "until mountpoint -q $0; do sleep 0.02; done", point])
        .ok();
}
