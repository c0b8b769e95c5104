//! The objects of a push, where no fetch can see them, and the files that are made from them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::wire::Request;
use crate::error::{Context, Error, Result};
use crate::listing::{Entry, Id, Mode, as_path};
use crate::repository::{Repository, Turn, entries};

/// Git's own check of each object, less what old and honest histories are known to fail.
const INDEX_PACK: &str = "index-pack --stdin --fix-thin --strict=zeroPaddedFilemode=ignore,\
    badTimezone=ignore,missingSpaceBeforeDate=ignore,missingSpaceBeforeEmail=ignore,\
    missingNameBeforeEmail=ignore,badEmail=ignore,missingEmail=ignore,zeroPaddedDate=ignore";

/// No longer target of a symlink can be made, and a blob may be of any size.
const PATH_MAX: u64 = 4096;

pub struct Quarantine {
    folder: TempDir,
    /// Sees these objects as well.
    pub repository: Repository,
    files: usize,
}

impl Quarantine {
    /// Reads the pack, if the request has one.
    pub fn fill(repository: &Repository, request: &Request, input: File) -> Result<Self> {
        let incoming = repository.dir.join("incoming");
        let folder = tempfile::tempdir_in(&incoming).cannot("write in", &incoming)?;
        for dir in ["objects/pack", "files", "directory"].map(|name| folder.path().join(name)) {
            fs::create_dir_all(&dir).cannot("make", &dir)?;
        }
        let quarantined = repository.with_quarantine(folder.path().join("objects"));
        if request.commands.iter().any(|command| command.new != Id::NONE)
            && let Err(error) = quarantined.git(INDEX_PACK).stdin(input).run()
        {
            let ids: String = request.shallow.iter().map(|id| format!("{id}\n")).collect();
            let answers = repository.git("cat-file --batch-check").input(ids)?.run()?;
            return Err(match String::from_utf8_lossy(&answers).contains("missing") {
                true => {
                    Error::new("shallow update not allowed", "run `git fetch --unshallow` first")
                }
                false => Error::new(
                    error.message,
                    "nothing was changed; `git fsck --strict` may say more",
                ),
            });
        }
        Ok(Self { folder, repository: quarantined, files: 0 })
    }

    /// An empty directory, with the mode that the umask gives a new one.
    pub fn directory(&self) -> PathBuf {
        self.folder.path().join("directory")
    }

    /// Makes a file or a symlink of each entry, and returns their paths.
    pub fn extract(&mut self, entries: &[&Entry]) -> Result<Vec<PathBuf>> {
        let ids: String = entries.iter().map(|entry| format!("{}\n", entry.id)).collect();
        let mut git = self.repository.git("cat-file --batch --buffer").input(ids)?.start()?;
        let blobs =
            git.child.stdout.take().ok_or_else(|| git.blame(ErrorKind::BrokenPipe.into()))?;
        let (mut blobs, mut paths) = (BufReader::with_capacity(64 << 10, blobs), Vec::new());
        for entry in entries {
            self.files += 1;
            let path = self.folder.path().join(format!("files/{}", self.files));
            make(&mut blobs, entry.mode, &path).cannot("make", as_path(&entry.path))?;
            paths.push(path);
        }
        git.finish().map(|_| paths)
    }

    /// Moves the objects into the repository. An index makes its pack count, so it goes last.
    pub fn release(self, repository: &Repository, _: &Turn) -> Result<()> {
        let mut files = entries(&self.folder.path().join("objects/pack"))?;
        files.sort_by_key(|file| file.extension().is_some_and(|it| it == "idx"));
        for file in files {
            let name = file.file_name().unwrap_or_default();
            fs::rename(&file, repository.dir.join("objects/pack").join(name))
                .cannot("move", &file)?;
        }
        self.folder.close().cannot("clear", &repository.dir.join("incoming"))
    }
}

/// From the next answer of `git cat-file --batch`.
fn make(blobs: &mut impl BufRead, mode: Mode, path: &Path) -> io::Result<()> {
    let mut header = String::new();
    blobs.read_line(&mut header)?;
    let size = header.trim_end().split_once(" blob ").and_then(|(_, size)| size.parse().ok());
    let size: u64 = size.ok_or_else(|| io::Error::other("git has no blob for it"))?;
    let mut content = blobs.take(size);
    if mode == Mode::Symlink {
        let mut target = Vec::new();
        content.by_ref().take(PATH_MAX).read_to_end(&mut target)?;
        if target.is_empty() {
            return Err(io::Error::other("a symlink must have a target"));
        }
        symlink(OsStr::from_bytes(&target), path)?;
    } else {
        let rights = if mode == Mode::Executable { 0o777 } else { 0o666 };
        let mut file = File::options().write(true).create_new(true).mode(rights).open(path)?;
        io::copy(&mut content, &mut file)?;
    }
    blobs.read_exact(&mut [0])
}
