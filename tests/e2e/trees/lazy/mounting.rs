//! A lazy fork that has lost its mount.

use super::{DIRECTORY_CHANGES, LAZY, method_of};
use crate::project::{Project, notices};
use crate::trees::fixture::{EVERY_CHANGE, SAMPLE};

fn after_a_reboot(change: &str) -> (Project, std::path::PathBuf) {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(LAZY, change);
    p.unmount_forks();
    assert!(!fork.join("tool").exists());
    (p, fork)
}

#[test]
fn as_root_any_command_that_touches_it_mounts_it_again() {
    needs!(Mounts);
    for command in [
        "path try",
        "show try",
        "list",
        "diff try",
        "commit try --dry-run",
        "fork . child --from try",
    ] {
        let (p, fork) = after_a_reboot(EVERY_CHANGE);
        p.forkfs(command).ok();
        p.assert_tree(&fork, &[SAMPLE, EVERY_CHANGE]);
        assert_eq!(method_of(&p, "try"), "lazy");
    }
}

#[test]
fn as_root_one_that_cannot_be_mounted_is_committed_from_its_layers() {
    needs!(Mounts);
    for change in [EVERY_CHANGE, DIRECTORY_CHANGES, "true"] {
        let (p, _) = after_a_reboot(change);
        p.forkfs("commit try").fault("fork.mount=EIO").ok();
        p.assert_tree("", &[SAMPLE, change]);
    }
}

#[test]
fn as_root_one_that_cannot_be_mounted_is_filled_in_with_its_changes_still_known() {
    needs!(Mounts);
    for change in [EVERY_CHANGE, DIRECTORY_CHANGES] {
        let (p, fork) = after_a_reboot(change);
        let (patch, before) = (p.forkfs("diff try").ok().stdout, p.forkfs("show try").json(0));
        p.unmount_forks();
        assert_eq!(notices(&p.forkfs("path try").fault("fork.mount=EIO").json(0)), ["unmounted"]);
        assert_ne!(method_of(&p, "try"), "lazy");
        p.assert_tree(&fork, &[SAMPLE, change]);
        assert_eq!(p.forkfs("diff try").ok().stdout, patch);
        assert_eq!(
            p.forkfs("show try").json(0)["forks"][0]["changes"],
            before["forks"][0]["changes"]
        );
        p.forkfs("commit try").ok();
        p.forkfs("gc").ok();
        p.assert_tree("", &[SAMPLE, change]);
        assert_eq!(p.late_versions(), [""; 0]);
    }
}

#[test]
fn as_root_one_that_is_unmounted_during_its_commit_deletes_nothing() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    p.fork_edited(LAZY, "echo new >a; echo new >src/lib");
    let commit = p.forkfs("commit try").stop_at("commit.stage");
    p.unmount_forks();
    commit.resume().exits(3);
    p.assert_tree("", &[SAMPLE]);
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, "echo new >a; echo new >src/lib"]);
}

#[test]
fn as_root_second_overlay_is_not_mounted_while_the_first_is_in_use() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(LAZY, "echo new >a");
    let holder = crate::holder::Holder::appending(&p, fork.join("a"));
    p.unmount_forks();
    p.forkfs("path try").ok().says("still mounted for some process");
    holder.write_and_exit("precious");
    p.forkfs("gc").ok();
    assert_eq!(
        (p.read(fork.join("a")), p.late_versions()),
        ("new\n".into(), vec!["new\nprecious\n".into()])
    );
}

#[test]
fn as_root_what_was_written_at_its_path_meanwhile_is_kept() {
    needs!(Mounts);
    let (p, fork) = after_a_reboot("true");
    p.write(fork.join("stray"), "precious\n");
    p.forkfs("commit try").ok().says("lost");
    assert_eq!(p.edit("", "cat .forkfs/lost/*/stray"), "precious\n");
}

#[test]
fn as_root_owner_who_cannot_see_the_marks_is_not_left_to_guess_wrongly() {
    needs!(Mounts);
    let unable = |p: &Project, command| {
        p.forkfs_locally(command).env("FORKFS_SOCKET", "/none").unprivileged()
    };
    let (p, fork) = after_a_reboot("echo new >src/lib");
    unable(&p, "commit try").exits(1).says("forkfs path");
    unable(&p, "path try").ok().says("replaced by another");
    p.assert_tree(&fork, &[SAMPLE, "echo new >src/lib"]);

    for change in [DIRECTORY_CHANGES, "rm -r docs; mv src docs"] {
        let (p, fork) = after_a_reboot(change);
        for command in ["commit try", "path try"] {
            unable(&p, command).exits(1).says("forkfs daemon");
        }
        unable(&p, "list").ok();
        p.forkfs("path try").ok();
        p.assert_tree(&fork, &[SAMPLE, change]);
    }
}

#[test]
fn as_root_fork_of_one_that_loses_its_mount_meanwhile_is_refused() {
    needs!(Mounts);
    let p = Project::made_by(SAMPLE);
    p.fork_edited(LAZY, "echo new >a");
    let forking = p.forkfs("fork . child --from try --method copy").stop_at("fork.copy");
    p.unmount_forks();
    forking.resume().exits(3);
    assert_eq!(p.fork_names(), ["try"]);
}

#[test]
fn as_root_shell_beneath_the_new_mount_is_told_and_its_write_is_kept() {
    needs!(Mounts);
    let (p, fork) = after_a_reboot("true");
    let script =
        format!("{} path try 2>&1; echo precious >mine", crate::project::binary().display());
    assert!(p.edit(&fork, &script).contains("enter it again"));
    p.forkfs("commit try").ok();
    assert_eq!(p.late_versions(), ["precious\n"]);
}

#[test]
fn as_root_removing_its_empty_place_loses_nothing() {
    needs!(Mounts);
    for tidying in ["rmdir ../place", "rmdir ../place; mkdir ../place"] {
        let p = Project::made_by(SAMPLE);
        p.fork_edited(&format!("{LAZY} --at place"), EVERY_CHANGE);
        p.unmount_forks();
        p.edit("src", tidying);
        p.forkfs("commit try").ok();
        p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    }
}
