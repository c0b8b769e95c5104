//! Naming the processes that hold a file: by asking the service, or else by a [`scan`].

mod scan;

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use forkfs_proto as proto;

use crate::error::Result;
use crate::open::Options;
use crate::store::mounted;
use crate::store::resolve::Resolver;
use crate::store::service::Service;
use crate::sys::fd::Fd;
use crate::sys::process;

/// The first question about a path makes the service go through every task.
const FIRST_ANSWER: Duration = Duration::from_secs(20);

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

/// Finds the holders of files, or of the files under directories. The service answers if it can.
/// Otherwise this scans every process that the caller may look at: without root, only its own user's.
pub fn holders<P: AsRef<Path>>(paths: &[P]) -> Result<Vec<Holder>> {
    Options::new().holders(paths)
}

pub fn find<P: AsRef<Path>>(service: &Service, paths: &[P]) -> Result<Vec<Holder>> {
    let mut holders = ask(service, paths).map_or_else(|| scan::holders(paths), Ok)?;
    // A mount holds files on behalf of others, whom only a scan finds. In the module, no process does.
    if holders.iter().any(|holder| holder.command == mounted::PROGRAM) || has_kernel_mount() {
        let mut clients = scan::holders_in_mounts(paths)?;
        let is_served = |it: &Holder| clients.iter().any(|client| client.path == it.path);
        holders.retain(|it| it.command != mounted::PROGRAM || !is_served(it));
        clients.retain(|client| {
            !holders.iter().any(|it| (it.pid, &it.path) == (client.pid, &client.path))
        });
        holders.extend(clients);
    }
    Ok(holders)
}

fn has_kernel_mount() -> bool {
    mounted::Mounted::all().is_ok_and(|all| all.iter().any(mounted::Mounted::is_in_kernel))
}

/// `None` unless it has the whole answer.
fn ask<P: AsRef<Path>>(service: &Service, paths: &[P]) -> Option<Vec<Holder>> {
    let (mut line, mut resolver, mut all) = (service.line(), Resolver::default(), Vec::new());
    // One that is stalled must not get the longer wait.
    line.ask(|service| service.status()).filter(|status| status.holders.available)?;
    for path in paths {
        let path = resolver.followed(path.as_ref()).ok()?;
        let file = Fd::handle(&path).ok()?;
        let mut answers = line.ask(|service| {
            service.set_timeout(FIRST_ANSWER);
            service.holders(&[file.as_fd()], true)
        })?;
        all.extend(named(&path, answers.pop()?.ok().filter(|found| !found.more)?.list));
    }
    Some(all)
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
