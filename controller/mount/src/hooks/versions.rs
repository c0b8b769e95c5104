//! When versions are kept and taken back, and what `name#N` means. The engine's [`VersionRecorder`]
//! stores them.
//!
//! History goes by path. So each path has one change at a time, from its version to its end, and no
//! directory is renamed meanwhile.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use forkfs::mount::{Fate, Kept, Outlook, VersionRecorder};
use parking_lot::{Mutex, RwLock};
use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::error::{errno_of, is, unless};
use crate::lower::{Inode, Lower, Name, Place};
use crate::sys::OWN_IDS;
use crate::turns::Turns;

const OTHERS_WRITE: u32 = 0o022;

/// A name, what has it, and what will become of that. The last is asked when no writer can slip in.
pub type Loss<'a> = (&'a Name, &'a Place, &'a dyn Fn() -> Fate);

pub struct Versions {
    lower: Arc<Lower>,
    recorder: VersionRecorder,
    directories: RwLock<()>,
    paths: Turns<PathBuf>,
    /// Versions that were kept for an inode's writers, and that nothing else relies on.
    tentative: Mutex<HashMap<PathBuf, (Inode, Kept)>>,
}

/// Who renames, and how.
#[derive(Clone, Copy)]
pub struct Renamer {
    pub user: u32,
    pub thread: u32,
    pub exchanges: bool,
}

/// A version that is the very inode that lost this path.
pub struct Moved(PathBuf, Kept);

/// A version, for reading.
pub struct Version {
    pub place: Place,
    /// Its absolute path.
    pub file: PathBuf,
}

/// The file's name and the number in `name#N`. A number has one spelling.
fn split(name: &OsStr) -> Option<(&OsStr, u64)> {
    let bytes = name.as_bytes();
    let (stem, digits) = bytes.split_at(bytes.iter().rposition(|&byte| byte == b'#')?);
    let number: u64 = str::from_utf8(&digits[1..]).ok()?.parse().ok()?;
    let is_plain =
        number.to_string().as_bytes() == &digits[1..] && !matches!(stem, b"" | b"." | b"..");
    is_plain.then_some((OsStr::from_bytes(stem), number))
}

/// The directory that once guarded a version may be gone, and its name be anyone's. So others than the
/// mount's owner see only their own.
pub fn is_shown_to(version: &Place, user: u32) -> bool {
    [OWN_IDS.0, version.stat.0.stx_uid].contains(&user)
}

impl Versions {
    pub fn new(lower: Arc<Lower>, recorder: VersionRecorder) -> Self {
        let (directories, paths, tentative) = Default::default();
        Self { lower, recorder, directories, paths, tentative }
    }

    fn path_of(&self, name: &Name) -> PathBuf {
        self.lower.absolute(&name.dir).join(&name.name)
    }

    pub fn limit(&self, dir: &Place) -> io::Result<u32> {
        let _still = self.directories.read();
        self.recorder.limit(&self.lower.absolute(dir)).map_err(errno_of)
    }

    pub fn outlook(&self, dir: &Place) -> io::Result<Outlook> {
        let _still = self.directories.read();
        self.recorder.outlook(&self.lower.absolute(dir)).map_err(errno_of)
    }

    /// Equal for as long as no limit changes in the store of `dir`, or that stays unreadable.
    pub fn limits(&self, dir: &Place) -> impl PartialEq + use<> {
        self.recorder.limits(&self.lower.absolute(dir)).ok()
    }

    pub fn set_limit(&self, dir: &Place, most: u32, user: u32) -> io::Result<()> {
        // Alone, so that nothing is moved into the directory while the version recorder looks at
        // what is in it.
        let _alone = self.directories.write();
        self.recorder.set_limit(&self.lower.absolute(dir), most, user).map_err(errno_of)
    }

    /// After the directory `removed` has lost `name`. A failure is logged, since that can't be undone.
    pub fn end_directory(&self, name: &Name, removed: &Place) {
        let is_third_partys =
            ![OWN_IDS.0, name.dir.stat.0.stx_uid].contains(&removed.stat.0.stx_uid);
        if is_third_partys && name.dir.stat.mode() & OTHERS_WRITE != 0 {
            let _still = self.directories.read();
            self.recorder.forget_lower_limits(&self.path_of(name)).map_err(errno_of).ok();
        }
    }

    fn keep(&self, path: &Path, file: &Place, fate: Fate) -> io::Result<Option<Kept>> {
        let keep = |fate| self.recorder.keep(path, file.stat.inode().1, fate).map_err(errno_of);
        match keep(fate) {
            // Its owner can't read it. It is copied, since a version must stay readable.
            Err(cause) if is(&cause, &[Errno::ACCESS]) => {
                let fate = match fate {
                    Fate::Replaced { .. } => Fate::Replaced { idle: false },
                    Fate::Deleted { .. } => Fate::Deleted { idle: false },
                    other => other,
                };
                self.lower.with_rights(file, || keep(fate))
            }
            outcome => outcome,
        }
    }

    /// What fails here leaves a version too many, and the next change of the path tries again.
    fn conclude(&self, path: &Path, kept: Option<&Kept>) -> bool {
        self.recorder.conclude(path, kept).map_err(errno_of).unwrap_or(true)
    }

    /// Keeps a file under each of its names, and returns the paths to give to [`end_writing`](Self::end_writing).
    pub fn keep_for_writer(&self, file: &Place, names: &[Name]) -> io::Result<Vec<PathBuf>> {
        let (_still, inode, mut paths) = (self.directories.read(), file.stat.inode(), Vec::new());
        for path in names.iter().map(|name| self.path_of(name)) {
            let _turn = self.paths.take(vec![path.clone()]);
            let Some(kept) = self.keep(&path, file, Fate::Changed)? else { continue };
            let mut tentative = self.tentative.lock();
            if kept.is_new {
                tentative.insert(path.clone(), (inode, kept));
            } else if tentative.get(&path).is_some_and(|it| it.0 != inode) {
                tentative.remove(&path);
            }
            paths.push(path);
        }
        Ok(paths)
    }

    /// After the last writer of `inode` has closed it, unless another has come, who then does this.
    pub fn end_writing(&self, inode: Inode, path: PathBuf, has_writers: impl Fn() -> bool) {
        let (_still, _turn) = (self.directories.read(), self.paths.take(vec![path.clone()]));
        if has_writers() {
            return;
        }
        let mut tentative = self.tentative.lock();
        let is_own = tentative.get(&path).is_some_and(|it| it.0 == inode);
        let kept = is_own.then(|| tentative.remove(&path)).flatten();
        drop(tentative);
        if !self.conclude(&path, kept.as_ref().map(|it| &it.1)) {
            self.tentative.lock().extend(kept.map(|kept| (path, kept)));
        }
    }

    /// Keeps the files among `losses`, then makes the `change`, which is told if one of them was moved.
    pub fn keep_around(
        &self,
        losses: &[Loss],
        change: impl FnOnce(Option<Arc<Moved>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let _still = self.directories.read();
        self.keep_while_still(losses, change)
    }

    fn keep_while_still(
        &self,
        losses: &[Loss],
        change: impl FnOnce(Option<Arc<Moved>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let files = losses.iter().filter(|loss| loss.1.stat.is_file());
        let files: Vec<_> =
            files.map(|&(name, file, fate)| (self.path_of(name), file, fate)).collect();
        let _turn = self.paths.take(files.iter().map(|it| it.0.clone()).collect());
        let mut all = Vec::new();
        let kept = files.iter().try_for_each(|(path, file, fate)| {
            self.tentative.lock().remove(path);
            self.keep(path, file, fate()).map(|kept| all.extend(kept.map(|kept| (path, kept))))
        });
        let moved = all.iter().find(|it| it.1.is_moved);
        let moved = moved.map(|(path, kept)| Moved(path.to_path_buf(), kept.clone()).into());
        let outcome = kept.and_then(|()| {
            let held = losses
                .iter()
                .filter(|loss| loss.1.stat.is_file() && !all.is_empty())
                .map(|loss| self.hold(loss));
            let _held = held.collect::<io::Result<Vec<_>>>()?;
            change(moved)
        });
        for (path, kept) in &all {
            self.conclude(path, outcome.is_err().then_some(kept));
        }
        outcome
    }

    /// Keeping a version takes time, in which a commit may have given the name to another file. While this
    /// one is open, none can.
    fn hold(&self, (name, file, _): &Loss) -> io::Result<File> {
        let held = self.lower.with_rights(file, || file.open(OFlags::RDONLY))?;
        let is_there = name.find()?.is_some_and(|now| now.stat.inode() == file.stat.inode());
        if is_there { Ok(held) } else { Err(Errno::STALE.into()) }
    }

    /// The same for a rename that moves a directory, whose history goes with it.
    pub fn move_directory(
        &self,
        [from, to]: [&Name; 2],
        Renamer { exchanges, user, .. }: Renamer,
        losses: &[Loss],
        rename: impl FnOnce(Option<Arc<Moved>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let _alone = self.directories.write();
        let paths = [from, to].map(|name| self.path_of(name));
        let moving = self.recorder.prepare_move(paths, exchanges, user).map_err(errno_of)?;
        let outcome = self.keep_while_still(losses, rename);
        // The rename has succeeded or failed by now, whatever comes of this. Both paths keep the limits.
        moving.map(|moving| self.recorder.end_move(&moving, outcome.is_ok()).map_err(errno_of));
        outcome
    }

    /// Before a change to an inode that was moved, by someone who had found it earlier.
    pub fn separate(&self, Moved(path, kept): &Moved) -> io::Result<()> {
        let _turn = self.paths.take(vec![path.clone()]);
        self.recorder.separate(path, kept).map_err(errno_of)
    }

    pub fn is_numbered(name: &OsStr) -> bool {
        split(name).is_some()
    }

    /// What `name` means to `user`, if no real file has it.
    pub fn find(&self, name: &Name, user: u32) -> io::Result<Option<Version>> {
        let Some((stem, number)) = split(&name.name) else { return Ok(None) };
        let _still = self.directories.read_recursive();
        let found = self.recorder.find(&self.lower.absolute(&name.dir).join(stem), number);
        let version = found.map_err(errno_of)?.map(open).transpose()?.flatten();
        Ok(version.filter(|it| is_shown_to(&it.place, user)))
    }

    /// The `name#N` of each former version in `dir`.
    pub fn names_in(&self, dir: &Place) -> io::Result<Vec<OsString>> {
        let _still = self.directories.read();
        let all = self.recorder.list(&self.lower.absolute(dir)).map_err(errno_of)?.into_iter();
        let names = all.map(|it| [it.name, format!("#{}", it.number).into()].join("".as_ref()));
        Ok(names.filter(|name| name.len() <= 255).collect())
    }

    pub fn delete(&self, name: &Name, user: u32) -> io::Result<()> {
        let (stem, number) = split(&name.name).ok_or(Errno::NOENT)?;
        let _still = self.directories.read();
        let path = self.lower.absolute(&name.dir).join(stem);
        let _turn = self.paths.take(vec![path.clone()]);
        self.find(name, user)?.ok_or(Errno::NOENT)?;
        // What is found and is no former version is the live file.
        if self.recorder.delete(&path, number).map_err(errno_of)? {
            Ok(())
        } else {
            Err(Errno::PERM.into())
        }
    }
}

fn open(file: PathBuf) -> io::Result<Option<Version>> {
    let place = unless(&[Errno::NOENT], Place::outside(&file))?.filter(|it| !it.stat.is_dir());
    Ok(place.map(|place| Version { place, file }))
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn only_a_plain_number_after_the_last_hash_names_a_version() {
        assert_eq!(split("a#b#12".as_ref()), Some(("a#b".as_ref(), 12)));
        for name in
            ["a", "a#", "#1", "..#1", "a#01", "a#+1", "a#-1", "a#1x", "a#18446744073709551616"]
        {
            assert_eq!(split(name.as_ref()), None, "{name}");
        }
    }
}
