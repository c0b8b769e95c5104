//! Damage to what snapshots and lazy forks rest on, and copies that lose an overlay's meaning.

use super::{findings, image};
use crate::mounts::Mount;
use crate::project::Project;
use crate::trees::fixture::SAMPLE;

const DAMAGE: [&str; 4] = [
    "echo OLD SRC/MAIN >src/main",
    "truncate -s 3 src/main",
    "rm src/main",
    "echo stray >src/stray",
];

/// The project is `disk`, where `method` works.
fn project(method: &str) -> (Project, Mount) {
    let p = Project::new();
    let disk = image(&p, if method == "snapshot" { "mkfs.btrfs" } else { "mkfs.ext4" });
    p.edit("disk", &format!("rm -rf lost+found; {SAMPLE}; sleep 0.03"));
    (p, disk)
}

fn forkfs(p: &Project, arguments: &str) -> crate::invocation::Invocation {
    p.forkfs(arguments).current_dir(p.path("disk"))
}

fn fork(p: &Project, arguments: &str) -> String {
    forkfs(p, &format!("fork --no-sync . {arguments}")).ok().text().trim_end().into()
}

#[test]
fn as_root_damaged_layer_is_found_and_neither_committed_nor_reused() {
    needs!(Mounts, Program("mkfs.ext4"), Program("mkfs.btrfs"));
    for (method, damage) in ["lazy", "snapshot"].into_iter().flat_map(|it| DAMAGE.map(|d| (it, d)))
    {
        let (p, _disk) = project(method);
        let path = fork(&p, &format!("try --method {method}"));
        p.edit(&path, "mv src lib; echo work >a");
        assert_eq!(findings(&p, "disk"), [""; 0]);
        p.edit("disk", &format!("sleep 0.03; cd .forkfs/layers/*/tree; {damage}"));

        forkfs(&p, "commit try").exits(1).says("damaged").says("reset");
        p.assert_tree("disk", &[SAMPLE]);
        assert_eq!(findings(&p, "disk"), ["damaged_layer"], "{method}: {damage}");
        assert_eq!(p.read(format!("{path}/a")), "work\n");
        forkfs(&p, "reset try").ok();
        p.assert_tree(&path, &[SAMPLE]);
        assert_eq!(findings(&p, "disk"), [""; 0]);
    }
}

#[test]
fn as_root_new_fork_does_not_rest_on_damage_that_nobody_has_found() {
    needs!(Mounts, Program("mkfs.ext4"), Program("mkfs.btrfs"));
    for method in ["lazy", "snapshot"] {
        let (p, _disk) = project(method);
        for (index, damage) in DAMAGE.iter().enumerate() {
            p.assert_tree(fork(&p, &format!("f{index} --method {method}")), &[SAMPLE]);
            let newest = "cd .forkfs/layers; cd $(ls | tail -1)/tree";
            p.edit("disk", &format!("sleep 0.03; {newest}; {damage}"));
        }
        p.assert_tree(fork(&p, &format!("last --method {method}")), &[SAMPLE]);
    }
}

#[test]
fn as_root_edit_of_a_damaged_file_is_not_committed_or_filled_in() {
    needs!(Mounts, Program("mkfs.ext4"));
    let (p, _disk) = project("lazy");
    let path = fork(&p, "try --method lazy");
    p.edit("disk", "truncate -s 3 .forkfs/layers/*/tree/a");
    p.edit(&path, "echo more >>a");
    forkfs(&p, "commit try").exits(1).says("tree/a is damaged");
    p.unmount_forks();
    forkfs(&p, "path try").fault("fork.mount=EIO").exits(1).says("tree/a is damaged");
    p.assert_tree("disk", &[SAMPLE]);
}

#[test]
fn as_root_damaged_git_layer_is_not_committed() {
    needs!(Mounts, Program("mkfs.ext4"), Program("git"));
    let (p, _disk) = project("lazy");
    let commit = "git -c user.name=U -c user.email=u@example.com commit -qam";
    p.edit("disk", &format!("git init -q; git add a; {commit} one; git tag kept"));
    p.edit(fork(&p, "try --method lazy"), &format!("echo new >a; {commit} two"));
    assert_eq!(findings(&p, "disk"), [""; 0]);
    p.edit("disk", "rm .forkfs/layers/*/tree/.git/refs/tags/kept");
    forkfs(&p, "commit try").exits(1).says("damaged");
    assert_eq!(findings(&p, "disk"), ["damaged_layer"]);
    assert_eq!(p.edit("disk", "git tag"), "kept\n");
}

#[test]
fn as_root_copied_lazy_fork_commits_only_if_the_copy_is_whole() {
    needs!(Mounts, Program("mkfs.ext4"), Program("rsync"));
    let directories = "mv src lib; rm -r docs; mkdir docs; echo new >docs/other";
    let copies = [
        ("cp -a p q", directories, true),
        ("rsync -aX p/ q", directories, true),
        ("cp -r p q", directories, false),
        ("rsync -a p/ q", directories, false),
        ("mkdir q; tar -C p -c . | tar -C q -x", directories, false),
        ("rsync -aX --no-devices p/ q", "rm a", false),
        ("rsync -a p/ q", "rm a; echo new >b", true),
    ];
    for (copy, change, is_whole) in copies {
        let p = Project::new();
        let _disk = image(&p, "mkfs.ext4");
        p.edit("disk", &format!("mkdir p; cd p; {SAMPLE}"));
        let forkfs = |place: &str, arguments| p.forkfs(arguments).current_dir(p.path(place));
        p.edit(forkfs("disk/p", "fork . try --method lazy").ok().text().trim_end(), change);
        p.edit("disk", copy);
        // A mount would add marks of its own to the copy.
        forkfs("disk/q", "list").ok();
        if is_whole {
            assert_eq!(findings(&p, "disk/q"), [""; 0], "{copy}");
            forkfs("disk/q", "commit try").ok();
            p.assert_tree("disk/q", &[SAMPLE, change]);
        } else {
            assert_eq!(findings(&p, "disk/q"), ["damaged_overlay"], "{copy}");
            forkfs("disk/q", "commit try").exits(1).says("was copied without").says("cp -a");
            p.assert_tree("disk/q", &[SAMPLE]);
            forkfs("disk/q", "reset try").ok();
            p.assert_tree(forkfs("disk/q", "path try").ok().text().trim_end(), &[SAMPLE]);
        }
    }
}
