//! Nothing leaves an fscrypt directory in the clear. The image's own bytes are the oracle.

use super::image;
use crate::mounts::Mount;
use crate::project::Project;

const SECRET: &str = "nobody-may-read-this";

/// Adds a key of version 2 to the filesystem, and gives an empty directory a policy with it.
const ENCRYPT: &str = "
import fcntl, os, struct, sys
ADD_KEY, SET_POLICY, BY_IDENTIFIER, XTS, CTS = 0xC0506617, 0x800C6613, 2, 1, 4
directory = os.open(sys.argv[1], os.O_DIRECTORY)
request = bytearray(80) + bytes(range(64))
struct.pack_into('I', request, 0, BY_IDENTIFIER)
struct.pack_into('I', request, 40, 64)
fcntl.ioctl(directory, ADD_KEY, request)
fcntl.ioctl(directory, SET_POLICY, bytes([2, XTS, CTS]) + bytes(5) + request[8:24])";

fn encrypt(p: &Project, directory: &str) {
    std::fs::create_dir(p.path(directory)).unwrap();
    p.program("python3").args(["-c", ENCRYPT, directory]).ok();
}

fn project() -> (Project, Mount) {
    let p = Project::new();
    let disk = image(&p, "mkfs.ext4 -O encrypt -b 4096");
    p.write("disk/p/plain", "old\n");
    encrypt(&p, "disk/p/vault");
    p.write(format!("disk/p/vault/{SECRET}"), SECRET);
    p.write("disk/p/vault/key", SECRET);
    (p, disk)
}

#[track_caller]
fn assert_secret_is_not_on_the_disk(p: &Project, secret: &str) {
    p.edit("disk", "sync -f .");
    p.program("grep").args(["-qaF", secret, "../image"]).exits(1);
}

#[test]
fn as_root_encrypted_directory_is_not_forked_into_a_plain_store() {
    needs!(Mounts, Program("mkfs.ext4"), Program("python3"));
    let (p, _disk) = project();
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk/p"));
    for command in ["fork vault/key a", "fork vault a", "fork . a --method copy", "fork . a"] {
        forkfs(command).exits(1).says("in the clear").says("--store");
    }
    p.edit(forkfs("fork . a --exclude vault").ok().text().trim_end(), "echo new >plain");
    forkfs("commit a").ok();

    // That is the way out, and later commands find the store by themselves.
    p.append(forkfs("fork vault/key b --store vault").ok().text().trim_end(), "!");
    forkfs("commit vault/key b").ok();
    assert_eq!(p.read("disk/p/vault/key"), format!("{SECRET}!"));
    assert_secret_is_not_on_the_disk(&p, SECRET);
}

#[test]
fn as_root_git_remote_copies_nothing_encrypted_into_a_plain_store() {
    needs!(Mounts, Program("mkfs.ext4"), Program("python3"));
    let (p, _disk) = project();
    let helper = crate::project::binary().with_file_name("git-remote-forkfs");
    let fetch = p.program(helper).arg("origin").arg(p.path("disk/p"));
    fetch.stdin("connect git-upload-pack\n").exits(1).says("in the clear");
}

#[test]
fn as_root_commit_copies_nothing_out_of_a_directory_that_was_encrypted_since() {
    needs!(Mounts, Program("mkfs.ext4"), Program("python3"));
    let (p, _disk) = project();
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk/p"));
    p.write("disk/p/later/key", "old");
    p.write(forkfs("fork later/key a").ok().text().trim_end(), "new");
    p.edit("disk/p", "rm -r later");
    encrypt(&p, "disk/p/later");
    p.write("disk/p/later/key", SECRET);
    forkfs("commit a --overwrite --in-place").exits(1).says("in the clear");

    let fork = forkfs("fork . b --method copy --exclude vault --exclude later").ok().text();
    let inside = format!("{}/inside", fork.trim_end());
    encrypt(&p, &inside);
    p.write(format!("{inside}/key"), SECRET);
    forkfs("commit b").exits(1).says("encrypted");
    assert_secret_is_not_on_the_disk(&p, SECRET);
}

#[test]
fn as_root_mount_keeps_no_version_in_the_clear() {
    needs!(Mounts, Fuse, Program("mkfs.ext4"), Program("python3"));
    let (p, _disk) = project();
    p.edit("", "mkdir view");
    p.forkfs("dirmaxv -s 5 .").current_dir(p.path("disk/p")).ok();
    p.forkfs("mount disk/p view").ok();
    let _view = Mount(p.path("view"));
    p.write("view/plain", "new\n");
    assert!(std::fs::write(p.path("view/vault/key"), "new\n").is_err());
    p.forkfs("unmount view").ok();
    assert_eq!(p.read("disk/p/vault/key"), SECRET);
    assert_secret_is_not_on_the_disk(&p, SECRET);
}

#[test]
fn as_root_project_inside_an_encrypted_directory_works_and_stays_encrypted() {
    needs!(Mounts, Program("mkfs.ext4"), Program("python3"));
    let (p, _disk) = project();
    let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk/p/vault"));
    for method in ["copy", "lazy"] {
        let fork = forkfs(&format!("fork . try --method {method}")).ok().text();
        p.edit(fork.trim_end(), "echo more >>key; mkdir d; cp key d");
        forkfs("commit try").ok();
        assert_eq!(p.read("disk/p/vault/d/key"), format!("{SECRET}more\n"));
        forkfs("undo").ok();
    }
    p.commit("disk/p/vault/key", "new");
    forkfs("undo").ok();
    assert_eq!(p.read("disk/p/vault/key"), SECRET);
    assert_secret_is_not_on_the_disk(&p, SECRET);
}
