//! The private bare repository of one project, in the store's `git/<id>/`.
//!
//! ```text
//! HEAD, config, refs/   what makes it a repository to git; `refs/` stays empty
//! packed-refs           every branch, replaced whole: a kill leaves no lock and no half update
//! objects/pack/         every object
//! state                 the rules that the history obeys, and which fork each branch is
//! stamps/               for each branch, what its files looked like at the last snapshot
//! delivered/            the commits that clients have fetched or pushed
//! incoming/             pushes that are being checked
//! turn, readers         locks: of whoever changes it, and of those who need its objects to stay
//! prune                 exists while objects may be unreachable
//! ```

mod command;
mod delivered;
mod import;
mod prune;
mod records;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use self::command::{Git, Running};
pub use self::delivered::read_wants;
pub use self::import::Importer;
pub use self::records::{Rules, State};
use crate::branch::{HEADS, MAIN};
use crate::error::{Context, Error, Result, if_present};
use crate::listing::{Entry, Id, Mode, as_path};

/// The first snapshot of a large tree takes minutes.
const REPOSITORY_LOCK_TIMEOUT: Duration = Duration::from_secs(600);

pub const MEND: &str = "if it persists, delete `git` in the store, which has only the branches' history and the token of `forkfs serve`";

pub type Tips = BTreeMap<String, Id>;

#[derive(Clone)]
pub struct Repository {
    pub dir: PathBuf,
    durable: bool,
    /// The objects of a push that has not been accepted, for git to see as well.
    quarantine: Option<PathBuf>,
}

/// The right to change the repository.
pub struct Turn(File);

impl Repository {
    pub fn new(dir: PathBuf, durable: bool) -> Self {
        Self { dir, durable, quarantine: None }
    }

    pub fn with_quarantine(&self, objects: PathBuf) -> Self {
        Self { quarantine: Some(objects), ..self.clone() }
    }

    /// Also makes what the repository lacks.
    pub fn turn(&self) -> Result<Turn> {
        fs::create_dir_all(&self.dir).cannot("make", &self.dir)?;
        let (file, start) = (self.lock_file("turn")?, Instant::now());
        while !self.try_lock(&file)? {
            if start.elapsed() > REPOSITORY_LOCK_TIMEOUT {
                let message = format!("busy: another fetch or push has {}", self.dir.display());
                return Err(Error::new(message, "let it end, or end it, and try again"));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        self.furnish().map(|()| Turn(file))
    }

    /// Keeps objects from being pruned while the result is open.
    pub fn read_on(&self, _: &Turn) -> Result<File> {
        let file = self.lock_file("readers")?;
        file.lock_shared().cannot("lock", &self.dir).map(|()| file)
    }

    fn lock_file(&self, name: &str) -> Result<File> {
        let path = self.dir.join(name);
        File::options().read(true).append(true).create(true).open(&path).cannot("open", &path)
    }

    fn try_lock(&self, file: &File) -> Result<bool> {
        match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(cause)) => Err(cause).cannot("lock", &self.dir),
        }
    }

    fn furnish(&self) -> Result<()> {
        for dir in ["objects/pack", "refs", "stamps", "incoming", delivered::DELIVERED]
            .map(|name| self.dir.join(name))
        {
            if !dir.is_dir() {
                fs::create_dir_all(&dir).cannot("make", &dir)?;
                self.flush(dir.parent().unwrap_or(&dir))?;
            }
        }
        if !self.dir.join("HEAD").exists() {
            self.replace("config", b"[core]\n\trepositoryformatversion = 0\n\tbare = true\n")?;
            self.replace("HEAD", format!("ref: {HEADS}{MAIN}\n").as_bytes())?;
        }
        Ok(())
    }

    pub fn tips(&self) -> Result<Tips> {
        let text = self.read("packed-refs")?.unwrap_or_default();
        let tip = |line: &str| {
            let (id, name) = line.split_once(' ')?;
            Some((name.strip_prefix(HEADS)?.to_owned(), Id::parse(id.as_bytes())?))
        };
        let text = String::from_utf8_lossy(&text);
        let tips: Option<_> = text.lines().filter(|line| !line.starts_with('#')).map(tip).collect();
        tips.ok_or_else(|| self.damaged("packed-refs"))
    }

    /// With `loses`, some commits are no longer on any branch.
    pub fn set_tips(&self, _: &Turn, tips: &Tips, loses: bool) -> Result<()> {
        if loses {
            self.replace("prune", b"")?;
        }
        // Git flushes a pack, but not its name.
        self.flush(&self.dir.join("objects/pack"))?;
        let lines: String = tips.iter().map(|(name, id)| format!("{id} {HEADS}{name}\n")).collect();
        self.replace("packed-refs", lines.as_bytes())
    }

    pub fn listing(&self, commit: Id) -> Result<Vec<Entry>> {
        let output = self.git("ls-tree -r -z").arg(commit).run()?;
        let entry = |line: &[u8]| {
            let mut fields = line.splitn(3, |&byte| byte == b' ');
            let (mode, rest) = (fields.next(), fields.nth(1).unwrap_or_default());
            let (id, path) = rest.split_at_checked(41).ok_or_else(|| self.damaged("objects"))?;
            let id = Id::parse(&id[..40]).ok_or_else(|| self.damaged("objects"))?;
            let mode = mode.and_then(Mode::parse).ok_or_else(|| {
                let message = format!("{} is a submodule", as_path(path).display());
                Error::new(message, "a directory has only files; add those in its place")
            })?;
            Ok(Entry { path: path.to_vec(), mode, id, stamp: None })
        };
        fields(&output, 0).map(entry).collect()
    }

    /// Every path that one of the commits has otherwise than all its parents, directories too.
    pub fn paths_touched(&self, revisions: &str) -> Result<Vec<u8>> {
        let commits = self.git("rev-list --stdin").input(revisions)?.run()?;
        let diff = "diff-tree --stdin -r -t -c --root --name-only --no-commit-id --no-renames -z";
        self.git(diff).input(commits)?.run()
    }

    /// How many commits `tip` has that `other` lacks.
    pub fn lead(&self, tip: Id, other: Id) -> Result<u64> {
        let output = self.git("rev-list --count").arg(tip).arg(format!("^{other}")).run()?;
        String::from_utf8_lossy(&output).trim().parse().map_err(|_| self.damaged("objects"))
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.dir.join(name);
        if_present(fs::read(&path)).cannot("read", &path)
    }

    /// The turn makes one name for all drafts enough.
    fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let (draft, path) = (self.dir.join("draft"), self.dir.join(name));
        File::create(&draft)
            .and_then(|mut file| file.write_all(content))
            .cannot("write", &draft)?;
        self.flush(&draft)?;
        fs::rename(&draft, &path).cannot("replace", &path)?;
        self.flush(&self.dir)
    }

    fn flush(&self, path: &Path) -> Result<()> {
        if !self.durable {
            return Ok(());
        }
        File::open(path).and_then(|file| file.sync_all()).cannot("flush", path)
    }

    pub fn damaged(&self, name: &str) -> Error {
        Error::new(format!("{} is damaged", self.dir.join(name).display()), MEND)
    }
}

/// The fields of output in which each ends with `terminator`.
pub fn fields(output: &[u8], terminator: u8) -> impl Iterator<Item = &[u8]> {
    output.split(move |&byte| byte == terminator).filter(|field| !field.is_empty())
}

pub fn entries(dir: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(dir).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    paths.cannot("list", dir)
}
