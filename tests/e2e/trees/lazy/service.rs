//! Lazy forks that the service mounts for an ordinary user.

use super::{DIRECTORY_CHANGES, layers};
use crate::daemon::Daemon;
use crate::invocation::Invocation;
use crate::project::{Project, STRANGER};
use crate::trees::fixture::SAMPLE;

struct Scene {
    p: Project,
    daemon: Daemon,
}

impl Scene {
    fn new() -> Self {
        let p = Project::made_by(SAMPLE);
        p.give_all_away();
        Self { p, daemon: Daemon::start(&format!("operations = [{STRANGER}]")) }
    }

    fn forkfs(&self, arguments: &str) -> Invocation {
        self.daemon.client(&self.p, arguments).by_stranger(&[STRANGER])
    }

    fn sh(&self, dir: &str, script: &str) -> Invocation {
        let shell = self.p.program("sh").args(["-ec", &format!("umask 022; {script}")]);
        shell.current_dir(dir).by_stranger(&[STRANGER])
    }

    fn fork(&self) -> String {
        self.forkfs("fork . try --method lazy").ok().text().trim_end().to_owned()
    }
}

#[test]
fn as_root_users_fork_renames_directories_and_comes_back_after_a_reboot() {
    needs!(Mounts);
    let mut scene = Scene::new();
    let fork = scene.fork();
    // `mv` would fall back to copying.
    scene
        .sh(
            &fork,
            "/usr/bin/python3 -c \"import os; os.rename('src', 'x'); os.rename('x', 'src')\"",
        )
        .ok();
    scene.sh(&fork, DIRECTORY_CHANGES).ok();
    scene.p.unmount_forks();
    scene.daemon.restart();
    scene.forkfs("path try").ok();
    scene.p.assert_tree(&fork, &[SAMPLE, DIRECTORY_CHANGES]);
    scene.forkfs("commit try").ok();
    scene.forkfs("gc").ok();
    scene.p.assert_tree("", &[SAMPLE, DIRECTORY_CHANGES]);
    assert_eq!(scene.p.edit("", "grep -F \"$PWD\" /proc/self/mountinfo || true"), "");
}

#[test]
fn as_root_mount_gives_its_user_no_right_to_files_of_others() {
    needs!(Mounts);
    let scene = Scene::new();
    let (fork, p) = (scene.fork(), &scene.p);
    p.unmount_forks();
    p.edit(&layers(p)[0], "echo secret >closed; chmod 600 closed; echo theirs >open");
    scene.forkfs("path try").ok();
    for script in ["cat closed", "mv closed mine; cat mine", "chmod 644 closed", "echo mine >>open"]
    {
        let outcome = scene.sh(&fork, script).run();
        assert!(!outcome.status.success() && outcome.stdout.is_empty(), "{outcome}");
    }
    assert_eq!(p.edit("", "grep -rl secret .forkfs/overlays || true"), "");
    let mount = p.edit("", "grep -F \"$PWD\" /proc/self/mountinfo");
    assert!(mount.contains("nosuid,nodev"), "{mount}");
}

#[test]
fn as_root_service_mounts_and_unmounts_nothing_that_is_not_the_clients() {
    needs!(Mounts);
    let scene = Scene::new();
    let (fork, p) = (scene.fork(), &scene.p);
    let name = |path: std::path::PathBuf| {
        rustix::fs::open(path, rustix::fs::OFlags::PATH, rustix::fs::Mode::empty()).unwrap()
    };
    // This client is root, and all of these are the stranger's.
    let [root, layer, place] = [fork.into(), layers(p).remove(0), p.path("empty")].map(name);
    let [root, layer, place] = [&root, &layer, &place].map(std::os::fd::AsFd::as_fd);
    let mut connection = scene.daemon.connect();
    for outcome in [
        connection.mount([place, place], &[layer], false),
        connection.bind(root, place),
        connection.unmount(root),
    ] {
        let refusal = outcome.unwrap_err();
        assert_eq!(
            forkfs_proto::Refusal::of(&refusal).unwrap().reason,
            forkfs_proto::Reason::Denied
        );
    }
}

#[test]
fn as_root_template_that_becomes_a_copy_to_share_its_files_stays_as_it_was() {
    needs!(Mounts);
    let scene = Scene::new();
    let template = scene.fork();
    scene.sh(&template, DIRECTORY_CHANGES).ok();
    scene.forkfs("template promote try").ok();
    let fork = scene.forkfs("fork . child --from try --share docs").ok().text();
    for tree in [&template, fork.trim_end()] {
        assert_eq!(scene.p.edit(tree, "ls docs moved"), "docs:\nother\n\nmoved:\nleaf\n");
    }
}
