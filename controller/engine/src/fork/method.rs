//! Choosing how to fork a tree, and making its draft in that way.

use std::io;
use std::path::Path;

use super::copy::ForkRequest;
use super::frozen::Source;
use super::lazy::mounter::{self, Marks};
use super::tree::TreePath;
use super::tree::copy::{self, Copied, TreeOptions};
use super::tree::entry::{Job, Product};
use super::tree::manifest::Header;
use super::{lazy, snapshot};
use crate::error::{Error, Problem, Result};
use crate::file::state::StatSignature;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::{Backing, ForkRecord, Method, Origin, Overlay};
use crate::sys::stat::Stat;
use crate::sys::{Errno, stat};

/// Why a method does not work here.
#[derive(Clone, Debug)]
pub struct Unavailable {
    pub cause: String,
    pub hint: &'static str,
}

/// An obstacle leaves room for another method, and an error does not.
pub type Attempt<T> = Result<Result<T, Unavailable>>;

impl Unavailable {
    pub fn new(cause: impl Into<String>, hint: &'static str) -> Self {
        Self { cause: cause.into(), hint }
    }

    pub fn of(error: &Error) -> Self {
        Self::new(error.to_string(), "mend that")
    }

    pub fn refusal(&self, path: &Path, method: Method) -> Error {
        let predicate =
            format!("can't be forked with --method {}: {}", method.as_str(), self.cause);
        let hint = format!("{}; or use --method auto", self.hint);
        Error::Unsupported(Problem::about(path, predicate).with_hint(hint))
    }
}

/// The methods that cost the same for a tree of any size, the cheapest first.
const INSTANT: [Method; 2] = [Method::Snapshot, Method::Lazy];

pub const WHY_SNAPSHOT: &str = "its source is a btrfs subvolume";
pub const WHY_LAZY: &str = "an overlay can be mounted here, and its source allows no snapshot";

pub fn why_not_lazy(unavailable: &Unavailable) -> String {
    format!("it can't be lazy: {}; {}", unavailable.cause, unavailable.hint)
}

pub struct Draft {
    /// That of the root, still without its manifest.
    pub origin: Origin,
    pub copied: Copied,
    pub why: String,
    pub backing: Option<Box<Backing>>,
}

/// `overlay` is a free name for an overlay's directory.
pub fn draft(
    store: &Store,
    operation_id: OperationId,
    request: &ForkRequest,
    overlay: &Key,
) -> Result<Draft> {
    let draft = choose(store, operation_id, request, overlay, request.tree_options.method)?;
    let header: Header =
        postcard::take_from_bytes(&draft.copied.manifest).map_err(io::Error::other)?.0;
    if !header.repositories.contains(&TreePath::new("")) {
        copy::fence_off_git(&store.resolver())?;
    }
    // The manifest's stamps vouch for the fork's files only once their tick is over. Nothing writes
    // to the files of a layer.
    if draft.origin.method != Method::Lazy {
        stat::next_tick();
    }
    Ok(draft)
}

fn choose(
    store: &Store,
    operation_id: OperationId,
    request: &ForkRequest,
    overlay: &Key,
    asked: Option<Method>,
) -> Result<Draft> {
    let TreeOptions { share, lenient, .. } = &request.tree_options;
    let mut why = "it was asked for".to_owned();
    for method in INSTANT.into_iter().filter(|&method| asked.is_none_or(|asked| asked == method)) {
        let attempt = match share.is_empty() {
            true => on_frozen(store, operation_id, request, overlay, method, asked.is_some())?,
            false => Err(Unavailable::new("--share links files into a copy", "leave --share out")),
        };
        match (attempt, asked) {
            (Ok(draft), None) => return Ok(draft),
            (Ok(draft), Some(_)) => return Ok(Draft { why, ..draft }),
            (Err(unavailable), None) => why = why_not_lazy(&unavailable),
            (Err(_), Some(_)) if *lenient => {
                return choose(store, operation_id, request, overlay, None);
            }
            (Err(unavailable), Some(_)) => {
                return Err(unavailable.refusal(&store.layout.path(&request.base), method));
            }
        }
    }
    let each = asked.filter(|&asked| asked == Method::Copy || !lenient);
    let (origin, copied) = store.writing_behind(|| copy::copy(store, request, each))?;
    Ok(Draft { origin, copied, why, backing: None })
}

fn on_frozen(
    store: &Store,
    operation_id: OperationId,
    request: &ForkRequest,
    overlay: &Key,
    method: Method,
    asked: bool,
) -> Attempt<Draft> {
    let (resolver, ForkRequest { source: root, base, file: home, tree_options, .. }) =
        (store.resolver(), request);
    let source = Source { root, base, home, exclude: &tree_options.exclude, method };
    let stat = resolver
        .stat_dir(root)?
        .ok_or_else(|| resolver.cannot("fork", root)(Errno::NOENT.into()))?;
    let wanted = match (asked, tree_options.private) {
        (false, _) => Marks::Trusted,
        (true, false) => Marks::Any,
        (true, true) => Marks::AnyOrLater,
    };
    let trusted = match check(store, operation_id, &source, &stat, wanted)? {
        Ok(trusted) => trusted,
        Err(unavailable) => return Ok(Err(unavailable)),
    };
    let (template, notices) = match source.freeze(store)? {
        Ok(frozen) => frozen,
        Err(unavailable) => return Ok(Err(unavailable)),
    };

    let overlay = (method == Method::Lazy).then(|| Overlay { dir: overlay.clone(), trusted });
    match (&overlay, template.frozen.layers.first()) {
        (None, Some(frozen)) => snapshot::take(&resolver, &frozen.layer_tree(), &request.draft)?,
        _ => overlay.iter().try_for_each(|it| lazy::prepare(&resolver, it, request))?,
    }
    let top = overlay.as_ref().map_or_else(|| request.draft.clone(), Overlay::upper);
    let find = |_: &TreePath| root.clone();
    let mut origin = Origin {
        method,
        ..Job::new(&find, &top, Product::Fork)?.finish_root(&resolver, &stat, home)?
    };
    super::tree::trusted::take_over(&resolver, request, &top, &mut origin)?;
    let mut copied = Copied::under(&tree_options.header(template.repositories))?;
    copied.add(
        &TreePath::new(""),
        Origin { stamp: StatSignature::default(), ..origin.clone() },
        false,
    )?;
    copied.notices = notices;
    origin.identity = resolver.identity(&request.draft)?.unwrap_or(origin.identity);

    let why = if overlay.is_some() { WHY_LAZY } else { WHY_SNAPSHOT }.to_owned();
    let backing = Some(Box::new(Backing { frozen: template.frozen, overlay }));
    Ok(Ok(Draft { origin, copied, why, backing }))
}

/// Returns whether an overlay's marks would be `trusted.` attributes.
fn check(
    store: &Store,
    operation_id: OperationId,
    source: &Source,
    stat: &Stat,
    wanted: Marks,
) -> Attempt<bool> {
    if source.method == Method::Snapshot {
        return Ok(
            snapshot::check(&store.layout.path(source.root), stat, &store.mount).map(|()| false)
        );
    }
    let mounter = match mounter::find(&store.service, wanted) {
        Ok(mounter) => mounter,
        Err(unavailable) => return Ok(Err(unavailable)),
    };
    // A trial takes a flush of the filesystem, and is worth that only before a copy of the tree.
    if source.template(store)?.is_none() {
        let (resolver, scratch) = (store.resolver(), operation_id.trial());
        resolver.make_dirs(&scratch)?;
        let tried =
            resolver.dir(scratch.as_bytes()).and_then(|dir| mounter.try_in(&store.service, &dir));
        resolver.remove(&scratch)?;
        if let Err(unavailable) = tried.map_err(resolver.cannot("try an overlay in", &scratch))? {
            return Ok(Err(unavailable));
        }
    }
    Ok(Ok(mounter.is_trusted()))
}

/// Freezes a new template for the method that its forks will get, so that the first is instant too.
pub fn freeze_template(store: &Store, template: &ForkRecord) -> Result<()> {
    let (resolver, root) = (store.resolver(), &template.file);
    let Some(stat) = resolver.stat_dir(root)? else { return Ok(()) };
    let (operation, _layers) = (store.begin()?, store.keep_layers()?);
    for method in INSTANT {
        let source = Source { root, base: &template.base, home: root, exclude: &[], method };
        if check(store, operation.id, &source, &stat, Marks::Trusted)?.is_ok()
            && source.freeze(store)?.is_ok()
        {
            break;
        }
    }
    Ok(())
}
