//! Which method a fork gets, and snapshots.

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::mounts::Mount;
use crate::project::Project;

/// A project on a btrfs of its own, in the subvolume `disk/tree`.
fn on_btrfs() -> (Project, Mount) {
    let p = Project::new();
    p.edit("", "truncate -s 200M ../image; mkfs.btrfs -q ../image >/dev/null");
    let disk = Mount::new(&p, "-o loop ../image", "disk");
    p.edit("disk", &format!("btrfs subvolume create tree; cd tree; {SAMPLE}; sleep 0.03"));
    (p, disk)
}

#[test]
fn show_and_doctor_agree_on_the_method_and_say_why() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". try");
    let (doctor, fork) =
        (p.forkfs("doctor").json(0), p.forkfs("show try").json(0)["forks"][0].take());
    assert_eq!((&doctor["method"], &doctor["why"]), (&fork["method"], &fork["why"]));
    let line = format!("{}, because {}", p.method(), fork["why"].as_str().unwrap());
    for command in ["doctor", "show try"] {
        assert!(p.forkfs(command).ok().text().contains(&line), "{command}");
    }
}

#[test]
fn method_that_cannot_work_is_refused_with_its_cause_and_no_fork() {
    let p = Project::made_by(SAMPLE);
    p.forkfs("fork src try --method snapshot")
        .exits(1)
        .says("src is not a btrfs subvolume")
        .says("btrfs subvolume create");
    for method in ["snapshot", "lazy"] {
        p.forkfs("fork a try --method").arg(method).exits(2).says("for directories");
    }
    assert!(p.fork_names().is_empty());
}

#[test]
fn reset_keeps_the_method_that_was_asked_for() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". try --method copy");
    assert_eq!(p.forkfs("reset try").json(0)["forks"][0]["method"], "copy");
}

#[test]
fn as_root_subvolume_is_forked_by_snapshot_for_its_owner_too() {
    needs!(Mounts, Program("btrfs"));
    let (p, _disk) = on_btrfs();
    p.give_all_away();
    let by_owner = |program: crate::invocation::Invocation| {
        program.current_dir(p.path("disk/tree")).by_stranger(&[])
    };
    let forkfs = |arguments| by_owner(p.forkfs_locally(arguments));
    let fork = forkfs("fork . try").json(0)["forks"][0].take();
    forkfs("fork . other").ok();
    assert_eq!(fork["method"], "snapshot");
    assert_eq!(p.edit("", "btrfs subvolume list disk | grep -c layers/"), "1\n");

    let script = format!("umask 022; cd {}; ! test -e .forkfs; {EVERY_CHANGE}", fork["path"]);
    by_owner(p.program("sh").args(["-ec", &script])).ok();
    for command in ["commit try", "discard other", "gc"] {
        forkfs(command).ok();
    }
    p.assert_tree("disk/tree", &[SAMPLE, EVERY_CHANGE]);
    assert_eq!(p.edit("", "btrfs subvolume list disk | wc -l"), "1\n");
}

#[test]
fn as_root_subvolume_with_another_inside_is_not_snapshot_without_it() {
    needs!(Mounts, Program("btrfs"));
    let (p, _disk) = on_btrfs();
    p.edit("disk/tree", "btrfs subvolume create inner; echo precious >inner/file");
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk/tree"));
    forkfs("fork . try --method snapshot").exits(1).says("inner is a mount point or a subvolume");
    let fork = forkfs("fork . try").ok().text();
    assert_eq!(p.read(format!("{}/inner/file", fork.trim_end())), "precious\n");
}

#[test]
fn as_root_file_that_came_and_went_around_a_snapshot_is_in_no_later_fork() {
    needs!(Mounts, Program("btrfs"));
    let (p, _disk) = on_btrfs();
    let forkfs = |arguments| p.forkfs(arguments).current_dir(p.path("disk/tree"));
    let forking = forkfs("fork . first --exclude secret").stop_at("fork.copy");
    p.edit("disk/tree", "touch passing secret");
    let first = forking.resume().exits(0).text();
    p.edit("disk/tree", "rm passing");
    assert!(!p.path(first.trim_end()).join("secret").exists());
    p.assert_tree(forkfs("fork . later --exclude secret").ok().text().trim_end(), &[SAMPLE]);
}
