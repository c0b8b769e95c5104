//! What was done to a fork, told apart from what tools did in passing.
//!
//! An editor that saves by rename drops the owner and attributes, and may leave the mode to the
//! umask. A write clears set-id bits and capabilities. None of that is meant for the base.

use crate::database;
use crate::error::Result;
use crate::file::meta::{Meta, SET_ID};
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::key::Key;
use crate::store::record::{ForkRecord, Origin};
use crate::store::workers::{Open, Worker};
use crate::sys::identity::Identity;
use crate::sys::xattr::{ACCESS_ACL, CAPABILITIES, SELINUX_LABEL, Xattrs};
use crate::sys::{process, rights};

const EXECUTE: u32 = 0o111;

pub struct Edit {
    /// The fork's file as it is.
    pub seen: ObservedFile,
    /// The ancestor with the edit applied. A database has its content here, logs included.
    pub state: State,
    /// Whether a difference in the mode was taken for an accident.
    pub mode_ignored: bool,
}

impl Edit {
    pub fn of(worker: &Worker, fork: &ForkRecord, open: &Open) -> Result<Self> {
        Self::of_file(worker, &fork.file, Some(&fork.origin), open)
    }

    /// For what is not a regular file, or was none at fork time.
    pub fn of_node(seen: ObservedFile, origin: Option<&Origin>) -> Self {
        let mut state = seen.state.clone();
        if let Some(origin) = origin.filter(|origin| origin.ancestor.state.kind == state.kind) {
            let circumstances = Circumstances {
                replaced: false,
                written: false,
                user: process::user_id(),
                umask: 0,
            };
            state.meta =
                circumstances.intended(&origin.ancestor.state.meta, &origin.meta, &state.meta);
        }
        Self { seen, state, mode_ignored: false }
    }

    pub fn of_file(
        worker: &Worker,
        key: &Key,
        origin: Option<&Origin>,
        open @ Open { file, stat }: &Open,
    ) -> Result<Self> {
        let failed = worker.cannot("read", key);
        let Some(origin) = origin.filter(|origin| origin.ancestor.state.kind == Kind::File) else {
            return Ok(Self::of_node(ObservedFile::of(file, stat, None).map_err(&failed)?, None));
        };
        let seen = ObservedFile::of(file, stat, Some(&origin.pristine())).map_err(&failed)?;
        let content = database::content_of(worker, key, open, &seen)?;
        let content = &content.as_ref().unwrap_or(&seen).state;
        let mut state = State { meta: origin.ancestor.state.meta.clone(), ..*content };
        let mut mode_ignored = false;
        if seen.state.meta != origin.meta {
            let circumstances = Circumstances {
                replaced: !origin.identity.may_be(&Identity::of(file, stat).map_err(&failed)?),
                written: state.digest != origin.ancestor.state.digest,
                user: process::user_id(),
                umask: process::umask().unwrap_or(0o022),
            };
            let now = &seen.state.meta;
            state.meta = circumstances.intended(&state.meta, &origin.meta, now);
            // An overlay that copies a file up leaves most flags behind, and keeps its number.
            if stat.birth > Some(origin.stamp.ctime) {
                state.meta.add_flags_of(&origin.ancestor.state.meta);
            }
            // The kernel takes privileges from a file that another user changes, and so must a commit.
            let has_new_owner = now.uid != origin.meta.uid && !rights::is_trusted(now.uid);
            if circumstances.replaced && has_new_owner
                || circumstances.written && !key.is_in_store() && rights::others_can_write(file)
            {
                drop_privileges_but(&mut state.meta, now);
            }
            mode_ignored = now.mode != origin.meta.mode && now.mode != state.meta.mode;
        }
        Ok(Self { seen, state, mode_ignored })
    }

    /// How the fork's file was seen, with a database's content in place of its file's.
    pub fn into_content(self) -> ObservedFile {
        if self.state.digest == self.seen.state.digest {
            return self.seen;
        }
        ObservedFile {
            stamp: StatSignature::default(),
            state: State { meta: self.seen.state.meta, ..self.state },
        }
    }

    pub fn is_untouched(&self, origin: &Origin) -> bool {
        self.state == origin.ancestor.state
    }
}

/// Leaves `meta` only the set-id bits and capabilities that `kept` has.
fn drop_privileges_but(meta: &mut Meta, kept: &Meta) {
    meta.mode &= !SET_ID | kept.mode;
    if !kept.xattrs.contains_key(CAPABILITIES) {
        meta.xattrs.remove(CAPABILITIES);
    }
}

struct Circumstances {
    /// The fork is another inode than the one that was made.
    replaced: bool,
    written: bool,
    user: u32,
    umask: u32,
}

impl Circumstances {
    /// `ancestor`, with those of the changes from `made` to `now` that were meant.
    fn intended(&self, ancestor: &Meta, made: &Meta, now: &Meta) -> Meta {
        // A new file has its maker's ids. Only other ones can have been chosen.
        let ids_chosen = !self.replaced || now.uid != self.user;
        let id = |ancestor, made, now| if now != made && ids_chosen { now } else { ancestor };
        Meta {
            mode: self.mode(ancestor, made, now),
            uid: id(ancestor.uid, made.uid, now.uid),
            gid: id(ancestor.gid, made.gid, now.gid),
            xattrs: self.xattrs(ancestor, made, now),
        }
    }

    fn mode(&self, ancestor: &Meta, made: &Meta, now: &Meta) -> u32 {
        if now.mode == made.mode {
            return ancestor.mode;
        }
        let by_umask = now.mode & !EXECUTE == 0o666 & !self.umask;
        let lost_acl = made.xattrs.contains_key(ACCESS_ACL) && !now.xattrs.contains_key(ACCESS_ACL);
        let (executable, was_executable) = (now.mode & EXECUTE != 0, made.mode & EXECUTE != 0);
        // When in doubt, nobody is given access that the fork denies them.
        let closes = !was_executable && made.mode & !now.mode & 0o044 != 0;
        if self.replaced && (lost_acl || by_umask && !closes && !(executable && was_executable)) {
            let for_readers = (ancestor.mode & 0o444) >> 2;
            return ancestor.mode | if executable && !was_executable { for_readers } else { 0 };
        }
        let cleared_in_passing = self.replaced || self.written;
        let kept = if cleared_in_passing { SET_ID } else { SET_ID & !made.mode };
        now.mode | ancestor.mode & kept
    }

    fn xattrs(&self, ancestor: &Meta, made: &Meta, now: &Meta) -> Xattrs {
        let mut xattrs = ancestor.xattrs.clone();
        for name in made.xattrs.keys().filter(|name| !now.xattrs.contains_key(*name)) {
            if !(self.replaced || self.written && name == CAPABILITIES) {
                xattrs.remove(name);
            }
        }
        for (name, value) in &now.xattrs {
            if made.xattrs.get(name) != Some(value) && !(self.replaced && name == SELINUX_LABEL) {
                xattrs.insert(name.clone(), value.clone());
            }
        }
        xattrs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mode_after(replaced: bool, user: u32, from: u32, to: u32) -> u32 {
        let meta = |mode| Meta { mode, uid: user, gid: user, xattrs: Xattrs::new() };
        let circumstances = Circumstances { replaced, written: true, user, umask: 0o022 };
        circumstances.intended(&meta(from), &meta(from), &meta(to)).mode
    }

    #[test]
    fn chmod_reaches_the_base() {
        assert_eq!(mode_after(false, 1, 0o600, 0o644), 0o644);
        assert_eq!(mode_after(true, 1, 0o644, 0o755), 0o755);
        assert_eq!(mode_after(true, 1, 0o644, 0o600), 0o600);
        assert_eq!(mode_after(true, 1, 0o700, 0o755), 0o755);
    }

    #[test]
    fn private_fork_stays_private_under_a_private_umask() {
        let meta = |mode| Meta { mode, uid: 1, gid: 1, xattrs: Xattrs::new() };
        let circumstances = Circumstances { replaced: true, written: true, user: 1, umask: 0o077 };
        assert_eq!(circumstances.intended(&meta(0o644), &meta(0o644), &meta(0o600)).mode, 0o600);
    }

    #[test]
    fn saving_does_not_open_a_secret_or_disarm_a_program() {
        assert_eq!(mode_after(true, 1, 0o600, 0o644), 0o600);
        assert_eq!(mode_after(true, 1, 0o600, 0o755), 0o700);
        assert_eq!(mode_after(true, 1, 0o755, 0o644), 0o755);
        assert_eq!(mode_after(false, 1, 0o4755, 0o755), 0o4755);
    }
}
