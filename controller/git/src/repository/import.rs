//! Writing blobs and a commit, by `git fast-import`, which applies no filter and needs no index.

use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::process::{ChildStdin, Stdio};
use std::time::SystemTime;

use super::{Repository, Running};
use crate::error::Result;
use crate::listing::{Difference, Id};

/// Git is started only when there is something to write.
pub struct Importer<'r> {
    repository: &'r Repository,
    started: Option<(BufWriter<ChildStdin>, Running)>,
}

impl<'r> Importer<'r> {
    pub fn new(repository: &'r Repository) -> Self {
        Self { repository, started: None }
    }

    pub fn blob(&mut self, size: u64, content: &mut impl Read) -> Result<()> {
        self.write(|stream| {
            write!(stream, "blob\ndata {size}\n")?;
            io::copy(content, stream).map(drop)
        })
    }

    /// A commit with the tree of its first parent, but for `changes`. No ref names it.
    pub fn commit(mut self, message: &str, parents: &[Id], changes: &[Difference]) -> Result<Id> {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.write(|stream| {
            writeln!(stream, "commit refs/draft\nmark :1")?;
            writeln!(stream, "committer forkfs <forkfs@localhost> {time} +0000")?;
            writeln!(stream, "data {}\n{message}", message.len() + 1)?;
            for (index, parent) in parents.iter().enumerate() {
                writeln!(stream, "{} {parent}", if index == 0 { "from" } else { "merge" })?;
            }
            // Deletions come first, since a directory may take the name of a file.
            for change in changes.iter().filter(|change| change.new.is_none()) {
                writeln!(stream, "D {}", quoted(change.path))?;
            }
            for entry in changes.iter().filter_map(|change| change.new) {
                writeln!(stream, "M {} {} {}", entry.mode.octal(), entry.id, quoted(&entry.path))?;
            }
            writeln!(stream, "\nget-mark :1\nreset refs/draft\n")
        })?;
        let repository = self.repository;
        Id::parse(self.finish()?.trim_ascii()).ok_or_else(|| repository.damaged("objects"))
    }

    /// Makes the blobs visible to other commands.
    pub fn finish(mut self) -> Result<Vec<u8>> {
        if self.started.is_some() {
            self.write(|stream| stream.write_all(b"done\n").and_then(|()| stream.flush()))?;
        }
        self.started.map_or(Ok(Vec::new()), |(stream, mut git)| {
            drop(stream);
            git.finish()
        })
    }

    fn write(&mut self, say: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let (mut stream, mut git) = self.started.take().map_or_else(|| self.start(), Ok)?;
        if let Err(cause) = say(&mut stream) {
            drop(stream);
            return Err(git.blame(cause));
        }
        self.started = Some((stream, git));
        Ok(())
    }

    fn start(&self) -> Result<(BufWriter<ChildStdin>, Running)> {
        // Blobs that follow each other are different files, so a search for deltas is wasted.
        let git =
            self.repository.git("fast-import --quiet --done --depth=0 --big-file-threshold=16m");
        let mut git = git.stdin(Stdio::piped()).start()?;
        let input =
            git.child.stdin.take().ok_or_else(|| git.blame(ErrorKind::BrokenPipe.into()))?;
        Ok((BufWriter::with_capacity(64 << 10, input), git))
    }
}

fn quoted(path: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in path {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(&byte) => text.push(byte.into()),
            _ => text += &format!("\\{byte:03o}"),
        }
    }
    text + "\""
}
