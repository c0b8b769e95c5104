//! The mount: working in it, keeping versions, and a checkout that is filled on demand.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use super::instant::read::{find, grep};
use crate::Result;
use crate::baselines::git;
use crate::baselines::overlays::Overlay;
use crate::children::succeed;
use crate::figure::{Figure, Unit, grouped};
use crate::files::Files;
use crate::site::{Site, median_of, stopwatch};
use crate::tree::Tree;

struct Mounted<'a> {
    site: &'a Site<'a>,
    lower: Files,
    path: PathBuf,
}

impl<'a> Mounted<'a> {
    fn new(site: &'a Site, lower: &Path, flags: &[&str]) -> Result<Self> {
        let (path, lower) =
            (lower.with_extension("view"), Files::existing(lower.into(), Vec::new()));
        fs::create_dir_all(&path)?;
        succeed(site.forkfs(&lower, &["mount", "."]).arg(&path).args(flags))?;
        Ok(Self { site, lower, path })
    }

    /// Its resident size. Its process is an orphan, and so a child of this one.
    fn megabytes(&self) -> Result<f64> {
        for child in fs::read_to_string("/proc/thread-self/children")?.split_whitespace() {
            let status = fs::read_to_string(format!("/proc/{child}/status"))?;
            let resident = status
                .lines()
                .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
            if let Some(resident) = resident.filter(|_| status.contains("forkfs-mount")) {
                return Ok(resident.parse::<f64>()? / 1024.0);
            }
        }
        Err("the mount has no process".into())
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        if let Err(error) = succeed(self.site.forkfs(&self.lower, &["unmount"]).arg(&self.path)) {
            eprintln!("warning: {error}");
        }
    }
}

pub fn walking(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let (mounted, peer) =
        (Mounted::new(site, tree.base(), &[])?, Overlay::fuse(site, tree.base())?);
    let mut figures = Vec::new();
    for (name, reader) in [("`find` with stat", find(&tree)), ("`grep -r`", grep(&tree))] {
        let [ours, fuse, _] =
            reader.compare(site, tree.base(), [&mounted.path, &peer.path, tree.base()])?;
        let work = format!("{name} in a mount, {}", tree.label());
        figures.push(Figure::ratio((&work, &ours), ("fuse-overlayfs", &fuse), 0.66));
    }
    let (walked, limit) = (mounted.megabytes()?, site.scaled(60) as f64);
    figures.push(Figure::new(
        "the mount's memory after that",
        Unit::Megabytes,
        vec![walked],
        limit,
    ));
    // A remount makes the kernel forget this filesystem's unused inodes, and no other's.
    succeed(
        Command::new("mount")
            .args(["--internal-only", "-o", "remount,nosuid,nodev"])
            .arg(&mounted.path)
            .args(["--options-mode", "ignore"]),
    )?;
    let start = Instant::now();
    while mounted.megabytes()? > walked / 2.0 && start.elapsed() < Duration::from_secs(10) {
        std::thread::sleep(Duration::from_millis(200));
    }
    let forgotten = vec![mounted.megabytes()?];
    figures.push(Figure::new(
        "its memory once the kernel has forgotten them",
        Unit::Megabytes,
        forgotten,
        15.0,
    ));
    Ok(figures)
}

pub fn streaming(site: &Site) -> Result<Vec<Figure>> {
    let lower = site.files("lower", 0)?;
    let (mounted, blocks) = (Mounted::new(site, &lower.dir, &[])?, site.scaled(4096));
    let write = |dir: &Path| {
        let time = site.time(|| {
            let (mut file, block) = (File::create(dir.join("large"))?, vec![1; 128 << 10]);
            Ok((0..blocks).try_for_each(|_| file.write_all(&block))?)
        });
        fs::remove_file(dir.join("large"))?;
        time
    };
    let [ours, native] =
        site.interleave(9, [&mut || write(&mounted.path), &mut || write(&lower.dir)])?;
    let written = Figure::ratio(("sequential write in a mount", &ours), ("native", &native), 1.11);
    fs::write(lower.dir.join("kept"), vec![1; blocks << 17])?;
    let read = |dir: &Path| {
        site.time(|| {
            let (mut file, mut block) = (File::open(dir.join("kept"))?, vec![0; 128 << 10]);
            Ok((0..blocks).try_for_each(|_| file.read_exact(&mut block))?)
        })
    };
    let [ours, native] =
        site.interleave(9, [&mut || read(&mounted.path), &mut || read(&lower.dir)])?;
    let note = "Sequential reads and writes are of 128 KiB, through the page cache, with kernel passthrough.";
    Ok(vec![
        Figure::ratio(("sequential read in a mount", &ours), ("native", &native), 1.11),
        written.noting(note),
    ])
}

pub fn versioning(site: &Site) -> Result<Vec<Figure>> {
    let lower = site.files("lower", 0)?;
    let (large, small) =
        (site.files("lower/large", site.scaled(100_000))?, site.files("lower/small", 10)?);
    let mounted = Mounted::new(site, &lower.dir, &[])?;
    succeed(&mut site.forkfs(&lower, &["dirmaxv", "-s", "5", "."]))?;
    let save = |files: &Files| {
        let path = mounted.path.join(files.paths[0].strip_prefix(&lower.dir)?);
        median_of(15, &|| {
            let (former, content) = (fs::read(&path)?, files.next_content());
            let time = site.time(|| Ok(fs::write(&path, &content)?))?;
            let listed = succeed(site.forkfs(&lower, &["versions", "--json"]).arg(&path))?;
            let listed: serde_json::Value = serde_json::from_str(&listed)?;
            let newest = listed["versions"]
                .as_array()
                .and_then(|all| all.iter().nth_back(1)?["path"].as_str());
            if fs::read(newest.ok_or("no version was kept")?)? == former {
                Ok(time)
            } else {
                Err("a version is wrong".into())
            }
        })
    };
    let [ours, few] = site.interleave(9, [&mut || save(&large), &mut || save(&small)])?;
    let work = format!("a save that keeps a version, among {} entries", grouped(large.paths.len()));
    Ok(vec![Figure::ratio((&work, &ours), ("among 10", &few), 1.2)])
}

pub fn checkout(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    git::make_repository(site, &tree)?;
    let (repository, copy, lower) =
        (tree.base().to_string_lossy(), site.path("copy"), site.path("lower"));
    let read_all = |dir: &Path| -> Result<()> {
        for path in &tree.files.paths {
            if fs::read(dir.join(path.strip_prefix(tree.base())?))?.len() as u64
                != path.metadata()?.len()
            {
                return Err(format!("{} differs in {}", path.display(), dir.display()).into());
            }
        }
        Ok(())
    };
    let (mut firsts, mut additions) = (Vec::new(), Vec::new());
    let mut projected = || {
        fs::create_dir(&lower)?;
        site.settle()?;
        let start = Instant::now();
        let mounted = Mounted::new(site, &lower, &["--git", &repository])?;
        let middle = &tree.files.paths[tree.files.paths.len() / 2];
        fs::read(mounted.path.join(middle.strip_prefix(tree.base())?))?;
        firsts.push(start.elapsed());
        read_all(&mounted.path)?;
        succeed(site.forkfs(&tree.files, &["state"]).arg(&mounted.path))?;
        let time = start.elapsed();
        tree.verify_copy(&mounted.path)?;
        drop(mounted);
        fs::remove_dir_all(&lower)?;
        Ok(time)
    };
    let mut checked_out = || {
        let (added, flushed) = git::worktree_in_steps(site, &tree, &copy)?;
        additions.push(added);
        let time = added + flushed + stopwatch(|| read_all(&copy))?;
        fs::remove_dir_all(&copy)?;
        Ok(time)
    };
    let [ours, theirs] = site.interleave(3, [&mut projected, &mut checked_out])?;
    let first = format!("`mount --git` and read one file, {}", tree.label());
    let note = "A checkout is read a file at a time by one thread. The time ends when all that was fetched is durable.";
    Ok(vec![
        Figure::ratio((&first, &firsts), ("`git worktree add`", &additions), 0.02),
        Figure::ratio(
            ("the same, and read every file", &ours),
            ("that, `sync -f` and the read", &theirs),
            2.0,
        )
        .noting(note),
    ])
}
