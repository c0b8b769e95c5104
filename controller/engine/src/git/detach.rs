//! Making the copy of a work tree a repository of its own, with no path back to the base's.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::assemble::{assemble, take_own_refs};
use super::command::fields;
use super::files::{self, resolved};
use super::modules::{self, MODULES, pointer_text, route};
use super::note::{self, RefFiles, Snapshot};
use super::repository::{Repository, pointee};
use super::restamp::restamp;
use super::settings::{CONFIG, OWN_CONFIG};
use super::transfer::link_large_files;
use super::{config, includes, index};
use crate::error::{Error, Problem, Result};

/// What ties a git directory to other work trees or to running processes. With `worktrees`,
/// `git worktree remove` in the fork would delete the base's.
const TIES: [&str; 6] =
    ["worktrees", "commondir", "gitdir", "locked", "gc.pid", "fsmonitor--daemon"];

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
    let Some(source) = Repository::open_base(base)? else {
        return fence_off(base, copy, copy == copy_root);
    };
    refuse_refs_elsewhere(&source)?;
    let copied = copied_git_dir(&source, copy, base_root, copy_root)?;
    let own = Repository::at(copy, &copied.clone().unwrap_or(copy.join(".git")), source.trusted);
    if copied.is_none() {
        assemble(&source, &own.dir)?;
        assemble_modules(&source, &own)?;
    }
    cut_ties(&source, &own)?;
    if own.dir != copy.join(".git") {
        connect(&own)?;
    }
    let moved = catch_up(&source, &own)? && copied.is_some();
    includes::carry(&source, &own)?;
    stop_monitor(&own)?;
    if !copies.is_empty() {
        restamp(&source, &own, copies)?;
    }
    note::take(&own, &Snapshot::of(&own)?, false)?;
    let (base, home) = (base.display(), home.display());
    let notice =
        format!("{base} had git at work in it while it was copied: check `git status` in {home}");
    Ok(moved.then_some(notice).into_iter().collect())
}

/// Git in the fork would move the base's refs.
fn refuse_refs_elsewhere(source: &Repository) -> Result<()> {
    if !source.extension("refstorage")?.is_some_and(|storage| storage.contains("://")) {
        return Ok(());
    }
    let predicate = "keeps its refs outside its git directory (extensions.refStorage)";
    let problem = Problem::about(&source.work_tree, predicate);
    Err(Error::Unsupported(problem.with_hint("fork it with --exclude .git")))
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

/// The git directory, if the copy has one that can serve: `.git` itself, or a submodule's inside its
/// parent's. Parents are detached first.
fn copied_git_dir(
    source: &Repository,
    copy: &Path,
    base_root: &Path,
    copy_root: &Path,
) -> Result<Option<PathBuf>> {
    let mut dir = (resolved(Some(source.work_tree.clone()))?.as_deref() == source.dir.parent()
        && source.dir.ends_with(".git"))
    .then(|| copy.join(".git"));
    let inside = source.work_tree.strip_prefix(base_root).unwrap_or(Path::new(""));
    for above in inside.ancestors().skip(1) {
        let [parent, copied] =
            [base_root, copy_root].map(|root| Repository::open(&root.join(above)));
        let Some((parent, copied)) = parent?.zip(copied?) else { continue };
        if let Ok(name) = source.dir.strip_prefix(parent.dir.join(MODULES)) {
            // Under `copy_root` as it is spelled, since paths are made relative to each other.
            let root = resolved(Some(copy_root.to_owned()))?.unwrap_or_default();
            let parent = copied.dir.strip_prefix(root).map(|it| copy_root.join(it));
            dir = parent.ok().map(|parent| parent.join(MODULES).join(name));
            break;
        }
    }
    let Some(dir) = dir.filter(|_| !source.is_linked()) else { return Ok(None) };
    Ok(stands_alone(&dir)?.then_some(dir))
}

/// Gives an assembled git directory the repositories of its submodules, checked out or not.
fn assemble_modules(source: &Repository, own: &Repository) -> Result<()> {
    for path in modules::find(&source.dir)? {
        let (Some(source), dir) = (source.module(&path)?, own.dir.join(&path)) else { continue };
        let own = Repository::at(&dir, &dir, true);
        assemble(&source, &dir)?;
        cut_ties(&source, &own)?;
        catch_up(&source, &own)?;
        note::take(&own, &Snapshot::of(&own)?, false)?;
    }
    Ok(())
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

fn cut_ties(source: &Repository, own: &Repository) -> Result<()> {
    TIES.iter().try_for_each(|name| files::remove(&own.dir.join(name)))?;
    remove_locks(&own.dir)?;
    for file in [CONFIG, OWN_CONFIG] {
        forget_work_tree(&own.dir.join(file), source.is_linked())?;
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
    if rest == text { Ok(()) } else { files::write_like(file, &rest, file).map(drop) }
}

/// Points a submodule's work tree and git directory at each other.
fn connect(own: &Repository) -> Result<()> {
    files::write(&own.work_tree.join(".git"), &pointer_text(&own.work_tree, &own.dir))?;
    set_in_core(own, "worktree", &config::quoted(&route(&own.dir, &own.work_tree)))
}

/// Under `run` the fork has the base's path, and a file monitor outside watches the real base. It
/// would tell git that nothing has changed.
fn stop_monitor(own: &Repository) -> Result<()> {
    let bytes = files::read(&own.index())?.unwrap_or_default();
    let extensions = index::scan_all(&bytes, own.format()?.length(), |_, _, _| ());
    let text = files::read(&own.dir.join(CONFIG))?.unwrap_or_default();
    let is_set = config::value(&text, "core", "fsmonitor").is_some_and(|it| it != "false");
    if is_set || extensions.is_some_and(|it| it.monitored) {
        set_in_core(own, "fsmonitor", b"false")?;
    }
    Ok(())
}

/// In the file that git reads last. Where each work tree has its own, git looks only there for some keys.
fn set_in_core(own: &Repository, key: &str, value: &[u8]) -> Result<()> {
    let has_own = own.extension("worktreeconfig")?.is_some_and(|it| it == "true");
    let file = own.dir.join(if has_own { OWN_CONFIG } else { CONFIG });
    let text = config::without(&files::read(&file)?.unwrap_or_default(), "core", key);
    let text = [&text[..], b"\n[core]\n\t", key.as_bytes(), b" = ", value, b"\n"].concat();
    files::write_like(&file, &text, &file).map(drop)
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
    if source.is_linked() && files::is_dir(&source.dir.join("reftable"))? {
        take_own_refs(source, own)?;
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
