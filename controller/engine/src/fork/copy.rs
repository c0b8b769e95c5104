//! Copying files aside as drafts of forks, with their ancestors.

use std::io;
use std::path::Path;

use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::file::content::{self, Digest};
use crate::file::meta::Meta;
use crate::file::state::{Seen, Stamp, State};
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::create::refuse_filesystem;
use crate::store::crew::{Open, Worker};
use crate::store::key::Key;
use crate::store::layout::Token;
use crate::store::pack::PackWriter;
use crate::store::record::{ForkRecord, Method, Origin};
use crate::sys::dir::Access;
use crate::sys::fd::Fd;
use crate::sys::identity::Identity;
use crate::sys::stat::Stat;

/// How often a file that keeps changing is copied.
const ATTEMPTS: usize = 3;

/// A fork that is yet to be copied.
pub struct Order {
    pub base: Key,
    pub parent: Option<String>,
    /// The base, or the parent's file.
    pub source: Key,
    pub draft: Key,
    /// Where the draft will be published.
    pub file: Key,
}

pub struct Drafts {
    pub records: Vec<ForkRecord>,
    pub notices: Vec<Notice>,
}

/// Fills the drafts, whose directories exist, and the token's draft pack, which is open as `pack`.
pub fn copy(
    store: &Store,
    token: Token,
    pack: &Fd,
    name: &str,
    orders: &[Order],
) -> Result<Drafts> {
    let (writer, pack_key, mount) = (PackWriter::default(), token.draft_pack(), store.mount.mount);
    let copied = store.spread(Some(Phase::Fork), orders, |worker, _, wave| {
        let pack = worker.at(&pack_key, |dir, name| dir.open_file(name, Access::ReadWrite));
        let pack = pack.map_err(worker.cannot("open", &pack_key))?;
        let copy_one = |order: &Order| {
            let source = open_source(worker, &order.source, mount)?;
            let (origin, notice) = copy_file(worker, order, source, &writer, &pack)?;
            let Order { base, file, parent, .. } = order;
            let (name, base, file, parent) =
                (name.to_owned(), base.clone(), file.clone(), parent.clone());
            Ok((ForkRecord { name, base, file, parent, pack: token, origin }, notice))
        };
        wave.iter().map(copy_one).collect::<Result<Vec<_>>>()
    })?;
    let (records, notices): (Vec<_>, Vec<_>) = copied.into_iter().unzip();
    writer.finish(pack, &records).map_err(store.site().cannot("write", &pack_key))?;
    Ok(Drafts { records, notices: notices.into_iter().flatten().collect() })
}

fn open_source(worker: &Worker, key: &Key, mount: u64) -> Result<Open> {
    let Some(open) = worker.open(key)? else {
        return Err(not_forkable(&worker.path(key), worker.stat(key)?));
    };
    if open.stat.mount != mount {
        refuse_filesystem(&worker.path(key))?;
    }
    Ok(open)
}

/// The error for a path at which there is no regular file.
pub fn not_forkable(path: &Path, found: Option<Stat>) -> Error {
    match found {
        None => Error::NotFound(Problem::about(path, "does not exist").with_hint("check the path")),
        Some(stat) => {
            let problem =
                Problem::about(path, format!("is {}, not a regular file", stat.kind_name()));
            Error::Unsupported(problem.with_hint("name the regular files that you want to fork"))
        }
    }
}

fn copy_file(
    worker: &Worker,
    order: &Order,
    mut source: Open,
    writer: &PackWriter,
    pack: &Fd,
) -> Result<(Origin, Option<Notice>)> {
    let failed = worker.cannot("fork", &order.source);
    Step::ForkCopy.pass().map_err(&failed)?;
    let draft = worker.create(&order.draft)?;
    let (method, ancestor, stable) = copy_until_stable(&mut source, &draft).map_err(&failed)?;
    let origin = (|| {
        // The ancestor comes from the draft, which nobody writes to, so that the two are equal.
        let offset =
            Some(writer.add(pack, &draft, &Stat { size: ancestor.state.size, ..source.stat })?);
        let meta = ancestor.state.meta.apply(&draft)?;
        draft.set_mtime(source.stat.mtime, Some(source.stat.atime))?;
        let stat = draft.stat()?;
        let identity = Identity::of(&draft, &stat)?;
        Ok(Origin { method, ancestor, offset, stamp: Stamp::of(&stat), meta, identity })
    })();
    let origin = origin.map_err(&failed)?;
    let notice = |kind, predicate: &str| Notice::about(kind, worker.path(&order.source), predicate);
    let notice = match origin.ancestor.state.meta.losses(&origin.meta) {
        _ if !stable => {
            Some(notice(NoticeKind::Unstable, "kept changing; the fork is its last copy"))
        }
        Some(lost) => {
            Some(notice(NoticeKind::Metadata, &format!("has {lost}, which its fork can't have")))
        }
        None => None,
    };
    Ok((origin, notice))
}

/// Leaves in `source.stat` what the last copy started from.
fn copy_until_stable(source: &mut Open, draft: &Fd) -> io::Result<(Method, Seen, bool)> {
    let mut attempt = 1;
    loop {
        let Open { file, stat } = &*source;
        let shared = content::duplicate(file, stat, draft, true)?;
        let digest = Digest::of_range(draft, 0..stat.size)?;
        let state = State { size: stat.size, digest, meta: Meta::of(file, stat)? };
        let (stamp, now) = (Stamp::of(stat), file.stat()?);
        let stable = stamp.vouches_for(&now)
            || stamp.matches(&now) && Digest::of_range(file, 0..stat.size)? == digest;
        if stable || attempt == ATTEMPTS {
            let method = if shared { Method::Reflink } else { Method::Copy };
            // A reflink of an empty file takes whatever has been written to it since.
            if !stable {
                draft.set_len(stat.size)?;
            }
            let stamp = if stable { stamp } else { Stamp::default() };
            return Ok((method, Seen { stamp, state }, stable));
        }
        draft.set_len(0)?;
        source.stat = now;
        attempt += 1;
    }
}
