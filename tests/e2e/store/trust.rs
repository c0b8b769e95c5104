//! A store is known by who owns and can write it, and nothing in it leads elsewhere.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use rustix::fs::{XattrFlags, setxattr};

use super::{assert_forks_into, with_history};
use crate::invocation::Invocation;
use crate::project::{Project, STRANGER, items, path_of};

const PRECIOUS: &str = "a file that is none of the store's business\n";

/// In the project, since no link or rename leaves a subvolume.
fn precious(p: &Project) -> PathBuf {
    p.write("precious", PRECIOUS);
    p.path("precious")
}

fn shell(p: &Project, script: &str) -> Invocation {
    p.program("sh").args(["-euc", script])
}

/// Lets other users reach the project.
fn expose(p: &Project) {
    ["..", "."].into_iter().for_each(|dir| p.chmod(dir, 0o755));
}

#[track_caller]
fn assert_refused(command: Invocation, words: &str) {
    let error = &command.json(1)["error"];
    assert_eq!(error["kind"], "store", "{error}");
    assert!(error["message"].as_str().unwrap().contains(words), "{error}");
}

#[test]
fn symlink_in_place_of_any_part_is_refused_and_not_followed() {
    let (p, _) = with_history();
    let (file, dir) = (precious(&p), p.outside("elsewhere"));
    fs::create_dir(&dir).unwrap();
    let files =
        ["locks", "format", "config.toml", "registry.db", "registry.db-wal", "registry.db-shm"];
    let dirs = ["forks", "ancestors", "versions", "work", "trash", "mounts", "git"];
    for (name, target) in files.map(|it| (it, &file)).into_iter().chain(dirs.map(|it| (it, &dir))) {
        let part = p.path(".forkfs").join(name);
        let was_there = fs::rename(&part, p.path("aside")).is_ok();
        symlink(target, &part).unwrap();
        for command in ["commit draft", "recover"] {
            assert_refused(p.forkfs(command), &format!("{name} is a symlink"));
        }
        fs::remove_file(&part).unwrap();
        if was_there {
            fs::rename(p.path("aside"), &part).unwrap();
        }
    }
    assert_eq!((p.read(file), fs::read_dir(dir).unwrap().count()), (PRECIOUS.into(), 0));
    p.forkfs("commit draft").ok();
}

#[test]
fn symlink_deeper_in_the_store_is_not_followed() {
    let (p, _) = with_history();
    fs::create_dir(p.outside("elsewhere")).unwrap();
    shell(
        &p,
        "cd .forkfs/versions; for it in *; do mv $it $it.old; ln -s ../../../elsewhere $it; done",
    )
    .ok();
    p.forkfs("commit draft").exits(1);
    assert_eq!((p.read("d/a"), p.files_under("../elsewhere").len()), ("new\n".into(), 0));
}

#[test]
fn making_a_store_writes_through_no_link() {
    for link in ["ln", "ln -s"] {
        for name in [".gitignore", "format.new", "locks", "registry.db-wal", "registry.db-shm"] {
            let p = Project::with(&[("a", "old\n")]);
            let file = precious(&p);
            shell(&p, &format!("mkdir .forkfs; {link} $PWD/precious .forkfs/{name}")).ok();
            let forked = p.forkfs("fork a draft").run();
            if forked.status.success() {
                p.write(forked.text().trim_end(), "new\n");
                p.forkfs("commit draft").ok();
            } else {
                forked.exits(1).says(name);
            }
            assert_eq!(p.read(file), PRECIOUS, "{link} {name}");
        }
    }
}

#[test]
fn fifo_in_place_of_a_file_is_refused_without_waiting() {
    for name in ["locks", "format", "registry.db", "registry.db-wal"] {
        let (p, _) = with_history();
        shell(&p, &format!("rm .forkfs/{name}; mkfifo .forkfs/{name}")).ok();
        assert_refused(p.forkfs("list"), "is a FIFO");
    }
}

#[test]
fn project_that_was_backed_up_by_hard_links_still_commits() {
    let (p, _) = with_history();
    shell(&p, "mkdir backup; ln .forkfs/registry.db* .forkfs/locks .forkfs/format backup").ok();
    p.forkfs("commit draft").ok();
    assert_eq!(p.read("d/a"), "work\n");
}

#[test]
fn nothing_in_a_store_is_opened_by_its_path() {
    needs!(Strace);
    let p = Project::with(&[("a", "old\n"), ("d/b", "old\n")]);
    let (log, inside) = (p.outside("opens"), format!("\"{}/", p.path(".forkfs").display()));
    for command in ["fork a d/b draft", "commit draft", "undo", "check", "gc", "recover"] {
        let strace = ["strace", "-f", "-s4096", "-etrace=/^open", "-o", log.to_str().unwrap()];
        let said = p.forkfs_locally(command).under(strace).ok().text();
        let opens = p.read(&log);
        assert!(opens.contains("registry.db-wal") && !opens.contains(&inside), "{opens}");
        if command.starts_with("fork") {
            said.lines().for_each(|fork| p.write(fork, "new\n"));
        }
    }
}

#[test]
fn commit_does_not_go_on_in_a_directory_that_took_its_projects_place() {
    let (p, _) = with_history();
    shell(&p, "cp -a . ../other").ok();
    let before = p.files_under("../other");
    let commit = p.forkfs_locally("commit draft").stop_at("commit.stage");
    fs::rename(p.root(), p.outside("real")).unwrap();
    symlink("other", p.root()).unwrap();
    commit.resume().exits(1);
    assert!(p.files_under(p.outside("other")) == before);

    p.forkfs("commit draft").current_dir(p.outside("real")).ok();
    assert_eq!(p.read(p.outside("real/d/a")), "work\n");
}

#[test]
fn check_reports_a_store_that_others_can_read_and_it_goes_on_working() {
    needs!(Program("setfacl"));
    for open in ["chmod -R go+rX .", &format!("setfacl -m u:{STRANGER}:rx .forkfs")] {
        let (p, _) = with_history();
        shell(&p, open).ok();
        let document = p.forkfs("check").json(1);
        let [finding] = items(&document["findings"]) else { panic!("{document}") };
        assert_eq!(finding["kind"], "exposed_store");
        assert_eq!(path_of(&finding["path"]), p.path(".forkfs"));
        p.forkfs("commit draft").ok();
        shell(&p, "chmod go= .forkfs").ok();
        p.forkfs("check").ok();
    }
}

#[test]
fn store_that_nobody_else_can_reach_works_whatever_its_mode() {
    let (p, _) = with_history();
    p.chmod("..", 0o700);
    shell(&p, "chmod -R a+rwX .forkfs").ok();
    p.forkfs("commit draft").ok();
    assert_eq!(p.forkfs("check").json(1)["findings"][0]["kind"], "exposed_store");
}

#[test]
fn open_directory_that_has_only_settings_is_closed_and_becomes_the_store() {
    let p = Project::with(&[("a", ""), (".forkfs/config.toml", "undo_window = '1d'")]);
    expose(&p);
    shell(&p, "chmod -R a+rwX .forkfs").ok();
    assert_forks_into(p.forkfs("fork a draft"), p.path(".forkfs"));
    assert_eq!(p.stat(".forkfs").mode() & 0o777, 0o700);
}

#[test]
fn as_root_store_that_others_can_write_is_refused_until_it_is_closed() {
    needs!(Root, Program("setfacl"));
    let by_acl = format!("setfacl -m u:{STRANGER}:rwx .forkfs");
    let one_part = "chmod 711 .forkfs; chmod 666 .forkfs/registry.db-wal";
    for open in ["chmod 777 .forkfs", "chmod 1777 .forkfs", "chmod 770 .forkfs", &by_acl, one_part]
    {
        let (p, _) = with_history();
        expose(&p);
        shell(&p, open).ok();
        let before = p.files_under(".");
        for command in ["commit draft", "check", "recover"] {
            assert_refused(p.forkfs(command), "other users can write");
        }
        assert!(p.files_under(".") == before);
        shell(&p, "chmod go= .forkfs").ok();
        p.forkfs("commit draft").ok();
    }
}

#[test]
fn as_root_part_that_belongs_to_another_user_is_refused() {
    needs!(Root);
    for name in ["locks", "registry.db", "registry.db-wal", "versions"] {
        let (p, _) = with_history();
        p.give_away(format!(".forkfs/{name}"));
        assert_refused(p.forkfs("commit draft"), &format!("{name} belongs to"));
    }
}

#[test]
fn as_root_only_a_users_own_group_may_write_to_their_store() {
    needs!(Root, Program("setfacl"));
    let p = Project::with(&[("a", "old\n")]);
    expose(&p);
    p.give_all_away();
    let forkfs =
        |arguments| p.forkfs_locally(arguments).after_shell("umask 002").by_stranger(&[777]);
    forkfs("fork a draft").ok();
    shell(&p, "chmod -R g+rwX .").ok();
    forkfs("list").ok();
    shell(&p, "setfacl -m u:7:rwx .forkfs").ok();
    assert_refused(forkfs("list"), "other users can write");
    shell(&p, "setfacl -m u:7:rx .forkfs").ok();
    forkfs("list").ok();
    shell(&p, "chgrp 777 .forkfs").ok();
    assert_refused(forkfs("list"), "other users can write");
}

#[test]
fn as_root_names_that_others_make_in_a_shared_directory_place_no_store() {
    needs!(Root);
    let p = Project::with(&[("d/a", "")]);
    expose(&p);
    p.chmod(".", 0o1777);
    let file = precious(&p);
    let plant = "mkdir forks .git; echo 1 >format; : >locks; : >registry.db; : >forks/f
        ln -s precious .gitignore";
    shell(&p, plant).by_stranger(&[]).ok();
    assert_forks_into(p.forkfs("fork a draft").current_dir(p.path("d")), p.path("d/.forkfs"));
    assert_forks_into(p.forkfs("fork forks/f draft"), p.path(".forkfs"));
    assert_forks_into(p.forkfs("fork forks/f named --store ."), p.path(".forkfs"));
    assert_eq!((p.stat(".").mode() & 0o7777, p.read(file)), (0o1777, PRECIOUS.into()));
}

#[test]
fn as_root_directory_that_another_user_gave_the_stores_name_is_left_alone() {
    needs!(Root);
    let p = Project::with(&[("a", ""), ("site/.gitignore", PRECIOUS), ("site/index", "")]);
    expose(&p);
    p.chmod(".", 0o777);
    shell(&p, "mv site .forkfs").by_stranger(&[]).ok();
    assert_refused(p.forkfs("fork a draft"), "another user could have given it that name");
    assert_eq!(p.files_under(".forkfs").len(), 2);
    assert_eq!(p.read(".forkfs/.gitignore"), PRECIOUS);
}

#[test]
fn as_root_symlink_of_another_user_is_not_taken_for_a_named_store() {
    needs!(Root);
    let p = Project::with(&[("a", "")]);
    expose(&p);
    p.chmod(".", 0o1777);
    fs::create_dir(p.outside("empty")).unwrap();
    shell(&p, "ln -s ../empty store").by_stranger(&[]).ok();
    for store in ["store", "store/", "store/."] {
        assert_refused(p.forkfs("fork a draft --store").arg(store), "is a symlink of");
    }
    assert!(p.files_under("../empty").is_empty());
}

#[test]
fn attribute_on_a_shared_directory_counts_only_if_its_store_has_that_fork() {
    let p = Project::with(&[("tree/a", "old\n"), ("shared/b", "")]);
    ["tree", "shared"].into_iter().for_each(|dir| p.chmod(dir, 0o777));
    let (store, fork) = (p.path("stores/own"), p.path("fork"));
    p.forkfs("fork tree draft --store").arg(&store).arg("--at").arg(&fork).ok();
    p.write(fork.join("a"), "new\n");
    p.forkfs("commit draft").current_dir(&fork).ok();
    assert_eq!(p.read("tree/a"), "new\n");

    let value = store.as_os_str().as_encoded_bytes();
    setxattr(p.path("shared"), "user.forkfs.store", value, XattrFlags::empty()).unwrap();
    assert_forks_into(p.forkfs("fork shared/b draft"), p.path(".forkfs"));
}

#[test]
fn as_root_fork_of_another_users_repository_writes_through_none_of_its_links() {
    needs!(Root, Program("git"));
    let p = Project::with(&[("../roots/alternates", PRECIOUS)]);
    shell(&p, "git init -q; ln -s ../../check .git/hooks/pre-commit").ok();
    p.program("chown").args(["-R", &STRANGER.to_string(), "."]).ok();
    p.forkfs("fork . plain --method copy").ok();

    shell(&p, "rmdir .git/objects/info; ln -s $PWD/../roots .git/objects/info").ok();
    let before = p.stat("../roots/alternates");
    p.forkfs("fork . linked").exits(1).says(".git/objects/info");
    let after = p.stat("../roots/alternates");
    assert_eq!(
        (after.ino(), after.modified().unwrap()),
        (before.ino(), before.modified().unwrap())
    );
}

#[test]
fn as_root_directory_that_another_user_marked_is_not_committed_as_the_fork() {
    needs!(Root);
    let p = Project::with(&[("tree/a", "old\n")]);
    expose(&p);
    shell(&p, "mkdir -m 777 shared").ok();
    let fork = p.path("shared/fork");
    p.forkfs("fork tree draft --method copy --at").arg(&fork).ok();
    shell(&p, "cd shared; mv fork real; mkdir fork; echo forged >fork/a").by_stranger(&[]).ok();
    let store = p.path(".forkfs").into_os_string().into_encoded_bytes();
    setxattr(&fork, "user.forkfs.store", &store, XattrFlags::empty()).unwrap();
    p.forkfs("commit draft").exits(1).says("no longer this store's fork");
    assert_eq!(p.read("tree/a"), "old\n");
}

#[test]
fn as_root_commit_lends_no_privilege_to_what_another_user_wrote() {
    needs!(Root);
    // Version 2, effective, and permitted to use raw sockets.
    let capability = [0x0200_0001_u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
    let p = Project::with(&[("tree/written", "old\n"), ("tree/replaced", "old\n")]);
    expose(&p);
    for (path, mode) in [("tree", 0o777), ("tree/written", 0o6777), ("tree/replaced", 0o6755)] {
        p.chmod(path, mode);
    }
    for file in ["tree/written", "tree/replaced"] {
        setxattr(p.path(file), "security.capability", &capability, XattrFlags::empty()).unwrap();
    }
    p.forkfs("fork tree draft --method copy --at fork").ok();
    let edit = "cd fork; echo new >written; echo new >it; chmod 755 it; mv -f it replaced";
    shell(&p, edit).by_stranger(&[]).ok();
    p.forkfs("commit draft").ok();
    for file in ["tree/written", "tree/replaced"] {
        assert_eq!((p.read(file), p.stat(file).mode() & 0o6000), ("new\n".into(), 0), "{file}");
        let kept = rustix::fs::getxattr(p.path(file), "security.capability", &mut [0; 32]);
        assert_eq!(kept, Err(rustix::io::Errno::NODATA), "{file}");
    }
}

#[test]
fn as_root_fork_of_another_users_repository_runs_nothing_from_its_config() {
    needs!(Root, Program("git"));
    for shape in ["", "mv .git elsewhere; echo gitdir: elsewhere >.git"] {
        let p = Project::new();
        expose(&p);
        p.chmod(".", 0o1777);
        let script = format!(
            "export HOME=$PWD; git init -q; echo old >a; echo '* filter=it' >.gitattributes
            git --git-dir=.git add .; git --git-dir=.git -c user.name=a -c user.email=a@b commit -qm a
            for key in filter.it.clean core.fsmonitor; do
                git config -f .git/config $key \"touch $PWD/../ran; cat\"
            done; {shape}"
        );
        shell(&p, &script).by_stranger(&[]).ok();
        let fork = p.fork(".", "draft");
        p.write(fork.join("a"), "new\n");
        p.program("git").arg("status").current_dir(fork).exits(128).says("dubious ownership");
        p.forkfs("diff draft").ok();
        p.forkfs("commit draft").ok();
        assert!(p.read("a") == "new\n" && !p.outside("ran").exists(), "{shape}");
    }
}
