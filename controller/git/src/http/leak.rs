//! Keeping the token out of clones, which are passed on to people who should not have it.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use forkfs::adapter;
use memchr::memmem::Finder;

use crate::error::{Error, Result};
use crate::listing::bytes;
use crate::policy::Kind;
use crate::remote::Remote;
use crate::repository::{Repository, Tips};

const BLOCK: u64 = 64 << 10;

/// Tells of the plain case before the server starts: the token's own file, in the base or a fork.
pub fn refuse_exported(remote: &Remote, file: &Path) -> Result<()> {
    // A pipe has no real path, and a file that is missing is reported when it is read.
    let Ok(real) = file.canonicalize() else { return Ok(()) };
    let forks = adapter::forks(&remote.registry)?.into_iter().map(|it| it.fork);
    let mut trees: Vec<_> = forks.filter(|it| it.base == remote.base).map(|it| it.path).collect();
    if !real.starts_with(remote.registry.store_path()) {
        trees.extend([remote.shown.clone(), remote.base.clone()]);
    }
    match trees.iter().find_map(|tree| real.strip_prefix(tree).ok()) {
        Some(path) if remote.policy.of_path(&bytes(path), Kind::File).is_none() => Err(Error::new(
            format!("the token file {} is in the project, so clones would have it", file.display()),
            "move it out, or list it under `private` in the [git] table of config.toml",
        )),
        _ => Ok(()),
    }
}

/// Looks for the token in what is served, so that it is found under any name: in a copy, a hard link
/// or an `.env`. Each object is read once in the life of the server.
pub struct Search {
    token: Finder<'static>,
    /// Their histories don't have it.
    clean: Mutex<Tips>,
}

impl Search {
    pub fn new(token: &[u8]) -> Self {
        Self { token: Finder::new(token).into_owned(), clean: Mutex::default() }
    }

    pub fn refuse_if_found(&self, repository: &Repository) -> Result<()> {
        let mut clean = self.clean.lock().unwrap_or_else(PoisonError::into_inner);
        let tips = repository.tips()?;
        if tips == *clean {
            return Ok(());
        }
        let known = clean.values().map(|tip| format!("^{tip}\n"));
        let news: String = known.chain(tips.values().map(|tip| format!("{tip}\n"))).collect();
        let objects = repository.git("rev-list --objects --ignore-missing --stdin").input(news)?;
        let git = repository.git("cat-file --buffer").arg("--batch=%(objectsize) %(rest)");
        let mut git = git.input(objects.run()?)?.start()?;
        let found = git.child.stdout.take().map(|output| self.find(BufReader::new(output)));
        if let Some(place) = found.transpose().map_err(|cause| git.blame(cause))?.flatten() {
            return Err(Error::new(
                format!(
                    "the server's token is in {place}, now or in the history, so clones would have it"
                ),
                "list that path under `private` in the [git] table of config.toml, or serve with another token",
            ));
        }
        git.finish().map(|_| *clean = tips)
    }

    /// Each object is its size and path on a line, its content, and a newline.
    fn find(&self, mut objects: impl BufRead) -> io::Result<Option<String>> {
        let (mut line, mut window) = (Vec::new(), Vec::new());
        while objects.read_until(b'\n', &mut line)? > 0 {
            let head = String::from_utf8_lossy(&line);
            let (size, path) = head.trim_end_matches('\n').split_once(' ').unwrap_or_default();
            let size: u64 = size.parse().map_err(io::Error::other)?;
            let mut content = (&mut objects).take(size + 1);
            while (&mut content).take(BLOCK).read_to_end(&mut window)? > 0 {
                if self.token.find(&window).is_some() {
                    let can_be_named = !path.is_empty() && self.token.find(&line).is_none();
                    let place = if can_be_named { path } else { "a name or a commit" };
                    return Ok(Some(place.to_owned()));
                }
                // It may lie across two blocks.
                window.drain(..window.len().saturating_sub(self.token.needle().len()));
            }
            line.clear();
        }
        Ok(None)
    }
}
