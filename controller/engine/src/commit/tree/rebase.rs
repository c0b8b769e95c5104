//! The manifest of a tree that outlives its commit: what was committed becomes its ancestor.

use std::collections::BTreeMap;

use super::Step;
use crate::error::Result;
use crate::file::state::{ObservedFile, StatSignature, State};
use crate::fork::tree::TreePath;
use crate::fork::tree::manifest::{self, Header, Line, Manifest};
use crate::store::record::{Method, Origin};
use crate::sys::identity::Identity;

pub(super) fn manifest(
    old: &Manifest,
    repositories: Vec<TreePath>,
    steps: &BTreeMap<TreePath, Step>,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut deleted = old.header.deleted.clone();
    deleted.retain(|path| !steps.contains_key(path));
    let gone = steps.iter().filter(|(_, step)| old.frozen().is_some() && step.fork.is_none());
    deleted.extend(gone.map(|(path, _)| path.clone()));
    deleted.sort();
    manifest::encode(&mut bytes, &Header { repositories, deleted, ..old.header.clone() })?;
    for line in old.lines().filter(|line| !steps.contains_key(&line.path)) {
        manifest::encode(&mut bytes, &line)?;
    }
    for (path, step) in steps {
        let Some(ObservedFile { stamp, state }) = &step.fork else { continue };
        let committed = step.outcome.as_ref().ok().and_then(|item| item.after.as_ref());
        let meta = committed.map_or(&state.meta, |content| &content.state.meta).clone();
        let origin = Origin {
            method: Method::Copy,
            ancestor: ObservedFile {
                stamp: StatSignature::default(),
                state: State { meta, ..*state },
            },
            offset: None,
            merged: false,
            stamp: stamp.if_settled(),
            meta: state.meta.clone(),
            identity: Identity::of_number(stamp.ino),
        };
        manifest::encode(&mut bytes, &Line { path: path.clone(), origin, shared: false })?;
    }
    Ok(bytes)
}
