//! Copying files aside as drafts of forks, with their ancestors.

mod base;

use std::io;
use std::path::Path;

use super::lazy::listing::View;
use super::method::{self, Draft};
use super::tree::copy::TreeOptions;
use crate::database::{self, Logs};
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::file::content::{self, Digest};
use crate::file::flags;
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::normalize::invisible_flaw;
use crate::store::pack::PackWriter;
use crate::store::record::{ForkRecord, Method, Origin};
use crate::store::workers::{Open, Worker};
use crate::sys::dir::Access;
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;

/// How often a file that keeps changing is copied.
const ATTEMPTS: usize = 3;

/// A fork that is yet to be copied.
pub struct ForkRequest {
    pub base: Key,
    pub parent: Option<String>,
    /// The base, or the parent's file.
    pub source: Key,
    pub draft: Key,
    /// Where the draft will be published.
    pub file: Key,
    pub tree_options: TreeOptions,
    pub is_tree: bool,
    /// The parent, if it is a template.
    pub template: Option<Box<ForkRecord>>,
}

pub struct Drafts {
    pub records: Vec<ForkRecord>,
    pub notices: Vec<Notice>,
}

/// Fills the drafts, whose directories exist, and the operation id's draft pack, which is open as
/// `pack`.
pub fn copy(
    store: &Store,
    operation_id: OperationId,
    pack: &Fd,
    name: &str,
    requests: &[ForkRequest],
) -> Result<Drafts> {
    let (writer, key) = (PackWriter::default(), operation_id.draft_pack());
    let record = |ForkRequest { base, file, parent, .. }: &ForkRequest, origin| {
        let (name, base, file, parent) =
            (name.to_owned(), base.clone(), file.clone(), parent.clone());
        ForkRecord {
            name,
            base,
            file,
            parent,
            pack: operation_id,
            origin,
            template: false,
            why: None,
            backing: None,
        }
    };
    let (resolver, mut records, mut notices) = (store.resolver(), Vec::new(), Vec::new());
    if requests.iter().any(|request| request.is_tree) {
        for (index, request) in requests.iter().enumerate() {
            if let Some(stat) = resolver.stat_dir(&request.source)? {
                resolver.check_base(&request.source, &stat, &store.mount)?;
                base::refuse_other_spelling(store, &request.source)?;
            }
            let Draft { mut origin, copied, why, backing } =
                View::while_mounted(store, &request.source, || {
                    method::draft(store, operation_id, request, &operation_id.overlay(index))
                })?;
            let offset =
                writer.add_bytes(pack, &copied.manifest).map_err(resolver.cannot("write", &key))?;
            origin.record_manifest(&copied.manifest, offset);
            records.push(ForkRecord { why: Some(why), backing, ..record(request, origin) });
            notices.extend(copied.notices);
        }
    } else {
        let (origins, all) = copy_files(store, &key, &writer, requests)?;
        records
            .extend(requests.iter().zip(origins).map(|(request, origin)| record(request, origin)));
        notices = all;
    }
    writer.finish(pack, &records).map_err(resolver.cannot("write", &key))?;
    Ok(Drafts { records, notices })
}

fn copy_files(
    store: &Store,
    key: &Key,
    writer: &PackWriter,
    requests: &[ForkRequest],
) -> Result<(Vec<Origin>, Vec<Notice>)> {
    let own = store.mount;
    let copied = store.spread(Some(Phase::Fork), requests, |worker, _, batch| {
        let pack = worker.at(key, |dir, name| dir.open_file(name, Access::ReadWrite));
        let pack = pack.map_err(worker.cannot("open", key))?;
        let copy_one = |ForkRequest { source, draft, tree_options, .. }: &ForkRequest| {
            let open = open_source(worker, source, &own)?;
            let keep = |draft: &Fd, stat: &Stat| writer.add(&pack, draft, stat).map(Some);
            match database::has_magic(&open).map_err(worker.cannot("read", source))? {
                true => twin_of_database(worker, source, draft, tree_options.method, keep),
                false => twin(worker, source, open, draft, tree_options.method, keep),
            }
        };
        batch.iter().map(copy_one).collect::<Result<Vec<_>>>()
    })?;
    let mut notices = Vec::new();
    let origins = copied.into_iter().map(|(origin, notice)| {
        notices.extend(notice);
        origin
    });
    Ok((origins.collect(), notices))
}

/// The fork of a database is one file, which has the content of its logs too.
fn twin_of_database(
    worker: &Worker,
    key: &Key,
    draft: &Key,
    wanted: Option<Method>,
    keep: impl Fn(&Fd, &Stat) -> io::Result<Option<u64>>,
) -> Result<(Origin, Option<Notice>)> {
    let attempt = || {
        let source = worker.open_present(key)?;
        let logs = Logs::beside(worker, key, &source)?;
        twin_with_logs(worker, key, source, logs, draft, wanted, &keep)
    };
    database::copy_consistently(worker, key, draft, attempt)?.or_refuse(worker, key)
}

fn open_source(worker: &Worker, key: &Key, store: &Stat) -> Result<Open> {
    let Some(open) = worker.open(key)? else {
        return Err(not_forkable(&worker.path(key), worker.stat(key)?));
    };
    worker.check_base(key, &open.stat, store).map(|()| open)
}

/// The error for a path at which there is no regular file.
pub fn not_forkable(path: &Path, found: Option<Stat>) -> Error {
    match found {
        None => {
            let hint = invisible_flaw(path).unwrap_or("check the path");
            Error::NotFound(Problem::about(path, "does not exist").with_hint(hint))
        }
        Some(stat) if stat.is_file() || stat.is_dir() => {
            let problem = Problem::about(
                path,
                format!("is {}, and one call forks either files or directories", stat.kind_name()),
            );
            Error::Unsupported(problem.with_hint("fork it in a call of its own"))
        }
        Some(stat) => {
            let problem = Problem::about(
                path,
                format!("is {}, not a regular file or a directory", stat.kind_name()),
            );
            Error::Unsupported(
                problem.with_hint("name the files or directories that you want to fork"),
            )
        }
    }
}

/// Makes `draft` a twin of `key`, which is open as `source`. `keep` may save its content as the
/// ancestor: it comes from the draft, which nobody writes to, so that the two are equal.
pub fn twin(
    worker: &Worker,
    key: &Key,
    source: Open,
    draft: &Key,
    wanted: Option<Method>,
    keep: impl FnOnce(&Fd, &Stat) -> io::Result<Option<u64>>,
) -> Result<(Origin, Option<Notice>)> {
    twin_with_logs(worker, key, source, None, draft, wanted, keep)
}

/// The same, with `logs` applied to the draft if `source` is a database that has any.
pub fn twin_with_logs(
    worker: &Worker,
    key: &Key,
    mut source: Open,
    logs: Option<Logs>,
    draft: &Key,
    wanted: Option<Method>,
    keep: impl FnOnce(&Fd, &Stat) -> io::Result<Option<u64>>,
) -> Result<(Origin, Option<Notice>)> {
    let failed = worker.cannot("fork", key);
    Step::ForkCopy.pass().map_err(&failed)?;
    let draft = worker.create(draft)?;
    flags::prepare_copy(&source.file, &draft).map_err(&failed)?;
    let (method, mut ancestor, stable) =
        copy_until_stable(&mut source, &draft, wanted != Some(Method::Copy)).map_err(&failed)?;
    if wanted == Some(Method::Reflink) && method != Method::Reflink {
        let problem = Problem::about(&worker.path(key), "can't be reflinked into its store");
        return Err(Error::Unsupported(
            problem.with_hint("use --method auto, or keep the project on XFS or btrfs"),
        ));
    }
    if let Some(logs) = logs {
        let digest = logs.apply(&draft).and_then(|()| Digest::of_range(&draft, 0..logs.size()));
        (ancestor.state.size, ancestor.state.digest) = (logs.size(), digest.map_err(&failed)?);
        // The stamp of the database's file does not vouch for its logs.
        ancestor.stamp = StatSignature::default();
    }
    let origin =
        keep(&draft, &Stat { size: ancestor.state.size, ..source.stat }).and_then(|offset| {
            let meta = ancestor.state.meta.apply(&draft)?;
            draft.set_mtime(source.stat.mtime, Some(source.stat.atime))?;
            Ok(Origin { offset, ..Origin::made(method, ancestor, meta, &draft)? })
        });
    let origin = origin.map_err(&failed)?;
    let notice = |kind, predicate: &str| Notice::about(kind, worker.path(key), predicate);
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
fn copy_until_stable(
    source: &mut Open,
    draft: &Fd,
    try_reflink: bool,
) -> io::Result<(Method, ObservedFile, bool)> {
    let mut attempt = 1;
    loop {
        let Open { file, stat } = &*source;
        let (shared, mut digest) = content::duplicate_hashed(file, stat, draft, try_reflink)?;
        let (meta, stamp, now) = (Meta::of(file, stat)?, StatSignature::of(stat), file.stat()?);
        if shared && !stamp.proves_unchanged(&now) {
            digest = Digest::of_range(draft, 0..stat.size)?;
        }
        let state = State { kind: Kind::File, size: stat.size, digest, meta };

        let stable = stamp.proves_unchanged(&now)
            || stamp.matches(&now) && Digest::of_range(file, 0..stat.size)? == digest;
        if stable || attempt == ATTEMPTS {
            let method = if shared { Method::Reflink } else { Method::Copy };
            // A reflink of an empty file takes whatever has been written to it since.
            if !stable {
                draft.set_len(stat.size)?;
            }
            let stamp = if stable { stamp } else { StatSignature::default() };
            return Ok((method, ObservedFile { stamp, state }, stable));
        }
        draft.set_len(0)?;
        source.stat = now;
        attempt += 1;
    }
}
