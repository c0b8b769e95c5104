//! The checkout's `.git`: a repository of its own that borrows the source's objects.
//!
//! It is made when it is first entered. Its index has the true stat data of every placeholder, so git
//! takes them for unchanged without opening one, under whatever settings.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use gix_index::entry::{Flags, Mode, stat};
use gix_object::tree::EntryKind;
use rustix::io::Errno;

use super::objects::TreeEntry;
use super::repository::{feed, git, run};
use super::{GitProvider, id};
use crate::error::unless;
use crate::lower::{Place, Stat};
use crate::projection::Projection;

/// A directory of the commit, and what it has besides directories.
type Listing = (PathBuf, Vec<TreeEntry>);

impl GitProvider {
    /// Each step can be done again, and the index comes last.
    pub(super) fn make_repository(&self, path: &Path) -> io::Result<()> {
        let projection = self.projection.upgrade().ok_or(io::ErrorKind::NotConnected)?;
        let dir = projection.lower.absolute(&projection.lower.find(path)?);
        if dir.join("index").exists() {
            return Ok(());
        }
        let listings = self.listings()?;
        let blobs = listings.iter().flat_map(|it| &it.1).filter(|entry| entry.is_blob());
        self.objects.fetch_missing(blobs.map(|entry| entry.id))?;
        self.initialise(&dir)?;
        let mut index = gix_index::State::new(self.objects.repository.hash);
        listings.iter().try_for_each(|listing| add(&mut index, &projection, listing))?;
        index.sort_entries();
        let draft = dir.join("index.new");
        let mut file = BufWriter::new(File::create(&draft)?);
        let written =
            gix_index::File::from_state(index, &draft).write_to(&mut file, Default::default());
        written.map_err(|cause| io::Error::other(cause.to_string()))?;
        file.flush()?;
        projection.flush_tree(path)?;
        fs::rename(draft, dir.join("index"))
    }

    /// Parents first.
    fn listings(&self) -> io::Result<Vec<Listing>> {
        let (mut listings, mut level) =
            (Vec::new(), vec![(PathBuf::new(), self.objects.tree_of(&self.commit)?)]);
        while !level.is_empty() {
            self.objects.fetch_missing(level.iter().map(|it| it.1))?;
            for (path, tree) in std::mem::take(&mut level) {
                let mut entries = self.objects.tree(&tree)?;
                let trees = entries.extract_if(.., |entry| entry.kind == EntryKind::Tree);
                level.extend(trees.map(|entry| (path.join(entry.name), entry.id)));
                listings.push((path, entries));
            }
        }
        Ok(listings)
    }

    fn initialise(&self, dir: &Path) -> io::Result<()> {
        // Nobody has been let in yet, so whatever is there was left by a crash, and may be torn.
        for entry in fs::read_dir(dir)? {
            let path = entry?.path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
        let source = &self.objects.repository;
        let ask = |words: &[&OsStr]| run(git(dir).arg("--git-dir=.").args(words)).map(drop);
        let set = |key: &str, value: &OsStr| ask(&["config".as_ref(), key.as_ref(), value]);
        let format = if source.hash == gix_hash::Kind::Sha1 { "sha1" } else { "sha256" };
        run(git(dir).args(["init", "--quiet", "--bare", "--object-format", format]))?;
        set("core.bare", "false".as_ref())?;
        set("remote.origin.url", source.common.as_ref())?;
        set("remote.origin.fetch", "+refs/heads/*:refs/remotes/origin/*".as_ref())?;
        // A partial clone can't pass on what it lacks, so git must go where that would.
        if let Some(remote) = &source.promisor {
            set(
                "remote.promisor.url",
                OsStr::from_bytes(&source.ask(&["ls-remote", "--get-url", remote])?),
            )?;
            set("remote.promisor.promisor", "true".as_ref())?;
            set("remote.promisor.partialclonefilter", "blob:none".as_ref())?;
            // The address may hold a password.
            fs::set_permissions(dir.join("config"), fs::Permissions::from_mode(0o600))?;
        }
        fs::write(dir.join("objects/info/alternates"), quoted(&source.common.join("objects")))?;
        unless(&[Errno::NOENT], fs::copy(source.common.join("shallow"), dir.join("shallow")))?;
        for (refs, copies) in [("refs/heads", "refs/remotes/origin"), ("refs/tags", "refs/tags")] {
            let format = format!("--format=create {copies}/%(refname:lstrip=2) %(objectname)");
            let orders = source.ask(&["for-each-ref", &format, refs])?;
            if !orders.is_empty() {
                feed(
                    git(dir).args(["--git-dir=.", "update-ref", "--stdin"]),
                    &[&orders[..], b"\n"].concat(),
                )?;
            }
        }
        if let Some(branch) = &self.branch {
            let name = branch.strip_prefix(b"refs/heads/").unwrap_or(branch);
            for (key, value) in [(&b".remote"[..], &b"origin"[..]), (b".merge", branch)] {
                ask(&[b"config", &[b"branch.", name, key].concat()[..], value]
                    .map(OsStr::from_bytes))?;
            }
            ask(&["symbolic-ref".as_ref(), "HEAD".as_ref(), OsStr::from_bytes(branch)])?;
        }
        let detach = if self.branch.is_some() { "--deref" } else { "--no-deref" };
        ask(&["update-ref", detach, "HEAD", &self.commit.to_string()].map(OsStr::new))
    }
}

/// A line of `alternates`.
fn quoted(path: &Path) -> Vec<u8> {
    let path = path.as_os_str().as_bytes();
    if !path.contains(&b'\n') {
        return [path, b"\n"].concat();
    }
    format!("\"{}\"\n", path.iter().map(|byte| format!("\\{byte:03o}")).collect::<String>()).into()
}

/// What has been changed or moved meanwhile gets no stat data, which makes git compare its content.
fn add(
    index: &mut gix_index::State,
    projection: &Projection,
    (path, entries): &Listing,
) -> io::Result<()> {
    let gone = &[Errno::NOENT, Errno::NOTDIR, Errno::LOOP, Errno::ACCESS];
    let dir = unless(gone, projection.lower.find(path))?.filter(|dir| dir.stat.is_dir());
    dir.as_ref().map(|dir| projection.fill(dir)).transpose()?;
    for entry in entries {
        let found =
            dir.as_ref().map(|dir| unless(gone, dir.child(&entry.name))).transpose()?.flatten();
        let is_pristine = |file: &Place| {
            file.stat.is_file()
                && projection.has_content(file, &id(b'b', &entry.id)).unwrap_or(false)
        };
        let stat = found.filter(is_pristine).map(|file| stat_data(&file.stat)).unwrap_or_default();
        let mode = match entry.kind {
            EntryKind::BlobExecutable => Mode::FILE_EXECUTABLE,
            EntryKind::Link => Mode::SYMLINK,
            EntryKind::Commit => Mode::COMMIT,
            _ => Mode::FILE,
        };
        let path = path.join(&entry.name);
        index.dangerously_push_entry(
            stat,
            entry.id,
            Flags::empty(),
            mode,
            path.as_os_str().as_bytes().into(),
        );
    }
    Ok(())
}

/// Git keeps the low 32 bits of each.
fn stat_data(Stat(stat): &Stat) -> gix_index::entry::Stat {
    let time =
        |it: rustix::fs::StatxTimestamp| stat::Time { secs: it.tv_sec as u32, nsecs: it.tv_nsec };
    gix_index::entry::Stat {
        mtime: time(stat.stx_mtime),
        ctime: time(stat.stx_ctime),
        dev: 0,
        ino: stat.stx_ino as u32,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        size: stat.stx_size as u32,
    }
}
