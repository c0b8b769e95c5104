//! Where `syncfs` can't be trusted, each file is flushed.

use std::fs::File;

use crate::mounts::{Mount, fill};
use crate::project::Project;

/// More files than are flushed one by one anywhere.
const MANY: &str = "mkdir d; for n in $(seq 40); do echo old >d/file-$n; done; ln -s d link";

/// An overlay at `merged`, on whatever is mounted at `disk`.
fn overlay(p: &Project) -> Mount {
    p.edit("disk", "mkdir lower upper work");
    Mount::new(
        p,
        "-t overlay -o lowerdir=disk/lower,upperdir=disk/upper,workdir=disk/work o",
        "merged",
    )
}

/// Runs forkfs in `directory`. Returns its output, and how many of [`MANY`] it flushed.
fn flushed_by(p: &Project, directory: &str, arguments: &str) -> (String, usize) {
    let log = p.outside("strace.log");
    let strace = ["strace", "-f", "-y", "-e", "trace=fsync", "-o", log.to_str().unwrap()];
    let output = p.forkfs_locally(arguments).current_dir(p.path(directory)).under(strace).ok();
    let log = p.read(log);
    let flushed = (1..=40).filter(|number| log.contains(&format!("file-{number}>")));
    (output.text().trim_end().into(), flushed.count())
}

#[test]
fn as_root_every_file_is_flushed_on_overlayfs_and_none_where_syncfs_does_it() {
    needs!(Mounts, Strace);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    let _overlay = overlay(&p);
    for (place, expected) in [("merged/p", 40), ("disk/p", 0)] {
        p.edit("", &format!("mkdir {place}; cd {place}; {MANY}"));
        let (fork, by_fork) = flushed_by(&p, place, "fork . try --method copy");
        let by_reset = flushed_by(&p, place, "reset try").1;
        p.edit(fork, "for file in d/*; do echo new >$file; done; ln -sfn d/file-1 link");
        let [by_commit, by_undo] = ["commit try", "undo"].map(|it| flushed_by(&p, place, it).1);
        assert_eq!([by_fork, by_reset, by_commit, by_undo], [expected; 4], "{place}");
    }
}

#[test]
fn as_root_base_on_another_filesystem_is_flushed_before_its_fork_goes() {
    needs!(Mounts, Strace);
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    p.edit("disk", MANY);
    let files: Vec<_> = (1..=40).map(|number| format!("disk/d/file-{number}")).collect();
    let forks = p.forkfs("fork --store .forkfs").args(&files).arg("try").ok().text();
    forks.lines().chain(files.iter().map(String::as_str)).for_each(|it| p.write(it, "same\n"));
    assert_eq!(flushed_by(&p, "", "commit try").1, 40);
}

#[test]
fn as_root_commit_in_a_container_fails_if_the_disk_refuses_its_data() {
    needs!(Mounts, Program("mkfs.ext4"));
    let p = Project::new();
    // The image is sparse, and once its host is full only its first blocks can be written.
    let _host = Mount::new(&p, "-t tmpfs -o size=48m tmpfs", "host");
    File::create(p.path("host/image")).unwrap().set_len(120 << 20).unwrap();
    let eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0";
    p.edit(
        "host",
        &format!("mkfs.ext4 -q -b 4096 -N 1000 -E {eager} image; fallocate -l 12M image"),
    );
    let _disk = Mount::new(&p, "-o loop host/image", "disk");
    let _overlay = overlay(&p);
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("merged"));
    p.edit("merged", MANY);
    let fork = forkfs("fork . try").ok().text();
    p.edit(
        fork.trim_end(),
        "for file in d/*; do head -c 400K /dev/urandom >$file; done; sync -f .",
    );

    fill(&p.path("host/filler"));
    // The disk is back before the registry is written, so only the flush of the content can tell.
    let mut commit = forkfs("commit try").fault("commit.intent=stop").spawn();
    let went_on = commit.wait_for_stop();
    std::fs::remove_file(p.path("host/filler")).unwrap();
    assert!(!went_on, "{}", commit.resume());
    commit.wait().exits(1).says("flush");
    assert_eq!(p.edit("merged", "cat d/* | sort -u"), "old\n");
}

#[test]
fn as_root_mount_on_overlayfs_flushes_what_it_fills() {
    needs!(Mounts, Fuse, Strace, Program("git"));
    let p = Project::new();
    let _disk = Mount::new(&p, "-t tmpfs tmpfs", "disk");
    let _overlay = overlay(&p);
    let commit = "git -c user.name=U -c user.email=u@example.com commit -qm one";
    p.edit(
        "",
        &format!("mkdir view merged/p source; cd source; {MANY}; git init -q; git add .; {commit}"),
    );
    let strace = ["strace", "-f", "-y", "-e", "trace=fsync,pwrite64", "-o", "../strace.log"];
    let mount =
        p.forkfs_locally("mount merged/p view --git source --foreground").under(strace).spawn();
    let _view = Mount(p.path("view"));
    super::await_mount(&p, "view");
    assert_eq!(p.read("view/d/file-7"), "old\n");
    p.forkfs("unmount view").ok();
    mount.wait().exits(0);

    let log = p.read("../strace.log");
    let calls = |name: &str| -> Vec<_> { log.lines().filter(|it| it.contains(name)).collect() };
    assert!(calls("file-8>").iter().any(|call| call.contains("fsync(")), "{log}");
    let filled = calls("file-7>");
    assert!(filled.iter().any(|call| call.contains("pwrite64(")), "{log}");
    assert!(filled.last().unwrap().contains("fsync("), "{log}");
}
