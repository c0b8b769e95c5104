//! Telling whether an overlay that was copied with its store still means what it did.
//!
//! An upper directory records a deletion as a whiteout, which is a device, and a renamed or replaced
//! directory in an attribute. Many tools copy neither, and what is left reads as another tree.
//!
//! ```text
//! overlays/<id>-<n>/sample/whiteout   a whiteout, to see whether a copy keeps those
//! overlays/<id>-<n>/sample/note       a file, which every copy keeps
//! overlays/<id>-<n>/whole-<inode>     this copy of the upper directory has been found whole
//! ```

use std::collections::HashMap;
use std::os::unix::fs::FileExt;

use super::union::{Node, Union};
use crate::error::{Error, Problem, Result};
use crate::file::state::Kind;
use crate::key::Key;
use crate::store::record::{ForkRecord, Overlay};
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{Errno, process, unless, xattr};

const NOTE: &[u8] = b"A copy of this store must keep the device beside this file.\n";

/// What a copy has lost.
pub enum Loss {
    Whiteouts,
    Marks,
    /// Only root could tell. The owner can vouch for the copy by making this file.
    Unknown(Key),
}

impl Overlay {
    fn sample(&self) -> Key {
        self.dir.join("sample")
    }

    pub fn make_sample(&self, resolver: &PathResolver) -> Result<()> {
        let [whiteout, note] = ["whiteout", "note"].map(|name| self.sample().join(name));
        resolver.make_dirs(&self.sample())?;
        let made = unless(&[Errno::PERM], resolver.at(&whiteout, Dir::make_whiteout));
        if made.map_err(resolver.cannot("make", &whiteout))?.is_none() {
            return Ok(());
        }
        resolver.create(&note)?.write_all_at(NOTE, 0).map_err(resolver.cannot("write", &note))
    }

    /// Ask before the copy is mounted: from then on the kernel adds marks of its own.
    pub fn loss(&self, resolver: &PathResolver, fork: &ForkRecord) -> Result<Option<Loss>> {
        let Some(upper) = resolver.stat(&self.upper())? else { return Ok(None) };
        let made = &fork.origin.stamp;
        // A copy may get the same number, but not the same birth.
        if upper.ino == made.ino && upper.birth <= Some(made.ctime) {
            return Ok(None);
        }
        let verdict = self.dir.join(format!("whole-{}-{}", upper.ino, upper.birth.unwrap_or(0)));
        if resolver.exists(&verdict)? {
            return Ok(None);
        }
        let whiteout = resolver.stat(&self.sample().join("whiteout"))?;
        let lost_sample = resolver.exists(&self.sample().join("note"))?
            && !whiteout.as_ref().is_some_and(Stat::is_whiteout);
        if lost_sample {
            return Ok(Some(Loss::Whiteouts));
        }
        // Only the marks of directories change what the fork has.
        if resolver
            .list(&self.upper())?
            .iter()
            .try_fold(false, |any, key| Ok::<_, Error>(any || resolver.stat_dir(key)?.is_some()))?
        {
            let loss = match self.trusted && !process::sees_trusted_attributes() {
                true => Some(Loss::Unknown(verdict.clone())),
                false => (!self.has_marks(resolver)?).then_some(Loss::Marks),
            };
            if loss.is_some() && !self.matches_copied_mount(resolver, fork)? {
                return Ok(loss);
            }
        }
        let noted = resolver.at(&verdict, Dir::create_file);
        unless(&[Errno::EXIST, Errno::ROFS], noted).map_err(resolver.cannot("create", &verdict))?;
        Ok(None)
    }

    /// A copy that was made while the fork was mounted has the fork's files at its mount point. If the
    /// layers show exactly those, the fork had no mark that mattered.
    fn matches_copied_mount(&self, resolver: &PathResolver, fork: &ForkRecord) -> Result<bool> {
        let Some(backing) = &fork.backing else { return Ok(false) };
        if self.is_mounted_at(resolver, &fork.file)? {
            return Ok(false);
        }
        let copied: HashMap<_, _> = resolver.entries_beneath(&fork.file)?.into_iter().collect();
        if copied.is_empty() {
            return Ok(false);
        }
        let union = Union::of(resolver, &backing.frozen, self)?;
        let shown = union.walk(resolver, &Key::new(""), |_| true)?;
        let is_copied = |(path, Node { stat, .. }): &(Key, Node)| {
            copied.get(&fork.file.down(path)).is_some_and(|copy| {
                Kind::of(copy) == Kind::of(stat)
                    && (stat.is_dir() || (copy.size, copy.mtime) == (stat.size, stat.mtime))
            })
        };
        Ok(shown.len() == copied.len() && shown.iter().all(is_copied))
    }

    /// The kernel marks whatever it copies up, so a copy that has one mark is taken to have all.
    fn has_marks(&self, resolver: &PathResolver) -> Result<bool> {
        let prefix = if self.trusted { "trusted" } else { "user" };
        let names = ["origin", "impure", "opaque", "redirect", "uuid"]
            .map(|mark| format!("{prefix}.overlay.{mark}"));
        let is_marked = |key: &Key| {
            names.iter().any(|name| xattr::peek(&resolver.path(key), name.as_bytes()).is_some())
        };
        Ok(is_marked(&self.upper())
            || resolver.entries_beneath(&self.upper())?.iter().any(|(key, _)| is_marked(key)))
    }

    pub fn refuse_lossy_copy(&self, resolver: &PathResolver, fork: &ForkRecord) -> Result<()> {
        let Some(loss) = self.loss(resolver, fork)? else { return Ok(()) };
        let problem = Problem::about(&resolver.path(&fork.file), loss.predicate());
        Err(Error::Store(problem.with_hint(loss.hint(resolver, self))))
    }
}

impl Loss {
    /// The rest of a sentence about the fork.
    pub fn predicate(&self) -> &'static str {
        match self {
            Self::Whiteouts => "was copied without its whiteouts, which say what it deleted",
            Self::Marks => {
                "was copied without its overlay attributes, which say which directories it renamed or replaced"
            }
            Self::Unknown(_) => {
                "was copied, and only root can copy the overlay attributes that say which directories it renamed or replaced"
            }
        }
    }

    pub fn hint(&self, resolver: &PathResolver, overlay: &Overlay) -> String {
        let upper = resolver.path(&overlay.upper());
        let mut hint = format!(
            "commit it in the original, or copy the project again as root with `cp -a`; or take the files that it changed from {}, and reset it",
            upper.display()
        );
        if let Self::Unknown(verdict) = self {
            let verdict = resolver.path(verdict);
            hint += &format!("; if root made this copy so, make the file {}", verdict.display());
        }
        hint
    }
}
