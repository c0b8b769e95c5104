//! Copying a tree aside as the draft of a fork: directories first, then files in parallel, then the
//! directories' own modes and times.

use std::collections::HashMap;
use std::io;
use std::os::unix::ffi::OsStrExt;

use super::TreePath;
use super::entry::{Job, Product};
use super::foreign;
use super::manifest::{self, Header, Line, Manifest};
use super::survey::Survey;
use crate::error::{Error, Result};
use crate::file::flags;
use crate::fork::copy::ForkRequest;
use crate::git;
use crate::globs::Globs;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::layout::{BATCH_SIZE, FORKS, STORE_XATTR};
use crate::store::record::{Method, Origin};
use crate::store::resolver::PathResolver;
use crate::store::workers::Worker;
use crate::sys::beneath;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{Errno, unless};

const EXCLUDE_HINT: &str = "make it readable, or leave it out with --exclude";

/// How to copy a tree.
#[derive(Clone, Default)]
pub struct TreeOptions {
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    /// `None` is the cheapest that works.
    pub method: Option<Method>,
    /// If `method` does not work, the cheapest that does will do.
    pub lenient: bool,
    /// The caller can mount an overlay in a user namespace of its own.
    pub private: bool,
}

impl TreeOptions {
    pub fn header(&self, repositories: Vec<TreePath>) -> Header {
        let Self { exclude, share, method, .. } = self.clone();
        Header { exclude, share, method, repositories, deleted: Vec::new() }
    }
}

/// What some of the work has produced.
#[derive(Default)]
pub struct Copied {
    pub manifest: Vec<u8>,
    pub notices: Vec<Notice>,
    reflinked: bool,
}

impl Copied {
    pub fn add(&mut self, path: &TreePath, origin: Origin, shared: bool) -> Result<()> {
        self.reflinked |= origin.method == Method::Reflink;
        manifest::encode(&mut self.manifest, &Line { path: path.clone(), origin, shared })
    }

    /// For a manifest that starts with `header`.
    pub fn under(header: &Header) -> Result<Self> {
        let mut copied = Self::default();
        manifest::encode(&mut copied.manifest, header).map(|()| copied)
    }

    pub fn method(&self) -> Method {
        if self.reflinked { Method::Reflink } else { Method::Copy }
    }

    fn absorb(&mut self, parts: Vec<Self>) {
        self.manifest.reserve(parts.iter().map(|part| part.manifest.len()).sum());
        for part in parts {
            self.manifest.extend(part.manifest);
            self.notices.extend(part.notices);
            self.reflinked |= part.reflinked;
        }
    }
}

/// Returns the root's origin, and the manifest. `method` is that for each file.
pub fn copy(
    store: &Store,
    request: &ForkRequest,
    method: Option<Method>,
) -> Result<(Origin, Copied)> {
    let (resolver, tree_options) = (store.resolver(), &request.tree_options);
    let share = Globs::new(&tree_options.share)?;
    let template = request.template.as_ref().filter(|_| !share.is_empty());
    let template = template.map(|template| Manifest::of(store, template)).transpose()?;
    let known =
        template.iter().flat_map(|it| it.lines()).filter(|line| share.covers(&line.path, false));
    let known = known.map(|line| (line.path, line.origin.pristine())).collect();
    let survey =
        Survey::of(store, [&request.source, &request.base], &tree_options.exclude, |_| true)?;

    let mut copied = Copied::under(&tree_options.header(survey.repositories.clone()))?;
    copied.notices = survey.notices;
    let source = |path: &TreePath| request.source.down(path);
    let mut job = Job { method, share, known, ..Job::new(&source, &request.draft, Product::Fork)? };
    let dirs = job.copy_entries(store, survey.entries, &mut copied)?;
    let places = [&request.source, &request.draft, &request.file];
    copied.notices.extend(detach_repositories(
        store,
        &survey.repositories,
        places,
        std::slice::from_ref(&request.draft),
    )?);
    job.apply_dirs_metadata(store, &dirs, &mut copied)?;

    let mut origin = job.finish_root(&resolver, &survey.root, &request.file)?;
    super::trusted::take_over(&resolver, request, &request.draft, &mut origin)?;
    copied.add(&TreePath::new(""), origin.clone(), false)?;
    Ok((Origin { method: copied.method(), ..origin }, copied))
}

pub(super) fn with_exclude_hint(error: Error) -> Error {
    if error.has_errno(&[Errno::ACCESS]) { error.hinting(EXCLUDE_HINT) } else { error }
}

fn depth(path: &TreePath) -> usize {
    path.as_bytes().iter().filter(|&&byte| byte == b'/').count()
}

fn by_level(dirs: &[(TreePath, Stat)]) -> impl DoubleEndedIterator<Item = &[(TreePath, Stat)]> {
    dirs.chunk_by(|one, next| depth(&one.0) == depth(&next.0))
}

impl<'a> Job<'a> {
    pub fn new(
        source: &'a (dyn Fn(&TreePath) -> Key + Sync),
        draft: &'a Key,
        product: Product,
    ) -> Result<Self> {
        let (share, known, linked) = (Globs::new(&[])?, HashMap::new(), HashMap::new());
        Ok(Self { source, draft, product, method: None, share, known, linked })
    }

    /// Returns the directories among `entries`, for
    /// [`apply_dirs_metadata`](Self::apply_dirs_metadata).
    pub fn copy_entries(
        &mut self,
        store: &Store,
        mut entries: Vec<(TreePath, Stat)>,
        copied: &mut Copied,
    ) -> Result<Vec<(TreePath, Stat)>> {
        let mut dirs: Vec<_> = entries.extract_if(.., |(_, stat)| stat.is_dir()).collect();
        dirs.sort_by_cached_key(|(path, _)| depth(path));
        let (resolver, root) = (store.resolver(), (self.source)(&TreePath::new("")));
        resolver.make_dirs(self.draft)?;
        prepare_dir(&resolver, &root, self.draft).map_err(resolver.cannot("make", self.draft))?;
        let make = |worker: &Worker, _, batch: &[(TreePath, Stat)]| {
            batch.iter().map(|(path, _)| self.make_dir(worker, path)).collect()
        };
        by_level(&dirs)
            .try_for_each(|level| store.share(BATCH_SIZE / 4, None, level, make).map(drop))?;

        self.linked = take_links(&mut entries);
        let parts = store.spread(Some(Phase::Fork), &entries, |worker, _, batch| {
            let mut part = Copied::default();
            batch
                .iter()
                .try_for_each(|(path, stat)| self.copy_entry(worker, path, stat, &mut part))?;
            Ok::<_, Error>(vec![part])
        });
        drop(entries);
        copied.absorb(parts?);
        Ok(dirs)
    }

    /// Whether a directory folds case is settled while it is empty.
    fn make_dir(&self, resolver: &PathResolver, path: &TreePath) -> Result<()> {
        let (source, key) = ((self.source)(path), self.draft.down(path));
        let made =
            resolver.at(&key, Dir::make_dir).and_then(|()| prepare_dir(resolver, &source, &key));
        made.map_err(resolver.cannot("make", &key))
    }

    /// Deepest first, since a directory's mode may close the way to those under it.
    pub fn apply_dirs_metadata(
        &self,
        store: &Store,
        dirs: &[(TreePath, Stat)],
        copied: &mut Copied,
    ) -> Result<()> {
        for level in by_level(dirs).rev() {
            copied.absorb(store.spread(None, level, |worker, _, batch| {
                let mut part = Copied::default();
                for (path, stat) in batch {
                    // Making a repository the fork's own takes some of its directories away.
                    if worker.stat_dir(&self.draft.down(path))?.is_some() {
                        let origin = self.finish_dir(worker, path, stat, false)?;
                        if let Some(lost) = origin.ancestor.state.meta.lost_flags(&origin.meta) {
                            let source = worker.path(&(self.source)(path));
                            let predicate = format!("has {lost}, which its fork can't have");
                            part.notices.push(Notice::about(
                                NoticeKind::Metadata,
                                source,
                                predicate,
                            ));
                        }
                        part.add(path, origin, false)?;
                    }
                }
                Ok::<_, Error>(vec![part])
            })?);
        }
        Ok(())
    }

    /// `home` is where the draft will be published.
    pub fn finish_root(&self, resolver: &PathResolver, root: &Stat, home: &Key) -> Result<Origin> {
        let root = Stat { mode: root.mode | 0o700, ..*root };
        self.finish_dir(resolver, &TreePath::new(""), &root, !home.is_in_store())
    }

    fn finish_dir(
        &self,
        resolver: &PathResolver,
        path: &TreePath,
        stat: &Stat,
        names_store: bool,
    ) -> Result<Origin> {
        let (source, draft) = ((self.source)(path), self.draft.down(path));
        let ancestor = match resolver.stat_dir(&source)? {
            Some(_) => resolver.look_node(&source, stat)?,
            None => resolver.look_node(&draft, stat)?,
        };
        let applied = resolver.open_dir(&draft).and_then(|dir| {
            let mut wanted = ancestor.state.meta.clone();
            wanted.xattrs.remove(STORE_XATTR);
            if self.product == Product::Filling {
                wanted.drop_overlay_marks();
            }
            if names_store {
                wanted
                    .xattrs
                    .insert(STORE_XATTR.into(), resolver.layout.dir.as_os_str().as_bytes().into());
            }
            let meta = wanted.apply(&dir)?;
            dir.set_mtime(stat.mtime, Some(stat.atime))?;
            Origin::made(Method::Copy, ancestor, meta, &dir)
        });
        applied.map_err(resolver.cannot("fork", &source))
    }
}

/// A source that has gone, or can't be read, has no flags to give.
fn prepare_dir(resolver: &PathResolver, source: &Key, empty: &Key) -> io::Result<()> {
    match unless(&[Errno::NOENT, Errno::NOTDIR, Errno::ACCESS], resolver.open_dir(source))? {
        Some(source) => flags::prepare_copy(&source, &resolver.open_dir(empty)?),
        None => Ok(()),
    }
}

/// Takes all but the first link to each inode out of `entries`, and returns them by that first.
fn take_links(entries: &mut Vec<(TreePath, Stat)>) -> HashMap<TreePath, Vec<TreePath>> {
    let (mut first, mut linked) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
    entries.retain(|(path, stat)| {
        if !stat.is_file() || stat.links == 1 {
            return true;
        }
        let leader = first.entry((stat.device, stat.ino)).or_insert_with(|| path.clone());
        if leader != path {
            linked.entry(leader.clone()).or_default().push(path.clone());
        }
        leader == path
    });
    linked
}

/// Makes the repositories in `draft`, a copy of `source` that will be at `home`, its own. `copies`
/// have its other files, the top layer first; with none, the indexes stay as they are.
pub fn detach_repositories(
    store: &Store,
    repositories: &[TreePath],
    [source, draft, home]: [&Key; 3],
    copies: &[Key],
) -> Result<Vec<Notice>> {
    let (path, mut notices) = (|key: &Key| store.layout.path(key), Vec::new());
    for repository in repositories {
        foreign::refuse_links(&store.resolver(), repository, [source, draft])?;
    }
    for repository in repositories {
        let within = |root: &Key| path(&root.down(repository));
        let [base, copy, home] = [source, draft, home].map(within);
        let copies: Vec<_> = copies.iter().map(within).collect();
        for message in git::detach(&base, &copy, &home, [&path(source), &path(draft)], &copies)? {
            notices.push(Notice { kind: NoticeKind::Git, path: base.clone(), message });
        }
        foreign::keep_owner(&store.resolver(), repository, [source, draft])?;
    }
    Ok(notices)
}

/// In a fork with no repository of its own, git would climb out of the store and act on the base's. An
/// empty, bare repository above the forks ends its search.
pub fn fence_off_git(resolver: &PathResolver) -> Result<()> {
    let fence = Key::new(FORKS).join(".git");
    if resolver.exists(&fence.join("HEAD"))?
        || !resolver.layout.root.ancestors().any(|dir| dir.join(".git").exists())
    {
        return Ok(());
    }
    ["objects", "refs"].into_iter().try_for_each(|dir| resolver.make_dirs(&fence.join(dir)))?;
    // Without a format version, git does not heed `bare`.
    let config = "[core]\n\trepositoryformatversion = 0\n\tbare = true\n";
    [("config", config), ("HEAD", "ref: refs/heads/none\n")].into_iter().try_for_each(
        |(name, text)| {
            let write = |dir: &_, name: &_| beneath::write(dir, name, text.as_bytes());
            resolver.at(&fence.join(name), write).map_err(resolver.cannot("write", &fence))
        },
    )
}
