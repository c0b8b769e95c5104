//! `forkfs_report`: a reply, and the C strings that have been asked of it.

use std::ffi::{CStr, CString, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::OnceLock;

use forkfs::Fork;
use forkfs_bindings::{Answer, Reply, contained};

/// `enum forkfs_list`, in its order.
const LISTS: [fn(&Reply) -> Vec<CString>; 5] = [paths, bases, skipped, patches, notices];

pub struct Report {
    reply: Reply,
    lists: [OnceLock<Vec<CString>>; LISTS.len()],
    json: OnceLock<Option<CString>>,
}

impl Report {
    pub fn new(reply: Reply) -> Self {
        Self { reply, lists: Default::default(), json: OnceLock::new() }
    }

    pub fn get(&self, list: c_int, index: usize) -> Option<&CStr> {
        let list = usize::try_from(list).ok()?;
        let strings = self.lists.get(list)?.get_or_init(|| LISTS[list](&self.reply));
        strings.get(index).map(CString::as_c_str)
    }

    pub fn id(&self) -> Option<u64> {
        let Ok(Answer::Committed { report, .. }) = &self.reply.outcome else { return None };
        report.id
    }

    pub fn json(&self) -> Option<&CStr> {
        self.json.get_or_init(|| contained(|| Ok(c_string(self.reply.json()))).ok()).as_deref()
    }
}

/// Paths and patches hold no NUL, and a message can do without.
pub fn c_string(bytes: impl AsRef<[u8]>) -> CString {
    let bytes: Vec<_> = bytes.as_ref().iter().copied().filter(|byte| *byte != 0).collect();
    CString::new(bytes).unwrap_or_default()
}

fn each<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Vec<CString> {
    paths.into_iter().map(|path| c_string(path.as_os_str().as_bytes())).collect()
}

fn forks(reply: &Reply) -> Vec<&Fork> {
    match &reply.outcome {
        Ok(Answer::Forks(forks)) => forks.iter().collect(),
        Ok(Answer::List(forks)) => forks.iter().map(|it| &it.fork).collect(),
        _ => Vec::new(),
    }
}

fn paths(reply: &Reply) -> Vec<CString> {
    match &reply.outcome {
        Ok(Answer::Committed { report, .. }) => each(&report.committed),
        Ok(Answer::Discarded(forks)) => each(forks.iter().map(|it| &it.base)),
        Ok(Answer::Diff(files)) => each(files.iter().map(|it| &it.path)),
        Ok(Answer::Versions(versions)) => each(versions.iter().map(|it| &it.path)),
        Ok(Answer::Holders(holders)) => each(holders.iter().map(|it| &it.path)),
        Ok(_) => each(forks(reply).into_iter().map(|it| &it.path)),
        Err(failure) => each(&failure.paths),
    }
}

fn bases(reply: &Reply) -> Vec<CString> {
    each(forks(reply).into_iter().map(|it| &it.base))
}

fn skipped(reply: &Reply) -> Vec<CString> {
    let Ok(Answer::Committed { report, .. }) = &reply.outcome else { return Vec::new() };
    each(&report.skipped)
}

fn patches(reply: &Reply) -> Vec<CString> {
    let Ok(Answer::Diff(files)) = &reply.outcome else { return Vec::new() };
    files.iter().map(|it| c_string(&it.patch)).collect()
}

fn notices(reply: &Reply) -> Vec<CString> {
    reply.notices.iter().map(|it| c_string(&it.message)).collect()
}
