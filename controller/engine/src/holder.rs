//! A process that holds a file, as reports and errors describe it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use forkfs_proto as proto;

use crate::sys::process;

/// A process that has a file open or mapped, or is running it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// Its process id, or 0 if the caller can't see it. The service gives that of the opener.
    pub pid: u32,
    /// The opener has ended, and others have its descriptor or mapping.
    pub exited: bool,
    /// It is outside the caller's pid namespace.
    pub foreign: bool,
    /// The name of its program.
    pub command: String,
    /// Its user's id.
    pub uid: u32,
    /// Its user's name, if there is one.
    pub user: Option<String>,
    /// How it holds the file.
    pub access: HolderAccess,
    /// The file.
    pub path: PathBuf,
}

/// How a process holds a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum HolderAccess {
    /// It has it open for reading.
    Read,
    /// It has it open for writing.
    Write,
    /// It has it open for both.
    ReadWrite,
    /// It has it mapped. Only a scan tells this from an open.
    Map,
    /// It is running it.
    Execute,
}

impl HolderAccess {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::ReadWrite => "read-write",
            Self::Map => "map",
            Self::Execute => "execute",
        }
    }
}

/// The service's answer about `asked`, with each process once for each file and access.
pub fn named(asked: &Path, found: Vec<proto::Holder>) -> Vec<Holder> {
    let name = |holder: proto::Holder| Holder {
        pid: holder.pid,
        exited: holder.exited,
        foreign: holder.foreign,
        command: String::from_utf8_lossy(&holder.command).into_owned(),
        uid: holder.uid,
        user: None,
        access: match holder.access {
            proto::Access::Read => HolderAccess::Read,
            proto::Access::Write => HolderAccess::Write,
            proto::Access::ReadWrite => HolderAccess::ReadWrite,
            proto::Access::Execute => HolderAccess::Execute,
        },
        path: match holder.path.filter(|path| !path.is_empty()) {
            Some(beneath) => asked.join(OsStr::from_bytes(&beneath)),
            None => asked.to_owned(),
        },
    };
    let mut holders: Vec<_> = found.into_iter().map(name).collect();
    holders
        .sort_by(|a, b| (a.uid, a.pid, &a.path, a.access).cmp(&(b.uid, b.pid, &b.path, b.access)));
    holders.dedup();
    for same_user in holders.chunk_by_mut(|one, next| one.uid == next.uid) {
        let user = process::user_name(same_user[0].uid);
        same_user.iter_mut().for_each(|holder| holder.user.clone_from(&user));
    }
    holders
}
