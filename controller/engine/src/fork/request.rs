//! From what a caller asks for to a request for each fork: where it goes, and how it is made.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::copy::{self, ForkRequest};
use super::create::ForkOptions;
use super::tree::copy::TreeOptions;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::layout::{Layout, OperationId};
use crate::store::normalize::{PathNormalizer, common_dir};
use crate::store::record::{ForkRecord, Method};
use crate::store::resolver::PathResolver;
use crate::sys::btrfs;

const PATH_MAX: usize = libc::PATH_MAX as usize;

/// What a fork starts from.
pub struct Source {
    pub base: Key,
    pub parent: Option<Box<ForkRecord>>,
}

pub fn is_in_a_tree(tables: &Tables, key: &Key) -> Sql<bool> {
    Ok(key
        .ancestors()
        .map(|above| tables.fork_at(&above))
        .collect::<Sql<Vec<_>>>()?
        .iter()
        .any(Option::is_some))
}

/// Tells files from trees, and checks that the options suit them.
pub fn shape(store: &Store, requests: &mut [ForkRequest], options: &ForkOptions) -> Result<()> {
    let ForkOptions { at, exclude, share, method, private, .. } = options;
    let resolver = store.resolver();
    // The others are looked at when they are opened, and refused then if they are not files.
    let is_tree = resolver.stat_dir(&requests[0].source)?.is_some();
    let mut refusal = None;
    for request in requests.iter_mut() {
        (request.is_tree, request.tree_options) = (
            is_tree,
            TreeOptions {
                exclude: exclude.clone(),
                share: share.clone(),
                method: *method,
                lenient: false,
                private: *private,
            },
        );
        if is_tree && resolver.stat_dir(&request.source)?.is_none() {
            return Err(copy::not_forkable(
                &resolver.path(&request.source),
                resolver.stat(&request.source)?,
            ));
        }
        let base = store.layout.path(&request.base);
        exclude.iter().chain(share).try_for_each(|glob| refuse_absolute(glob, &base))?;
        if !share.is_empty() && request.template.is_none() {
            refusal = Some((
                "--share works only from a template",
                "promote a fork with `forkfs template promote`, and name it with --from",
            ));
        }
    }
    let nested = |request: &ForkRequest| {
        requests.iter().any(|other| {
            request.base.beneath(other.base.as_bytes()).is_some() && other.base != request.base
        })
    };
    if !is_tree && (at.is_some() || !exclude.is_empty()) {
        refusal = Some(("--at and --exclude are for directories", "leave them out to fork files"));
    } else if !is_tree && matches!(method, Some(Method::Snapshot | Method::Lazy)) {
        refusal = Some((
            "--method snapshot and --method lazy are for directories",
            "fork files with --method auto",
        ));
    } else if is_tree && (at.is_some() && requests.len() > 1 || requests.iter().any(nested)) {
        refusal =
            Some(("these directories can't be forked in one call", "fork them one at a time"));
    }
    match (refusal, at) {
        (Some((message, hint)), _) => Err(Error::Usage(Problem::new(message).with_hint(hint))),
        (None, Some(at)) => place_at(store, &mut requests[0], at),
        (None, None) => Ok(()),
    }
}

/// A leading slash anchors a glob at the tree's root, so the absolute path of something in the tree
/// would match nothing. Unless `/app`, say, has an `app` of its own.
fn refuse_absolute(glob: &str, tree: &Path) -> Result<()> {
    let repeats = || tree.strip_prefix("/").is_ok_and(|again| tree.join(again).exists());
    match Path::new(glob).strip_prefix(tree) {
        Ok(rest) if !repeats() => {
            let problem = Problem::new(format!("`{glob}` is an absolute path, and not a glob"));
            let hint = format!("start it at the root of the tree: /{}", rest.display());
            Err(Error::Usage(problem.with_hint(hint)))
        }
        _ => Ok(()),
    }
}

fn place_at(store: &Store, request: &mut ForkRequest, at: &Path) -> Result<()> {
    let (resolver, path) = (store.resolver(), PathNormalizer::default().followed(at)?);
    let key = store.layout.key(&path);
    let refuse = |kind: fn(Problem) -> Error, predicate, hint| {
        Err(kind(Problem::about(&path, predicate).with_hint(hint)))
    };
    let taken = store.db.read(|tables| is_in_a_tree(tables, &key))?
        || key == request.base
        || key.as_bytes().is_empty()
        || key.is_in_store();
    if taken
        || resolver.stat(&key)?.is_some_and(|stat| !stat.is_dir())
        || !resolver.list(&key)?.is_empty()
    {
        return refuse(
            Error::Exists,
            "can't take a fork: it is not an empty directory, or is forkfs's own",
            "name a new or empty directory that is neither the base nor in a fork or the store",
        );
    }
    match resolver.stat_dir(&key.parent())? {
        None => {
            return refuse(
                Error::NotFound,
                "is in a directory that does not exist",
                "make that first",
            );
        }
        // Of all directories, only a subvolume can be moved out of another.
        Some(dir)
            if !dir.same_mount(&store.mount)
                && dir.mount == store.mount.mount
                && is_snapshot(&resolver, request)? =>
        {
            (request.file, request.tree_options.method) = (key, Some(Method::Snapshot));
        }
        Some(dir) if !dir.same_mount(&store.mount) => {
            return refuse(
                Error::Unsupported,
                "is on another mount or subvolume than the store",
                "choose a place on the same mount",
            );
        }
        Some(_) => request.file = key,
    }
    Ok(())
}

fn is_snapshot(
    resolver: &PathResolver,
    ForkRequest { source, tree_options, .. }: &ForkRequest,
) -> Result<bool> {
    let is_subvolume = |stat| btrfs::is_subvolume(&resolver.path(source), &stat);
    Ok(matches!(tree_options.method, None | Some(Method::Snapshot))
        && resolver.stat_dir(source)?.is_some_and(is_subvolume))
}

/// Forks keep their file names and lie to one another as their bases do, so that editors know their
/// types and relative includes work.
pub fn place(
    layout: &Layout,
    operation_id: OperationId,
    name: &str,
    sources: Vec<Source>,
) -> Result<Vec<ForkRequest>> {
    let paths: Vec<PathBuf> = sources.iter().map(|source| layout.path(&source.base)).collect();
    let common =
        common_dir(paths.iter().filter_map(|path| path.parent())).unwrap_or(Path::new("/"));
    let (drafts, files) = (operation_id.draft_forks(), operation_id.forks_dir(name));
    let room = PATH_MAX.saturating_sub(layout.path(&files).as_os_str().len() + 1);
    let request = |(Source { base, parent }, path): (Source, &PathBuf)| {
        let relative = path.strip_prefix(common).unwrap_or(path).as_os_str().as_bytes();
        if relative.len() >= room {
            let problem = Problem::about(path, "would have a fork whose path is too long to open");
            return Err(Error::Unsupported(problem.with_hint("fork it in a call of its own")));
        }
        let template = parent.clone().filter(|parent| parent.template);
        let (parent, source) = parent.map_or((None, base.clone()), |it| (Some(it.name), it.file));
        Ok(ForkRequest {
            base,
            parent,
            source,
            draft: drafts.join(relative),
            file: files.join(relative),
            tree_options: TreeOptions::default(),
            is_tree: false,
            template,
        })
    };
    let mut requests = Vec::with_capacity(paths.len());
    for source in sources.into_iter().zip(&paths) {
        requests.push(request(source)?);
    }
    Ok(requests)
}
