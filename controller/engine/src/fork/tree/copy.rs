//! Copying a tree aside as the draft of a fork: directories first, then files in parallel, then the
//! directories' own modes and times.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;

use super::entry::Job;
use super::globs::Globs;
use super::manifest::{self, Header, Line, Manifest};
use super::walk::walk;
use super::{Relative, is_git_dir};
use crate::error::{Error, Result};
use crate::file::content::Digest;
use crate::fork::copy::Order;
use crate::git;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::layout::{FORKS, STORE_XATTR, WAVE};
use crate::store::record::{Method, Origin};
use crate::store::site::Site;
use crate::sys::Errno;
use crate::sys::dir::Dir;
use crate::sys::stat::{self, Stat};

const EXCLUDE_HINT: &str = "make it readable, or leave it out with --exclude";

/// How to copy a tree.
#[derive(Clone, Default)]
pub struct Recipe {
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    /// `None` takes reflinks where they work.
    pub method: Option<Method>,
}

/// What some of the work has produced.
#[derive(Default)]
pub struct Copied {
    pub manifest: Vec<u8>,
    pub notices: Vec<Notice>,
    reflinked: bool,
}

impl Copied {
    pub(super) fn add(&mut self, path: &Relative, origin: Origin, shared: bool) -> Result<()> {
        self.reflinked |= origin.method == Method::Reflink;
        manifest::encode(&mut self.manifest, &Line { path: path.clone(), origin, shared })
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

/// Returns the root's origin, still without its place in the pack, and the manifest.
pub fn copy(
    store: &Store,
    order: &Order,
    recipe: &Recipe,
    template: Option<&Manifest>,
) -> Result<(Origin, Copied)> {
    let (site, exclude, share) =
        (store.site(), Globs::new(&recipe.exclude)?, Globs::new(&recipe.share)?);
    let root = site
        .stat_dir(&order.source)?
        .ok_or_else(|| site.cannot("fork", &order.source)(Errno::NOENT.into()))?;
    let other_forks: HashSet<_> =
        store.db.read(|tables| tables.forks_outside())?.into_iter().collect();
    let wanted = |path: &Relative| {
        !exclude.matches(path)
            && (other_forks.is_empty() || !other_forks.contains(&order.source.down(path)))
    };
    let mut entries = walk(store, &order.source, wanted, |_| true).map_err(with_exclude_hint)?;

    let repositories =
        entries.iter().filter(|(path, _)| is_git_dir(path)).map(|(path, _)| path.parent());
    let header = Header {
        exclude: recipe.exclude.clone(),
        share: recipe.share.clone(),
        repositories: repositories.collect(),
    };
    let mut copied = Copied::default();
    manifest::encode(&mut copied.manifest, &header)?;

    let dirs: Vec<_> = entries.extract_if(.., |(_, stat)| stat.is_dir()).collect();
    site.make_dirs(&order.draft)?;
    make_dirs(store, &order.draft, &dirs)?;
    let known = template.iter().flat_map(|it| it.lines()).filter(|line| share.covers(&line.path));
    let known = known.map(|line| (line.path, line.origin.pristine())).collect();
    let job = Job { order, method: recipe.method, share, known, linked: take_links(&mut entries) };
    let parts = store.spread(Some(Phase::Fork), &entries, |worker, _, wave| {
        let mut part = Copied::default();
        wave.iter().try_for_each(|(path, stat)| job.copy_entry(worker, path, stat, &mut part))?;
        Ok::<_, Error>(vec![part])
    });
    drop(entries);
    copied.absorb(parts?);

    detach_repositories(store, order, &header, &mut copied)?;
    if !header.repositories.contains(&Relative::new("")) {
        fence_off_git(&site)?;
    }
    for (path, stat) in dirs.iter().rev() {
        if stat.mount != root.mount {
            let predicate = "is a mount point; the fork has an empty directory there";
            copied.notices.push(Notice::about(
                NoticeKind::Skipped,
                site.path(&order.source.down(path)),
                predicate,
            ));
        }
    }
    dress_dirs(store, order, dirs, &mut copied)?;
    let mut origin =
        finish_dir(&site, order, &Relative::new(""), &Stat { mode: root.mode | 0o700, ..root })?;
    copied.add(&Relative::new(""), origin.clone(), false)?;
    origin.method = if copied.reflinked { Method::Reflink } else { Method::Copy };
    origin.ancestor.state.size = copied.manifest.len() as u64;
    origin.ancestor.state.digest = Digest::of_bytes(&copied.manifest);
    stat::next_tick();
    Ok((origin, copied))
}

pub(super) fn with_exclude_hint(error: Error) -> Error {
    if error.has_errno(&[Errno::ACCESS]) { error.hinting(EXCLUDE_HINT) } else { error }
}

fn depth(path: &Relative) -> usize {
    path.as_bytes().iter().filter(|&&byte| byte == b'/').count()
}

fn make_dirs(store: &Store, draft: &Key, dirs: &[(Relative, Stat)]) -> Result<()> {
    dirs.chunk_by(|one, next| depth(&one.0) == depth(&next.0)).try_for_each(|level| {
        let make = |worker: &Worker, _, wave: &[(Relative, Stat)]| {
            let keys = wave.iter().map(|(path, _)| draft.down(path));
            keys.map(|key| worker.at(&key, Dir::make_dir).map_err(worker.cannot("make", &key)))
                .collect()
        };
        store.share(WAVE / 4, None, level, make).map(drop)
    })
}

/// Deepest first, since a directory's mode may close the way to those under it.
fn dress_dirs(
    store: &Store,
    order: &Order,
    dirs: Vec<(Relative, Stat)>,
    copied: &mut Copied,
) -> Result<()> {
    for level in dirs.chunk_by(|one, next| depth(&one.0) == depth(&next.0)).rev() {
        copied.absorb(store.spread(None, level, |worker, _, wave| {
            let mut part = Copied::default();
            for (path, stat) in wave {
                // Making a repository the fork's own takes some of its directories away.
                if worker.stat_dir(&order.draft.down(path))?.is_some() {
                    part.add(path, finish_dir(worker, order, path, stat)?, false)?;
                }
            }
            Ok::<_, Error>(vec![part])
        })?);
    }
    Ok(())
}

fn finish_dir(site: &Site, order: &Order, path: &Relative, stat: &Stat) -> Result<Origin> {
    let (source, draft) = (order.source.down(path), order.draft.down(path));
    let ancestor = match site.stat_dir(&source)? {
        Some(_) => site.look_node(&source, stat)?,
        None => site.look_node(&draft, stat)?,
    };
    let dressed = site.open_dir(&draft).and_then(|dir| {
        let mut wanted = ancestor.state.meta.clone();
        wanted.xattrs.remove(STORE_XATTR);
        if path.as_bytes().is_empty() && !order.file.is_in_store() {
            wanted.xattrs.insert(STORE_XATTR.into(), site.layout.dir.as_os_str().as_bytes().into());
        }
        let meta = wanted.apply(&dir)?;
        dir.set_mtime(stat.mtime, Some(stat.atime))?;
        Origin::made(Method::Copy, ancestor, meta, &dir)
    });
    dressed.map_err(site.cannot("fork", &source))
}

/// Takes all but the first link to each inode out of `entries`, and returns them by that first.
fn take_links(entries: &mut Vec<(Relative, Stat)>) -> HashMap<Relative, Vec<Relative>> {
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

fn detach_repositories(
    store: &Store,
    order: &Order,
    header: &Header,
    copied: &mut Copied,
) -> Result<()> {
    let path = |key: &Key| store.layout.path(key);
    for repository in &header.repositories {
        let [base, copy, home] =
            [&order.source, &order.draft, &order.file].map(|root| path(&root.down(repository)));
        for message in git::detach(&base, &copy, &home, &path(&order.source), &path(&order.draft))?
        {
            copied.notices.push(Notice { kind: NoticeKind::Git, path: base.clone(), message });
        }
    }
    Ok(())
}

/// In a fork with no repository of its own, git would climb out of the store and act on the base's. An
/// empty, bare repository above the forks ends its search.
fn fence_off_git(site: &Site) -> Result<()> {
    let fence = Key::new(FORKS).join(".git");
    if site.exists(&fence.join("HEAD"))?
        || !site.layout.root.ancestors().any(|dir| dir.join(".git").exists())
    {
        return Ok(());
    }
    ["objects", "refs"].into_iter().try_for_each(|dir| site.make_dirs(&fence.join(dir)))?;
    // Without a format version, git does not heed `bare`.
    let config = "[core]\n\trepositoryformatversion = 0\n\tbare = true\n";
    [("config", config), ("HEAD", "ref: refs/heads/none\n")].into_iter().try_for_each(
        |(name, text)| {
            std::fs::write(site.path(&fence.join(name)), text).map_err(site.cannot("write", &fence))
        },
    )
}
