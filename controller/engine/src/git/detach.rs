//! Making the copy of a work tree a repository of its own, with no path back to the base's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::command::fields;
use super::note::{self, RefFiles, Snapshot};
use super::refs::Head;
use super::repository::{Repository, pointee, resolved};
use super::restamp::restamp;
use super::transfer::link_large_files;
use super::{config, files};
use crate::error::{Context, Result};

/// What all work trees of a repository share, besides refs and objects.
const SHARED: [&str; 6] = ["config", "description", "hooks", "info", "logs/refs", "rr-cache"];

/// What each has for itself, besides the files at the top of its git directory.
const PRIVATE: [&str; 5] =
    ["info/sparse-checkout", "logs/HEAD", "rebase-apply", "rebase-merge", "sequencer"];

/// What ties a git directory to other work trees or to running processes. With `worktrees`,
/// `git worktree remove` in the fork would delete the base's.
const TIES: [&str; 5] = ["worktrees", "commondir", "gitdir", "locked", "gc.pid"];

const ATTEMPTS: usize = 4;

/// Makes `copy`, a copy of the work tree `base`, a working repository, and notes its state.
/// `base_root` and `copy_root` are the roots of the forked tree and of its copy. Every path that
/// it writes into the copy is relative, so it works at `home` and under `run` alike. Returns
/// sentences for notices. The index learns of the files in `copies`, where the first to have one
/// counts.
pub fn detach(
    base: &Path,
    copy: &Path,
    home: &Path,
    [base_root, copy_root]: [&Path; 2],
    copies: &[PathBuf],
) -> Result<Vec<String>> {
    let Some(source) = Repository::open(base)? else {
        return fence_off(base, copy, copy == copy_root);
    };
    let copied = copied_git_dir(&source, copy, base_root, copy_root)?;
    let dir = copied.clone().map_or_else(|| assemble(&source, copy), Ok)?;
    let own =
        Repository { work_tree: copy.to_owned(), common: dir.clone(), dir, borrowed_objects: None };
    cut_ties(&source, &own)?;
    let moved = catch_up(&source, &own)? && copied.is_some();
    if !copies.is_empty() {
        restamp(base, &own, copies)?;
    }
    note::take(&own, &Snapshot::of(&own)?, false)?;
    let (base, home) = (base.display(), home.display());
    let notice =
        format!("{base} had git at work in it while it was copied: check `git status` in {home}");
    Ok(moved.then_some(notice).into_iter().collect())
}

/// Git passes over a broken `.git` directory and looks further up, where the base may be, and a
/// broken pointer may come to lead somewhere. It stops at a pointer to nowhere.
fn fence_off(base: &Path, copy: &Path, is_root: bool) -> Result<Vec<String>> {
    let entry = copy.join(".git");
    let Some(stat) = files::lstat(&entry)? else { return Ok(Vec::new()) };
    let points =
        stat.is_symlink() || files::read(&entry)?.is_some_and(|text| text.starts_with(b"gitdir: "));
    if !is_root && !points {
        return Ok(Vec::new());
    }
    files::write(&entry, b"gitdir: .git/broken-in-the-base\n")?;
    let entry = base.join(".git");
    Ok(vec![format!("{} is not a working repository, so the fork has none there", entry.display())])
}

/// The git directory, if the tree's copy brought one that can serve: `.git` itself, or a
/// submodule's inside its parent's.
fn copied_git_dir(
    source: &Repository,
    copy: &Path,
    base_root: &Path,
    copy_root: &Path,
) -> Result<Option<PathBuf>> {
    let Some(base_root) = resolved(Some(base_root.to_owned()))? else { return Ok(None) };
    let Ok(inside) = source.dir.strip_prefix(base_root) else { return Ok(None) };
    let dir = copy_root.join(inside);
    let in_parent = inside.iter().any(|name| name == ".git") && source.is_submodule()?;
    let usable = (in_parent || dir == copy.join(".git")) && !source.is_linked();
    Ok((usable && stands_alone(&dir)?).then_some(dir))
}

/// Some tools share refs, objects or logs between repositories by symlinks.
fn stands_alone(dir: &Path) -> Result<bool> {
    for name in files::names(dir)?.iter().filter(|name| *name != "hooks") {
        if files::lstat(&dir.join(name))?.is_some_and(|stat| stat.is_symlink()) {
            return Ok(false);
        }
    }
    Ok(files::lstat(dir)?.is_some_and(|stat| stat.is_dir()))
}

/// Puts a git directory in place of the copy's `.git`, still without refs and objects.
fn assemble(source: &Repository, copy: &Path) -> Result<PathBuf> {
    let dir = copy.join(".git");
    files::remove(&dir)?;
    for name in SHARED {
        files::copy_tree(&source.common.join(name), &dir.join(name))?;
    }
    for name in PRIVATE {
        files::remove(&dir.join(name))?;
        files::copy_tree(&source.dir.join(name), &dir.join(name))?;
    }
    for name in files::names(&source.dir)? {
        if !files::is_dir(&source.dir.join(&name))? {
            files::remove(&dir.join(&name))?;
            files::copy_tree(&source.dir.join(&name), &dir.join(&name))?;
        }
    }
    Ok(dir)
}

fn cut_ties(source: &Repository, own: &Repository) -> Result<()> {
    TIES.iter().try_for_each(|name| files::remove(&own.dir.join(name)))?;
    remove_locks(&own.dir)?;
    for file in ["config", "config.worktree"] {
        forget_work_tree(&own.dir.join(file), source.is_linked())?;
    }
    if own.dir != own.work_tree.join(".git") {
        connect(own)?;
    }
    anchor_alternates(source, own)
}

/// Their holders work in the base. Only directories with many files and no locks are left out.
fn remove_locks(dir: &Path) -> Result<()> {
    for name in files::names(dir)? {
        let path = dir.join(&name);
        let is_bulk = name == "lfs" || (dir.ends_with("objects") && name.len() == 2);
        match files::lstat(&path)? {
            Some(stat) if stat.is_dir() && !is_bulk && name != "hooks" => remove_locks(&path)?,
            Some(stat) if stat.is_file() && files::is_lock(&path) => files::remove(&path)?,
            _ => {}
        }
    }
    Ok(())
}

/// A linked work tree may belong to a bare repository, but its fork is not bare.
fn forget_work_tree(file: &Path, was_linked: bool) -> Result<()> {
    let Some(text) = files::read(file)? else { return Ok(()) };
    let mut rest = config::without(&text, "core", "worktree");
    if was_linked {
        rest = config::without(&rest, "core", "bare");
    }
    if rest == text { Ok(()) } else { rewrite_config(file, &rest) }
}

/// Keeps the mode, since a config can hold passwords.
fn rewrite_config(file: &Path, text: &[u8]) -> Result<()> {
    let before = files::stat(file)?;
    let written = files::write(file, text)?;
    let kept = before.map_or(Ok(()), |stat| written.set_permissions(stat.permissions()));
    kept.cannot("set the mode of", file)
}

/// Points a submodule's work tree and git directory at each other.
fn connect(own: &Repository) -> Result<()> {
    let pointer = [b"gitdir: ", &route(&own.work_tree, &own.dir)[..], b"\n"].concat();
    files::write(&own.work_tree.join(".git"), &pointer)?;
    let file = own.dir.join("config");
    let text = files::read(&file)?.unwrap_or_default();
    let back = config::quoted(&route(&own.dir, &own.work_tree));
    rewrite_config(&file, &[&text[..], b"\n[core]\n\tworktree = ", &back, b"\n"].concat())
}

/// The relative path from one directory to another.
fn route(from: &Path, to: &Path) -> Vec<u8> {
    let shared = from.iter().zip(to).take_while(|(one, other)| one == other).count();
    let up = from.iter().skip(shared).map(|_| OsStr::new(".."));
    up.chain(to.iter().skip(shared)).collect::<PathBuf>().into_os_string().into_encoded_bytes()
}

/// A relative path to borrowed objects would lead elsewhere from the fork.
fn anchor_alternates(source: &Repository, own: &Repository) -> Result<()> {
    let list = "info/alternates";
    let Some(text) = files::read(&source.objects().join(list))? else { return Ok(()) };
    let mut anchored = Vec::new();
    for line in fields(&text, b'\n') {
        let is_relative = !matches!(line, [b'/' | b'"' | b'#', ..]);
        let target = resolved(is_relative.then(|| pointee(&source.objects(), line)))?;
        anchored.extend(target.as_ref().map_or(line, |target| target.as_os_str().as_bytes()));
        anchored.push(b'\n');
    }
    files::write(&own.objects().join(list), &anchored).map(drop)
}

/// The tree was copied in no order, so its refs may name objects that came too late. Git writes
/// objects before what names them: reading in the opposite order gives a whole repository.
/// Returns whether the copy's refs were behind.
fn catch_up(source: &Repository, own: &Repository) -> Result<bool> {
    let mut was_behind = false;
    for _ in 0..ATTEMPTS {
        let refs = RefFiles::read(source)?;
        if refs == RefFiles::read(own)? {
            break;
        }
        was_behind = true;
        refs.write(&own.dir)?;
    }
    if let Some((index, time)) = files::read_dated(&source.index())? {
        files::write_dated(&own.index(), &index, time)?;
    }
    for _ in 0..ATTEMPTS {
        if link_objects(source, own)? {
            break;
        }
    }
    // In a reftable repository the refs just copied hold the main work tree's HEAD.
    if source.is_linked() && files::is_dir(&source.dir.join("reftable"))? {
        Head::read(source)?.write(own)?;
    }
    Ok(was_behind)
}

/// Packs come last, so an object that is packed meanwhile is found there.
fn link_objects(source: &Repository, own: &Repository) -> Result<bool> {
    let (from, to, mut complete) = (source.objects(), own.objects(), true);
    files::make_dir(&to.join("pack"))?;
    for name in files::names(&from)?.iter().filter(|name| name.len() == 2) {
        complete &= files::link_missing(&from.join(name), &to.join(name))?;
    }
    complete &= files::link_missing(&from.join("pack"), &to.join("pack"))?;
    link_large_files(source, own)?;
    Ok(complete)
}

/// Whether all that [`detach`] reads of the repository at `work_tree` lies under `root`.
pub fn is_contained(work_tree: &Path, root: &Path) -> Result<bool> {
    let Some(source) = Repository::open(work_tree)? else { return Ok(true) };
    let Ok(inside) = source.dir.strip_prefix(root) else { return Ok(false) };
    Ok(inside.iter().any(|name| name == ".git")
        && !source.is_linked()
        && stands_alone(&source.dir)?)
}

/// Gives the directory `stand_in` the repository of `work_tree`, to be read only.
pub fn borrow(work_tree: &Path, stand_in: &Path) -> Result<()> {
    let Some(source) = Repository::open(work_tree)? else { return Ok(()) };
    let pointer = [b"gitdir: ", source.dir.as_os_str().as_bytes(), b"\n"].concat();
    files::write(&stand_in.join(".git"), &pointer).map(drop)
}
