//! Checking what snapshots and lazy forks rest on.

use super::{Finding, FindingKind, finding};
use crate::error::Result;
use crate::fork::frozen::verify::{Reading, find_damage};
use crate::fork::tree::manifest::Scope;
use crate::key::Key;
use crate::store::Store;
use crate::store::record::{Frozen, Method};

/// `missing` are the forks that have been reported as gone.
pub fn check(store: &Store, missing: &[&Finding]) -> Result<Vec<Finding>> {
    // Collection would take away what is being read. It can't run on a read-only filesystem.
    let _layers = (!store.is_read_only()).then(|| store.keep_layers()).transpose()?;
    let (forks, templates) =
        store.db.read(|tables| Ok((tables.backed_forks()?, tables.internal_templates()?)))?;
    let (resolver, mut findings) = (store.resolver(), Vec::new());
    // Many forks rest on one frozen tree, which is read once.
    let mut read: Vec<(Frozen, Option<Key>)> = Vec::new();
    for fork in &forks {
        let Some(backing) = &fork.backing else { continue };
        if !read.iter().any(|(frozen, _)| *frozen == backing.frozen) {
            let damage = backing.find_damage(store, &Scope::whole(), Reading::All)?;
            read.push((backing.frozen.clone(), damage));
        }
        if missing.iter().any(|it| it.file == resolver.path(&fork.file)) {
            continue;
        }
        let damage = read.iter().find(|(frozen, _)| *frozen == backing.frozen);
        if let Some((_, Some(file))) = damage {
            let predicate = format!(
                "has a fork {} that rests on {}, which is damaged; copy out your work, and reset the fork",
                fork.name,
                resolver.path(file).display()
            );
            findings.push(finding(store, FindingKind::DamagedLayer, &fork.base, file, predicate));
        }
        if let Some(overlay) = &backing.overlay
            && let Some(loss) = overlay.loss(&resolver, fork)?
        {
            let (flaw, hint) = (loss.predicate(), loss.hint(&resolver, overlay));
            let predicate = format!("has a fork {} that {flaw}; {hint}", fork.name);
            let kind = FindingKind::DamagedOverlay;
            findings.push(finding(store, kind, &fork.base, &overlay.upper(), predicate));
        }
    }
    for (source, _, template) in templates {
        let frozen = &template.frozen;
        let Some(top) = frozen.all().next() else { continue };
        if read.iter().any(|(known, _)| known == frozen) {
            continue;
        }
        let method = if resolver.exists(&top.catalog())? { Method::Lazy } else { Method::Snapshot };
        if let Some(file) = find_damage(store, frozen, method, &Scope::whole(), Reading::All)? {
            let predicate = format!(
                "has a frozen copy in which {} is damaged; its next fork makes a new one",
                resolver.path(&file).display()
            );
            findings.push(finding(store, FindingKind::DamagedLayer, &source, &file, predicate));
        }
    }
    Ok(findings)
}
