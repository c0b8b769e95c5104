//! Choosing how to fork a tree, and making its draft in that way.

use std::io;
use std::path::Path;

use super::copy::Order;
use super::frozen::Source;
use super::lazy::mounter::{self, Marks};
use super::tree::Relative;
use super::tree::copy::{self, Copied, Recipe};
use super::tree::entry::{Job, Product};
use super::tree::manifest::Header;
use super::{lazy, snapshot};
use crate::error::{Error, Problem, Result};
use crate::file::state::Stamp;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::Token;
use crate::store::record::{Backing, ForkRecord, Method, Origin, Overlay};
use crate::sys::stat::Stat;
use crate::sys::{Errno, stat};

/// Why a method does not work here.
#[derive(Clone, Debug)]
pub struct Obstacle {
    pub cause: String,
    pub way_out: &'static str,
}

/// An obstacle leaves room for another method, and an error does not.
pub type Attempt<T> = Result<Result<T, Obstacle>>;

impl Obstacle {
    pub fn new(cause: impl Into<String>, way_out: &'static str) -> Self {
        Self { cause: cause.into(), way_out }
    }

    pub fn of(error: &Error) -> Self {
        Self::new(error.to_string(), "mend that")
    }

    pub fn refusal(&self, path: &Path, method: Method) -> Error {
        let predicate =
            format!("can't be forked with --method {}: {}", method.as_str(), self.cause);
        let hint = format!("{}; or use --method auto", self.way_out);
        Error::Unsupported(Problem::about(path, predicate).with_hint(hint))
    }
}

/// The methods that cost the same for a tree of any size, the cheapest first.
const INSTANT: [Method; 2] = [Method::Snapshot, Method::Lazy];

pub const WHY_SNAPSHOT: &str = "its source is a btrfs subvolume";
pub const WHY_LAZY: &str = "an overlay can be mounted here, and its source allows no snapshot";

pub fn why_not_lazy(obstacle: &Obstacle) -> String {
    format!("it can't be lazy: {}; {}", obstacle.cause, obstacle.way_out)
}

pub struct Draft {
    /// That of the root, still without its manifest.
    pub origin: Origin,
    pub copied: Copied,
    pub why: String,
    pub backing: Option<Box<Backing>>,
}

/// `overlay` is a free name for an overlay's directory.
pub fn draft(store: &Store, token: Token, order: &Order, overlay: &Key) -> Result<Draft> {
    let draft = choose(store, token, order, overlay, order.recipe.method)?;
    let header: Header =
        postcard::take_from_bytes(&draft.copied.manifest).map_err(io::Error::other)?.0;
    if !header.repositories.contains(&Relative::new("")) {
        copy::fence_off_git(&store.site())?;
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
    token: Token,
    order: &Order,
    overlay: &Key,
    asked: Option<Method>,
) -> Result<Draft> {
    let Recipe { share, lenient, .. } = &order.recipe;
    let mut why = "it was asked for".to_owned();
    for method in INSTANT.into_iter().filter(|&method| asked.is_none_or(|asked| asked == method)) {
        let attempt = match share.is_empty() {
            true => on_frozen(store, token, order, overlay, method, asked.is_some())?,
            false => Err(Obstacle::new("--share links files into a copy", "leave --share out")),
        };
        match (attempt, asked) {
            (Ok(draft), None) => return Ok(draft),
            (Ok(draft), Some(_)) => return Ok(Draft { why, ..draft }),
            (Err(obstacle), None) => why = why_not_lazy(&obstacle),
            (Err(_), Some(_)) if *lenient => return choose(store, token, order, overlay, None),
            (Err(obstacle), Some(_)) => {
                return Err(obstacle.refusal(&store.layout.path(&order.base), method));
            }
        }
    }
    let each = asked.filter(|&asked| asked == Method::Copy || !lenient);
    let (origin, copied) = store.writing_behind(|| copy::copy(store, order, each))?;
    Ok(Draft { origin, copied, why, backing: None })
}

fn on_frozen(
    store: &Store,
    token: Token,
    order: &Order,
    overlay: &Key,
    method: Method,
    asked: bool,
) -> Attempt<Draft> {
    let (site, Order { source: root, base, file: home, recipe, .. }) = (store.site(), order);
    let source = Source { root, base, home, exclude: &recipe.exclude, method };
    let stat =
        site.stat_dir(root)?.ok_or_else(|| site.cannot("fork", root)(Errno::NOENT.into()))?;
    let wanted = match (asked, recipe.private) {
        (false, _) => Marks::Trusted,
        (true, false) => Marks::Any,
        (true, true) => Marks::AnyOrLater,
    };
    let trusted = match check(store, token, &source, &stat, wanted)? {
        Ok(trusted) => trusted,
        Err(obstacle) => return Ok(Err(obstacle)),
    };
    let (template, notices) = match source.freeze(store)? {
        Ok(frozen) => frozen,
        Err(obstacle) => return Ok(Err(obstacle)),
    };

    let overlay = (method == Method::Lazy).then(|| Overlay { dir: overlay.clone(), trusted });
    match (&overlay, template.frozen.layers.first()) {
        (None, Some(frozen)) => snapshot::take(&site, &frozen.layer_tree(), &order.draft)?,
        _ => overlay.iter().try_for_each(|it| lazy::prepare(&site, it, order))?,
    }
    let top = overlay.as_ref().map_or_else(|| order.draft.clone(), Overlay::upper);
    let find = |_: &Relative| root.clone();
    let mut origin =
        Origin { method, ..Job::new(&find, &top, Product::Fork)?.finish_root(&site, &stat, home)? };
    super::tree::trusted::take_over(&site, order, &top, &mut origin)?;
    let mut copied = Copied::under(&recipe.header(template.repositories))?;
    copied.add(&Relative::new(""), Origin { stamp: Stamp::default(), ..origin.clone() }, false)?;
    copied.notices = notices;
    origin.identity = site.identity(&order.draft)?.unwrap_or(origin.identity);

    let why = if overlay.is_some() { WHY_LAZY } else { WHY_SNAPSHOT }.to_owned();
    let backing = Some(Box::new(Backing { frozen: template.frozen, overlay }));
    Ok(Ok(Draft { origin, copied, why, backing }))
}

/// Returns whether an overlay's marks would be `trusted.` attributes.
fn check(
    store: &Store,
    token: Token,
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
        Err(obstacle) => return Ok(Err(obstacle)),
    };
    // A trial takes a flush of the filesystem, and is worth that only before a copy of the tree.
    if source.template(store)?.is_none() {
        let (site, scratch) = (store.site(), token.trial());
        site.make_dirs(&scratch)?;
        let tried =
            site.dir(scratch.as_bytes()).and_then(|dir| mounter.try_in(&store.service, &dir));
        site.remove(&scratch)?;
        if let Err(obstacle) = tried.map_err(site.cannot("try an overlay in", &scratch))? {
            return Ok(Err(obstacle));
        }
    }
    Ok(Ok(mounter.is_trusted()))
}

/// Freezes a new template for the method that its forks will get, so that the first is instant too.
pub fn freeze_template(store: &Store, template: &ForkRecord) -> Result<()> {
    let (site, root) = (store.site(), &template.file);
    let Some(stat) = site.stat_dir(root)? else { return Ok(()) };
    let (operation, _layers) = (store.begin()?, store.keep_layers()?);
    for method in INSTANT {
        let source = Source { root, base: &template.base, home: root, exclude: &[], method };
        if check(store, operation.token, &source, &stat, Marks::Trusted)?.is_ok()
            && source.freeze(store)?.is_ok()
        {
            break;
        }
    }
    Ok(())
}
