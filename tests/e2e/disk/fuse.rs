//! FUSE filesystems: local ones work, and those that may be remote are refused.

use super::await_mount;
use crate::invocation::Running;
use crate::mounts::Mount;
use crate::project::Project;

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// Shows `disk` at `remote` with sshfs, which talks to its server through FIFOs and uses no network.
fn sshfs(p: &Project) -> (Mount, [Running; 2]) {
    p.edit("", "mkdir remote; mkfifo requests replies");
    let start = |script: &str| p.program("sh").args(["-c", script]).spawn();
    let server = start(&format!("exec {SFTP_SERVER} <requests >replies"));
    let client = start("exec sshfs -f -o passive :$PWD/disk remote >requests <replies");
    await_mount(p, "remote");
    (Mount(p.path("remote")), [server, client])
}

fn bindfs(p: &Project, arguments: &str, point: &str) -> Mount {
    p.edit("", &format!("mkdir -p {point}; bindfs {arguments} {point}"));
    p.stop_service();
    Mount(p.path(point))
}

fn project() -> (Project, Mount) {
    let p = Project::new();
    let disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    p.write("disk/p/a", "old\n");
    (p, disk)
}

fn is_safe(p: &Project, directory: &str) -> bool {
    let document = p.forkfs("doctor --json").arg(directory).run().document();
    assert_eq!(document["features"][0]["name"], "filesystem");
    document["features"][0]["available"] == true
}

#[test]
fn as_root_sshfs_is_refused_for_a_store_or_a_base_and_beneath_bindfs() {
    needs!(Mounts, Fuse, Program("sshfs"), Program(SFTP_SERVER), Program("bindfs"));
    let (p, _disk) = project();
    let _remote = sshfs(&p);
    let _bound = bindfs(&p, "remote", "bound");
    for place in ["remote/p", "bound/p"] {
        assert!(!is_safe(&p, place));
        p.forkfs("fork a try").current_dir(p.path(place)).exits(1).says("can't be made safe");
        for base in [place, &format!("{place}/a")] {
            p.forkfs("fork --store .forkfs")
                .args([base, "try"])
                .exits(1)
                .says("can't be made safe");
        }
    }
    assert!(!p.path("disk/p/.forkfs").exists());
}

#[test]
fn as_root_base_that_has_become_remote_is_not_rewritten() {
    needs!(Mounts, Fuse, Program("sshfs"), Program(SFTP_SERVER));
    let (p, _disk) = project();
    p.write("remote/p/a", "old\n");
    p.fork_with("remote/p/a", "try", "new\n");
    p.edit("", "rm -r remote");
    let _remote = sshfs(&p);
    p.forkfs("commit try --in-place").exits(1).says("fuse.sshfs");
    assert_eq!(p.read("disk/p/a"), "old\n");
}

#[test]
fn as_root_unknown_server_is_refused_until_the_user_says_that_it_is_local() {
    needs!(Mounts, Fuse, Program("bindfs"));
    let (p, _disk) = project();
    let _cloud = bindfs(&p, "-o subtype=cloud disk", "cloud");
    let fork = || p.forkfs("fork a try").current_dir(p.path("cloud/p"));
    fork().exits(1).says("FORKFS_LOCAL_FUSE=fuse.cloud");
    fork().env("FORKFS_LOCAL_FUSE", "fuse.other,fuse.cloud").ok();
}

#[test]
fn as_root_bindfs_works_and_its_server_is_asked_to_flush_every_file() {
    needs!(Mounts, Fuse, Strace, Program("bindfs"));
    let (p, _disk) = project();
    p.edit("", "mkdir bound; cd disk/p; for n in $(seq 40); do echo old >file-$n; done");
    let strace = ["strace", "-f", "-y", "-e", "trace=fsync", "-o", "../strace.log"];
    let server = p.program("bindfs").args(["-f", "disk", "bound"]).under(strace).spawn();
    let bound = Mount(p.path("bound"));
    await_mount(&p, "bound");
    assert!(is_safe(&p, "bound/p"));
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("bound/p"));
    let fork = forkfs("fork . try --method copy").ok().text();
    p.edit(fork.trim_end(), "for file in file-*; do echo new >$file; done");
    forkfs("commit try").ok();
    assert_eq!(p.edit("disk/p", "cat file-* | sort -u"), "new\n");

    p.stop_service();
    drop(bound);
    server.wait();
    let log = p.read("../strace.log");
    for place in ["/forks/", "/versions/"] {
        let flushes = log.lines().filter(|call| call.contains(place) && call.contains("file-"));
        assert!(flushes.count() >= 40, "{place}: {log}");
    }
}
