//! Internal templates: a tree as it once was, for snapshots and lazy forks to rest on.
//!
//! The registry has the newest one of each source. A fork walks the source, and takes that template
//! if the signatures agree. Otherwise it makes the next, flushes it, and only then records it.

pub mod catalog;
mod fitness;
mod layer;
pub mod signature;
pub mod verify;

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use self::signature::{GIT, WORK_TREE, holds_objects};
use self::verify::Reading;
use super::lazy::listing::View;
use super::method::Attempt;
use super::snapshot;
use super::tree::manifest::Scope;
use super::tree::survey::Survey;
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::db::templates::Lineage;
use crate::store::layout::OperationId;
use crate::store::operation::Lock;
use crate::store::record::{ForkRecord, Frozen, InternalTemplate, Method, Remark};
use crate::sys::{process, stat};

/// How long to wait for another process that may be making the very layer that is needed.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(120);

/// A tree that is to be frozen. The caller holds [`Store::keep_layers`].
pub struct Source<'a> {
    pub root: &'a Key,
    pub base: &'a Key,
    /// Where the first fork of it will be.
    pub home: &'a Key,
    pub exclude: &'a [String],
    pub method: Method,
}

impl Source<'_> {
    fn lineage(&self) -> Lineage<'_> {
        Lineage { source: self.root, method: self.method, exclude: self.exclude }
    }

    /// Its internal template, unless that may have lost files.
    pub fn template(&self, store: &Store) -> Result<Option<InternalTemplate>> {
        let found = store.db.read(|tables| tables.internal_template(&self.lineage()))?;
        let Some(template) = found else { return Ok(None) };
        Ok(self.is_sound(store, &template.frozen)?.then_some(template))
    }

    fn is_sound(&self, store: &Store, frozen: &Frozen) -> Result<bool> {
        let resolver = store.resolver();
        for layer in frozen.all() {
            let has_catalog =
                self.method == Method::Snapshot || resolver.exists(&layer.catalog())?;
            if !has_catalog
                || !resolver.exists(&layer.layer_tree())?
                || resolver.exists(&layer.damaged())?
            {
                return Ok(false);
            }
        }
        Ok(frozen.unflushed_in.as_ref().is_none_or(|boot| *boot == process::boot_id()))
    }

    fn is_damaged(&self, store: &Store, frozen: &Frozen) -> Result<bool> {
        let whole = Scope::whole();
        Ok(verify::find_damage(store, frozen, self.method, &whole, Reading::Doubtful)?.is_some())
    }

    /// Returns a template that is as the source is now, and what a fork of it is to be told.
    pub fn freeze(&self, store: &Store) -> Attempt<(InternalTemplate, Vec<Notice>)> {
        // The next to come finds this template recorded, and makes none.
        let mut turn = None;
        match View::while_mounted(store, self.root, || self.bring_up_to_date(store, &mut turn))? {
            Ok((template, notices)) => self.adopt(store, template, notices).map(Ok),
            Err(unavailable) => Ok(Err(unavailable)),
        }
    }

    fn bring_up_to_date(
        &self,
        store: &Store,
        turn: &mut Option<Option<Lock>>,
    ) -> Attempt<(InternalTemplate, Vec<Notice>)> {
        let fork = store.db.read(|tables| tables.fork_at(self.root))?;
        let promoted = fork.as_ref().filter(|fork| fork.template).map(|fork| fork.pack);
        let mut known = self.template(store)?;
        if let Some(template) = known.take_if(|it| promoted.is_some() && it.promoted == promoted) {
            return Ok(Ok((template, Vec::new())));
        }
        loop {
            let survey = Survey::of(store, [self.root, self.base], self.exclude, |path| {
                !holds_objects(path)
            })?;
            let signatures = signature::of(&store.layout, self.root, &survey)?;
            let holds = |known: &Option<InternalTemplate>, which: usize| {
                signatures[which].is_some()
                    && known.as_ref().is_some_and(|it| it.signatures[which] == signatures[which])
            };
            let holds = [holds(&known, WORK_TREE), holds(&known, GIT)];
            if holds != [true; 2] && turn.is_none() {
                *turn = Some(store.freezer(FREEZE_TIMEOUT)?);
                let waited_for = std::mem::replace(&mut known, self.template(store)?);
                if waited_for != known {
                    continue;
                }
            }
            let former = match known {
                Some(known) => known,
                None => self.seed(store, fork.as_ref())?,
            };
            let is_reused = self.method != Method::Snapshot || holds == [true; 2];
            let (former, holds) = match is_reused && self.is_damaged(store, &former.frozen)? {
                true => (InternalTemplate::default(), [false; 2]),
                false => (former, holds),
            };
            let made = match self.method {
                _ if holds == [true; 2] => Ok((former.frozen.clone(), Vec::new())),
                Method::Snapshot => snapshot::freeze(store, self, &survey)?,
                _ => store
                    .writing_behind(|| self.add_layers(store, &survey, &former.frozen, holds))?,
            };
            let (frozen, notices) = match made {
                Ok(made) => made,
                Err(unavailable) => return Ok(Err(unavailable)),
            };
            let is_new_snapshot = self.method == Method::Snapshot && holds != [true; 2];
            let drifted =
                is_new_snapshot && snapshot::check_newcomers(store, self, &survey, &frozen)?;
            if is_new_snapshot {
                verify::seal(&store.resolver(), &frozen)?;
            }
            let signatures = if drifted { [None; 2] } else { signatures };
            let (remarks, once) =
                self.remarks(store, &former, &frozen, [survey.notices, notices].concat());
            let repositories = survey.repositories;
            let template = InternalTemplate { frozen, signatures, promoted, repositories, remarks };
            return Ok(Ok((template, once)));
        }
    }

    /// The first template of a lazy fork starts from the layers that the fork itself rests on.
    fn seed(&self, store: &Store, fork: Option<&ForkRecord>) -> Result<InternalTemplate> {
        let lazy = fork.filter(|it| self.method == Method::Lazy && it.overlay().is_some());
        Ok(match lazy.and_then(|fork| fork.backing.as_ref()) {
            Some(backing) if self.is_sound(store, &backing.frozen)? => {
                InternalTemplate { frozen: backing.frozen.clone(), ..InternalTemplate::default() }
            }
            _ => InternalTemplate::default(),
        })
    }

    /// `holds` says which of the signatures still do.
    fn add_layers(
        &self,
        store: &Store,
        survey: &Survey,
        former: &Frozen,
        holds: [bool; 2],
    ) -> Attempt<(Frozen, Vec<Notice>)> {
        let (mut frozen, mut notices) = (former.clone(), Vec::new());
        if !holds[WORK_TREE] {
            match layer::of_work_tree(store, self, survey, &former.layers)? {
                Ok(made) => (frozen.layers, notices) = made,
                Err(unavailable) => return Ok(Err(unavailable)),
            }
        }
        // The indexes name the inodes of the layers. Git reads each file that has another one.
        let flattened = !frozen.layers.ends_with(&former.layers);
        if survey.repositories.is_empty() {
            frozen.git = None;
        } else if !holds[GIT] || flattened {
            match layer::of_git(store, self, survey, &frozen)? {
                Ok((layer, more)) => {
                    frozen.git = Some(layer);
                    notices.extend(more);
                }
                Err(unavailable) => return Ok(Err(unavailable)),
            }
        }
        if frozen != *former {
            frozen.unflushed_in = Some(process::boot_id());
        }
        Ok(Ok((frozen, notices)))
    }

    /// Splits notices into those for every fork of a template, and those for the first alone.
    fn remarks(
        &self,
        store: &Store,
        former: &InternalTemplate,
        frozen: &Frozen,
        notices: Vec<Notice>,
    ) -> (Vec<Remark>, Vec<Notice>) {
        let [root, home] = [self.root, self.home].map(|key| store.layout.path(key));
        let same_bottom = frozen.layers.last() == former.frozen.layers.last();
        let mut remarks = former.remarks.clone();
        remarks.retain(|remark| match remark.kind {
            NoticeKind::Metadata => same_bottom,
            NoticeKind::Git => same_bottom && frozen.git == former.frozen.git,
            _ => false,
        });
        let (mut told, mut once): (HashSet<_>, _) =
            (remarks.iter().map(|it| (it.kind, it.path.clone())).collect(), Vec::new());
        for notice in notices {
            let path =
                notice.path.strip_prefix(&root).map(|it| Key::new(it.as_os_str().as_bytes()));
            let rest = notice.message.strip_prefix(&*notice.path.to_string_lossy());
            let lasts = |rest: &&str| {
                notice.kind != NoticeKind::Unstable && !rest.contains(&*home.to_string_lossy())
            };
            match (path, rest.filter(lasts)) {
                (Ok(path), Some(rest)) if told.insert((notice.kind, path.clone())) => {
                    remarks.push(Remark { kind: notice.kind, path, rest: rest.to_owned() })
                }
                (Ok(_), Some(_)) => {}
                _ => once.push(notice),
            }
        }
        (remarks, once)
    }

    fn adopt(
        &self,
        store: &Store,
        mut template: InternalTemplate,
        mut notices: Vec<Notice>,
    ) -> Result<(InternalTemplate, Vec<Notice>)> {
        if store.layout.durable && template.frozen.unflushed_in.take().is_some() {
            store.progress(Phase::Flush, 0, 1);
            let layers: Vec<_> = template.frozen.all().map(OperationId::layer).collect();
            store.flush_trees(Step::ForkFlush, &layers)?;
        }
        let lineage = self.lineage();
        store.db.write(Durability::Eventually, |tables| {
            tables.set_internal_template(&lineage, &template, stat::now())
        })?;
        for Remark { kind, path, rest } in &template.remarks {
            let path = store.layout.path(&self.root.down(path));
            notices.push(Notice {
                kind: *kind,
                message: format!("{}{rest}", path.display()),
                path,
            });
        }
        Ok((template, notices))
    }
}
