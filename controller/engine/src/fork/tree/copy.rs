//! Copying a tree aside as the draft of a fork: directories first, then files in parallel, then the
//! directories' own modes and times.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;

use super::globs::Globs;
use super::manifest::{self, Header, Line, Manifest};
use super::walk::walk;
use super::{Relative, is_git_dir, sqlite};
use crate::error::{Error, Result};
use crate::fault::Step;
use crate::file::content::Digest;
use crate::file::meta::Meta;
use crate::file::state::{Kind, Seen, Stamp, State};
use crate::fork::copy::{Order, twin};
use crate::git;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::crew::{Open, Worker};
use crate::store::key::Key;
use crate::store::layout::{FORKS, STORE_XATTR, WAVE};
use crate::store::record::{Method, Origin};
use crate::store::site::Site;
use crate::sys::Errno;
use crate::sys::dir::{Access, Dir};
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
    fn add(&mut self, path: &Relative, origin: Origin, shared: bool) -> Result<()> {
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

struct Job<'a> {
    order: &'a Order,
    method: Option<Method>,
    share: Globs,
    /// What the template's shared files held when it was made.
    known: HashMap<Relative, Seen>,
    /// Paths with several links to one inode. Each is linked to the first, which is copied.
    linked: HashMap<Relative, Vec<Relative>>,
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
    origin.method = if copied.reflinked { Method::Reflink } else { Method::Copy };
    origin.ancestor.state.size = copied.manifest.len() as u64;
    origin.ancestor.state.digest = Digest::of_bytes(&copied.manifest);
    stat::next_tick();
    Ok((origin, copied))
}

fn with_exclude_hint(error: Error) -> Error {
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
    [("config", "[core]\n\tbare = true\n"), ("HEAD", "ref: refs/heads/none\n")]
        .into_iter()
        .try_for_each(|(name, text)| {
            std::fs::write(site.path(&fence.join(name)), text).map_err(site.cannot("write", &fence))
        })
}

impl Job<'_> {
    fn copy_entry(
        &self,
        worker: &Worker,
        path: &Relative,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        let source = self.order.source.down(path);
        match Kind::of(stat) {
            Kind::File => self.copy_file(worker, path, stat, part).map_err(with_exclude_hint),
            Kind::Special | Kind::Directory => {
                let predicate = format!("is {}, and is not in the fork", stat.kind_name());
                part.notices.push(Notice::about(
                    NoticeKind::Skipped,
                    worker.path(&source),
                    predicate,
                ));
                Ok(())
            }
            // It may have gone, or become something else, since it was listed.
            Kind::Symlink | Kind::Fifo => match self.copy_node(worker, path, stat, part) {
                Err(error)
                    if error.has_errno(&[Errno::NOENT, Errno::INVAL])
                        && !worker.exists(&self.order.draft.down(path))? =>
                {
                    Ok(())
                }
                outcome => outcome,
            },
        }
    }

    fn copy_node(
        &self,
        worker: &Worker,
        path: &Relative,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        let (source, draft) = (self.order.source.down(path), self.order.draft.down(path));
        let mut ancestor = worker.look_node(&source, stat)?;
        let made = worker.make_node(&draft, &source, &ancestor.state)?;
        ancestor.state = State { meta: ancestor.state.meta, ..made };
        if made.kind == Kind::Symlink {
            self.warn_if_pointing_back(worker, &source, &worker.read_link(&draft)?, part);
        }
        let origin = worker.at(&draft, |dir, name| {
            dir.set_times(name, stat.mtime, stat.atime)?;
            Origin::made(Method::Copy, ancestor, made.meta, &dir.open_file(name, Access::Path)?)
        });
        part.add(path, origin.map_err(worker.cannot("fork", &source))?, false)
    }

    fn warn_if_pointing_back(&self, worker: &Worker, source: &Key, text: &[u8], part: &mut Copied) {
        let base = worker.path(&self.order.base);
        let (base, is_link) = (base.as_os_str().as_bytes(), source.split().1 != b"pyvenv.cfg");
        if !is_link || text == base || Key::new(text).beneath(base).is_some() {
            let (key, what) = if is_link {
                (source.clone(), "an absolute symlink")
            } else {
                (source.parent(), "a virtualenv")
            };
            let predicate = format!(
                "is {what}, which in the fork still points at the base; under `forkfs run` it does not"
            );
            part.notices.push(Notice::about(
                NoticeKind::PointsAtBase,
                worker.path(&key),
                predicate,
            ));
        }
    }

    fn copy_file(
        &self,
        worker: &Worker,
        path: &Relative,
        stat: &Stat,
        part: &mut Copied,
    ) -> Result<()> {
        let source = self.order.source.down(path);
        if let Some(database) = sqlite::database_of(path)
            && worker.exists(&self.order.source.down(&database))?
            && sqlite::is_database(worker, &self.order.source.down(&database)).unwrap_or(false)
        {
            return Ok(());
        }
        let Some(mut open) = worker.open_listed(&source, stat)? else { return Ok(()) };
        if path.split().1 == b"pyvenv.cfg" {
            self.warn_if_pointing_back(worker, &source, b"", part);
        }
        if self.share.covers(path) && self.share_file(worker, path, &open, part)? {
            return Ok(());
        }
        if !sqlite::has_magic(&open).map_err(worker.cannot("read", &source))? {
            return self.copy_open(worker, path, open, part);
        }
        let held = sqlite::hold_still(worker, &source)?;
        open.stat = open.file.stat().map_err(worker.cannot("look at", &source))?;
        self.copy_open(worker, path, open, part)?;
        let quiet = part.notices.len();
        for companion in sqlite::COMPANIONS.map(|suffix| path.with_suffix(suffix)) {
            if let Some(open) = worker.open(&self.order.source.down(&companion))? {
                self.copy_open(worker, &companion, open, part)?;
            }
        }
        // A log that grew while it was copied is as good as any.
        part.notices.truncate(quiet);
        if held.is_none() {
            let predicate =
                "is a database that its writer keeps locked, so its copy may be inconsistent";
            part.notices.push(Notice::about(NoticeKind::Unstable, worker.path(&source), predicate));
        }
        Ok(())
    }

    fn copy_open(
        &self,
        worker: &Worker,
        path: &Relative,
        open: Open,
        part: &mut Copied,
    ) -> Result<()> {
        let (source, draft) = (self.order.source.down(path), self.order.draft.down(path));
        let (mut origin, notice) =
            twin(worker, &source, open, &draft, self.method, |_, _| Ok(None))?;
        part.notices.extend(notice);
        let others = self.linked.get(path).map_or(&[][..], Vec::as_slice);
        for other in others {
            let link = self.order.draft.down(other);
            worker.between(&draft, &link, Dir::link).map_err(worker.cannot("make", &link))?;
        }
        if !others.is_empty() {
            origin.stamp = worker.stat(&draft)?.as_ref().map(Stamp::of).unwrap_or_default();
        }
        others.iter().try_for_each(|other| part.add(other, origin.clone(), false))?;
        part.add(path, origin, false)
    }

    /// False if the link failed, and a copy must do.
    fn share_file(
        &self,
        worker: &Worker,
        path: &Relative,
        Open { file, stat }: &Open,
        part: &mut Copied,
    ) -> Result<bool> {
        let (source, failed) =
            (self.order.source.down(path), worker.cannot("share", &self.order.source));
        Step::ForkCopy.pass().map_err(&failed)?;
        if self.linked.contains_key(path)
            || file.set_mode(stat.mode & !0o222).is_err()
            || worker.between(&source, &self.order.draft.down(path), Dir::link).is_err()
        {
            return Ok(false);
        }
        let stat = file.stat().map_err(&failed)?;
        let meta = Meta::of(file, &stat).map_err(&failed)?;
        let state = match self.known.get(path).filter(|seen| seen.stamp.matches_link(&stat)) {
            Some(seen) => State { meta: meta.clone(), ..seen.state },
            None => State::of(file, &stat).map_err(&failed)?,
        };
        let origin =
            Origin::made(Method::Copy, Seen { stamp: Stamp::of(&stat), state }, meta, file)
                .map_err(&failed)?;
        part.add(path, origin, true).map(|()| true)
    }
}
