//! What a file has besides its bytes: mode, owner, attributes, holes and times.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{XattrFlags, getxattr, removexattr, setxattr};

use crate::project::{Project, STRANGER, notices};

const ACL: &str = "system.posix_acl_access";

fn mode(p: &Project, path: impl AsRef<Path>) -> u32 {
    p.stat(path).mode() & 0o7777
}

fn xattr(p: &Project, path: impl AsRef<Path>, name: &str) -> Option<Vec<u8>> {
    let mut value = [0; 256];
    let length = getxattr(p.path(path), name, &mut value).ok()?;
    Some(value[..length].to_vec())
}

fn set_xattr(p: &Project, path: impl AsRef<Path>, name: &str, value: &[u8]) -> bool {
    setxattr(p.path(path), name, value, XattrFlags::empty()).is_ok()
}

fn long_ago(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000 + seconds, 123_456_789)
}

#[test]
fn mode_is_kept_whatever_the_umask() {
    for (umask, bits) in [("077", 0o4755), ("077", 0o2775), ("000", 0o600), ("022", 0o444)] {
        let p = Project::with(&[("a", "old\n")]);
        p.chmod("a", bits);
        let forkfs = |arguments| p.forkfs(arguments).after_shell(&format!("umask {umask}"));
        let fork = forkfs("fork a draft").ok().text().trim_end().to_owned();
        assert_eq!(mode(&p, &fork), bits);
        p.save_by_rename(&fork, "new\n");
        p.chmod(&fork, bits);
        forkfs("commit a draft").ok();
        assert_eq!((p.read("a"), mode(&p, "a")), ("new\n".into(), bits));
        forkfs("undo").ok();
        assert_eq!((p.read("a"), mode(&p, "a")), ("old\n".into(), bits));
    }
}

#[test]
fn setuid_bit_that_an_edit_clears_is_kept_or_reported() {
    let p = Project::with(&[("a", "old\n")]);
    p.chmod("a", 0o4755);
    let fork = p.fork("a", "draft");
    // The kernel clears the bit when a process without CAP_FSETID writes.
    let edit = p.program("tee").arg(fork).stdin("new\n");
    edit.unprivileged().ok();
    let document = p.forkfs("commit a draft").unprivileged().json(0);
    let reported = notices(&document).contains(&"metadata");
    assert!(mode(&p, "a") == 0o4755 || reported, "{document}");
}

#[test]
fn mode_given_to_the_fork_reaches_the_base_and_is_undone() {
    for flags in ["", "--in-place"] {
        let p = Project::with(&[("a", "old\n")]);
        p.chmod("a", 0o644);
        p.chmod(p.fork("a", "draft"), 0o755);
        p.forkfs(&format!("commit a draft {flags}")).ok();
        assert_eq!(mode(&p, "a"), 0o755);
        p.forkfs(&format!("undo {flags}")).ok();
        assert_eq!(mode(&p, "a"), 0o644);
    }
}

#[test]
fn mode_given_to_the_base_survives_an_edit_in_the_fork() {
    let p = Project::with(&[("a", "old\n")]);
    p.chmod("a", 0o644);
    p.fork_with("a", "draft", "new\n");
    p.chmod("a", 0o600);
    p.forkfs("commit a draft").ok();
    assert_eq!((p.read("a"), mode(&p, "a")), ("new\n".into(), 0o600));
}

#[test]
fn acl_and_xattrs_survive_an_editor_that_saves_by_rename() {
    let p = Project::with(&[("a", "old\n")]);
    needs!(Program("setfacl"), Probed("user xattrs", set_xattr(&p, "a", "user.note", b"\0x")));
    p.program("setfacl").args(["-m", "u:12345:r", "a"]).ok();
    let attributes = |path: &Path| [ACL, "user.note"].map(|name| xattr(&p, path, name));
    let before = attributes("a".as_ref());
    let fork = p.fork("a", "draft");
    assert_eq!(attributes(&fork), before);
    p.save_by_rename(&fork, "new\n");
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "new\n");
    assert_eq!(attributes("a".as_ref()), before);
}

#[test]
fn default_acl_of_the_project_is_not_added_to_a_file_that_had_none() {
    needs!(Program("setfacl"));
    let p = Project::with(&[("a", "old\n")]);
    p.program("setfacl").args(["-d", "-m", "u:12345:rw", "."]).ok();
    p.commit("a", "new\n");
    assert_eq!(xattr(&p, "a", ACL), None);
}

#[test]
fn xattrs_changed_in_the_fork_reach_the_base() {
    let p = Project::with(&[("a", "old\n")]);
    needs!(Probed("user xattrs", set_xattr(&p, "a", "user.old", b"1")));
    let fork = p.fork_with("a", "draft", "new\n");
    removexattr(&fork, "user.old").unwrap();
    assert!(set_xattr(&p, &fork, "user.new", b"2"));
    p.forkfs("commit a draft").ok();
    assert_eq!(xattr(&p, "a", "user.old"), None);
    assert_eq!(xattr(&p, "a", "user.new"), Some(b"2".to_vec()));
}

#[test]
fn read_only_file_keeps_its_xattrs_without_privilege() {
    let p = Project::with(&[("a", "old\n")]);
    needs!(Probed("user xattrs", set_xattr(&p, "a", "user.note", b"1")));
    p.chmod("a", 0o444);
    let fork = p.forkfs("fork a draft").unprivileged().ok().text();
    p.save_by_rename(fork.trim_end(), "new\n");
    p.chmod(fork.trim_end(), 0o444);
    p.forkfs("commit a draft").unprivileged().ok();
    assert_eq!(xattr(&p, "a", "user.note"), Some(b"1".to_vec()));
}

#[test]
fn holes_survive_fork_commit_and_undo() {
    const SIZE: u64 = 32 << 20;
    for flags in ["", "--in-place"] {
        let p = Project::new();
        let open = |path| File::options().write(true).open(p.path(path)).unwrap();
        let is_sparse = |path: &Path| p.stat(path).len() == SIZE && p.stat(path).blocks() < 8192;
        p.write("a", "head");
        open("a".into()).set_len(SIZE).unwrap();
        let fork = p.fork("a", "draft");
        assert!(is_sparse(&fork));
        open(fork.clone()).write_all_at(b"middle", SIZE / 2).unwrap();
        let edited = p.bytes(&fork);

        p.forkfs(&format!("commit a draft {flags}")).ok();
        assert!(is_sparse("a".as_ref()) && p.bytes("a") == edited, "{flags}");
        p.forkfs(&format!("undo {flags}")).ok();
        assert!(is_sparse("a".as_ref()), "{flags}");
        assert_eq!(p.bytes("a")[SIZE as usize / 2], 0);
    }
}

#[test]
fn fork_keeps_the_mtime_of_its_base() {
    let p = Project::with(&[("a", "old\n")]);
    p.set_mtime("a", long_ago(0));
    assert_eq!(p.mtime(p.fork("a", "draft")), long_ago(0));
}

#[test]
fn committed_files_are_newer_than_the_last_build_and_keep_their_order() {
    let oldest_first = ["c", "a", "d", "b"];
    let p = Project::with(&oldest_first.map(|base| (base, "old\n")));
    for (age, base) in (0..).zip(oldest_first) {
        p.set_mtime(p.fork_with(base, "draft", "new\n"), long_ago(age));
    }
    p.write("output", "built\n");
    p.forkfs("commit draft").ok();
    let times = ["output", "c", "a", "d", "b"].map(|file| p.mtime(file));
    assert!(times.is_sorted_by(|a, b| a < b), "{times:?}");
}

#[test]
fn undone_and_restored_files_are_newer_than_the_last_build() {
    for command in ["undo", "restore a 0", "undo --in-place"] {
        let p = Project::with(&[("a", "old\n")]);
        p.set_mtime("a", long_ago(0));
        p.commit("a", "new\n");
        p.write("output", "built\n");
        p.forkfs(command).ok();
        assert!(p.mtime("a") > p.mtime("output"), "{command}");
    }
}

#[test]
fn file_that_a_commit_does_not_change_keeps_inode_and_times() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.set_mtime("b", long_ago(0));
    let inode = p.stat("b").ino();
    p.fork_with("a", "draft", "new\n");
    p.save_by_rename(p.fork("b", "draft"), "old\n");
    p.forkfs("commit draft").ok();
    assert_eq!((p.stat("b").ino(), p.mtime("b")), (inode, long_ago(0)));
}

#[test]
fn as_root_owner_and_setuid_bit_survive_an_editor_that_saves_by_rename() {
    needs!(Root);
    let p = Project::with(&[("a", "old\n")]);
    p.give_away("a");
    p.chmod("a", 0o4755);
    let state = |path: &Path| (p.stat(path).uid(), p.stat(path).gid(), mode(&p, path));
    let fork = p.fork("a", "draft");
    assert_eq!(state(&fork), (STRANGER, STRANGER, 0o4755));
    p.program("sed").args(["-i", "s/old/new/"]).arg(&fork).ok();
    p.forkfs("commit a draft").ok();
    assert_eq!(state("a".as_ref()), (STRANGER, STRANGER, 0o4755));

    p.save_by_rename(p.fork("a", "draft"), "newer\n");
    p.forkfs("commit a draft").ok();
    assert_eq!((p.stat("a").uid(), p.stat("a").gid()), (STRANGER, STRANGER));
}

#[test]
fn as_root_owner_that_cannot_be_kept_is_reported_and_takes_the_setuid_bit_with_it() {
    needs!(Root);
    let p = Project::with(&[("a", "old\n")]);
    p.give_away("a");
    p.chmod("a", 0o4755);
    let fork = p.forkfs("fork a draft").unprivileged().ok().text();
    p.write(fork.trim_end(), "new\n");
    let document = p.forkfs("commit a draft").unprivileged().json(0);
    assert!(notices(&document).contains(&"metadata"), "{document}");
    assert_eq!((p.stat("a").uid(), mode(&p, "a")), (0, 0o755));
}
