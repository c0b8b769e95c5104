//! What a new fork holds, and the flags of `fork`.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use rustix::fs::{XattrFlags, getxattr, setxattr};

use super::fixture::{EVERY_CHANGE, SAMPLE, Unlock, notices_of};
use crate::project::{Project, STRANGER, path_of};

#[test]
fn fork_holds_ignored_and_hidden_files_but_not_the_store() {
    let start = "mkdir -p target/debug node_modules/.bin; printf '.env\\ntarget\\n' >.gitignore
        echo 1 | tee .env target/debug/app node_modules/.bin/x";
    let p = Project::made_by(start);
    for name in ["first", "second"] {
        let fork = p.fork_tree(name);
        p.assert_tree(&fork, &[start]);
        assert!(!fork.join(".forkfs").exists());
    }
}

#[test]
fn changes_to_the_base_do_not_reach_the_fork() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_tree(". try");
    p.edit("", EVERY_CHANGE);
    p.assert_tree(fork, &[SAMPLE]);
}

#[test]
fn fork_keeps_times_and_modes_whatever_the_umask() {
    let p = Project::made_by(SAMPLE);
    let paths = ["a", "src", "src/deep", "empty", "link", "pipe"];
    p.program("touch").args(["-h", "-d", "@1000000000.123456789"]).args(paths).ok();
    let printed = p.forkfs("fork . try").after_shell("umask 077").ok().text();
    let fork = p.path(printed.trim_end());
    p.assert_tree(&fork, &[SAMPLE]);
    assert_eq!(paths.map(|path| p.mtime(fork.join(path))), paths.map(|path| p.mtime(path)));
}

#[test]
fn fork_keeps_holes_and_the_hard_links_inside_it() {
    let p = Project::made_by("mkdir d; echo 1 >a; ln a d/twin; truncate -s 64M big; echo >>big");
    let fork = p.fork_tree(". try");
    let [one, twin, big] = ["a", "d/twin", "big"].map(|path| p.stat(fork.join(path)));
    assert_eq!((one.ino(), one.nlink()), (twin.ino(), 2));
    assert_eq!(p.stat("a").nlink(), 2);
    assert!(big.len() == p.stat("big").len() && big.blocks() < 2048, "{big:?}");
}

#[test]
fn attributes_reach_the_fork_and_come_back() {
    let p = Project::made_by(SAMPLE);
    let set = |path, value| setxattr(&path, "user.note", value, XattrFlags::empty());
    let get = |path| {
        let mut value = [0; 3];
        getxattr(&path, "user.note", &mut value).map(|_| value).unwrap()
    };
    // tmpfs has had user attributes only since Linux 6.6.
    if set(p.path("a"), b"old") == Err(rustix::io::Errno::OPNOTSUPP) {
        return;
    }
    set(p.path("src"), b"old").unwrap();
    let fork = p.fork_edited(". try", "mkdir new");
    assert_eq!(["a", "src"].map(|path| get(fork.join(path))), [*b"old"; 2]);
    ["a", "src", "new"].iter().for_each(|path| set(fork.join(path), b"new").unwrap());
    p.forkfs("commit try").ok();
    assert_eq!(["a", "src", "new"].map(|path| get(p.path(path))), [*b"new"; 3]);
}

#[test]
fn acls_are_kept_and_none_is_inherited_on_the_way() {
    needs!(Program("setfacl"));
    let p = Project::made_by(SAMPLE);
    p.edit("", "setfacl -m u:54321:r a; setfacl -d -m u:54321:rwx . src");
    let fork = p.fork_edited(". try", "echo new | tee src/main src/new; mkdir src/made");
    let old = "getfacl -n a b src src/lib src/main src/deep docs";
    assert_eq!(p.edit(&fork, old), p.edit("", old));
    let all = format!("{old} src/new src/made");
    let expected = p.edit(&fork, &all);
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", &all), expected);
}

#[test]
fn as_root_owners_reach_the_fork_and_come_back() {
    needs!(Root);
    let p = Project::made_by(SAMPLE);
    p.edit("", &format!("chown -h {STRANGER}:{STRANGER} a src link pipe"));
    let script = format!("echo new >a; mkdir d; ln -s a l; chown -h {STRANGER} d l b docs");
    let fork = p.fork_edited(". try", &script);
    assert_eq!(["a", "src", "link", "pipe"].map(|it| p.stat(fork.join(it)).gid()), [STRANGER; 4]);
    p.forkfs("commit try").ok();
    assert_eq!(["a", "d", "l", "b", "docs"].map(|path| p.stat(path).uid()), [STRANGER; 5]);
}

#[test]
fn socket_is_skipped_with_a_notice_and_survives_the_commit() {
    let p = Project::made_by(SAMPLE);
    let _listener = UnixListener::bind(p.path("socket")).unwrap();
    let document = p.forkfs("fork . try").json(0);
    assert!(notices_of(&document, "skipped").contains("socket"), "{document}");
    let fork = path_of(&document["forks"][0]["path"]);
    p.assert_tree(&fork, &[SAMPLE]);
    p.write(fork.join("a"), "new\n");
    p.forkfs("commit try").ok();
    assert!(p.path("socket").exists());
}

#[test]
fn socket_made_in_the_fork_does_not_stop_the_commit() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", "echo new >a");
    // The fork's own path may be too long for a socket's address.
    let dir = std::fs::File::open(&fork).unwrap();
    drop(
        UnixListener::bind(format!(
            "/proc/thread-self/fd/{}/socket",
            std::os::fd::AsRawFd::as_raw_fd(&dir)
        ))
        .unwrap(),
    );
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, "echo new >a"]);
}

#[test]
fn notice_names_each_symlink_that_points_at_the_base() {
    let p = Project::made_by(r#"echo >a; ln -s "$PWD/a" inward; ln -s a near; ln -s /etc far"#);
    let said = notices_of(&p.forkfs("fork . try").json(0), "points_at_base");
    assert!(said.contains("inward") && !said.contains("/near") && !said.contains("/far"), "{said}");
}

#[test]
fn unreadable_entry_is_an_error_that_names_it_and_exclude() {
    for secret in ["src/lib", "src/deep"] {
        let p = Project::made_by(SAMPLE);
        let _unlock = Unlock(&p);
        p.chmod(secret, 0);
        p.forkfs("fork . try").unprivileged().exits(1).says(secret).says("--exclude");
        assert!(p.fork_names().is_empty());
        assert!(!p.files_under(".forkfs").values().any(|content| content.starts_with(b"old ")));
        p.forkfs("fork . try --exclude").arg(secret).unprivileged().ok();
        p.forkfs("commit try").unprivileged().ok();
        assert!(p.path(secret).exists());
    }
}

#[test]
fn excluded_paths_are_left_out_and_not_deleted_by_the_commit() {
    let p = Project::made_by(SAMPLE);
    let logs = "echo 1 | tee x.log src/deep/y.log; mkdir src/docs";
    p.edit("", logs);
    let fork = p.fork_edited(". try --exclude *.log --exclude /docs", "echo new >a");
    p.assert_tree(fork, &[SAMPLE, "echo new >a; rm -r docs; mkdir src/docs"]);
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, logs, "echo new >a"]);
}

#[test]
fn deleting_a_directory_does_not_take_what_was_excluded_from_it() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try --exclude leaf", "rm -r src");
    p.forkfs("commit try").exits(4);
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn reset_leaves_out_what_the_fork_excluded() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_tree(". try --exclude docs");
    p.forkfs("reset try").ok();
    p.assert_tree(fork, &[SAMPLE, "rm -r docs"]);
}

#[test]
fn fork_of_a_fork_commits_into_its_parent() {
    let p = Project::made_by(SAMPLE);
    let parent = p.fork_edited(". parent", "echo parent >src/lib");
    p.fork_edited(". child --from parent", EVERY_CHANGE);
    p.forkfs("discard parent").exits(3);
    p.forkfs("commit child").ok();
    p.assert_tree("", &[SAMPLE]);
    p.assert_tree(parent, &[SAMPLE, "echo parent >src/lib", EVERY_CHANGE]);
    p.forkfs("commit parent").ok();
    p.assert_tree("", &[SAMPLE, "echo parent >src/lib", EVERY_CHANGE]);
}

#[test]
fn child_of_a_committed_fork_commits_into_the_base() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". parent", "echo parent | tee a b");
    p.fork_edited(". child --from parent", "echo child >a");
    p.forkfs("commit parent").ok();
    p.forkfs("commit child").ok();
    p.assert_tree("", &[SAMPLE, "echo child >a; echo parent >b"]);
}

#[test]
fn at_puts_the_fork_in_a_new_or_empty_directory() {
    for prepare in [":", "mkdir ../place"] {
        let p = Project::made_by(SAMPLE);
        p.edit("", prepare);
        assert_eq!(p.fork_edited(". try --at ../place", EVERY_CHANGE), p.outside("place"));
        p.forkfs("commit try").current_dir(p.outside("place")).ok();
        p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
        assert!(!p.outside("place").exists());
    }
}

#[test]
fn at_refuses_a_place_that_is_taken() {
    let p = Project::made_by(SAMPLE);
    p.write("../place/precious", "precious\n");
    for place in ["../place", "../place/precious", "."] {
        let outcome = p.forkfs("fork . try --at").arg(place).run();
        assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome}");
    }
    p.assert_tree("../place", &["echo precious >precious"]);
    assert!(p.fork_names().is_empty());
}

#[test]
fn method_is_obeyed_or_refused() {
    let p = Project::made_by(SAMPLE);
    let method = |arguments| p.forkfs(arguments).json(0)["forks"][0]["method"].take();
    assert_eq!(method("fork . plain --method copy"), "copy");
    if p.program("cp").args(["--reflink=always", "a", "../probe"]).run().status.success() {
        assert_eq!(method("fork . shared --method reflink"), "reflink");
    } else {
        let refusal = p.forkfs("fork . shared --method reflink").json(1);
        assert_eq!(refusal["error"]["kind"], "unsupported");
        assert_eq!(p.fork_names(), ["plain"]);
    }
    assert_eq!(method("fork . auto"), p.method());
}

#[test]
fn name_that_is_taken_leaves_the_first_fork_alone() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", EVERY_CHANGE);
    assert_eq!(p.forkfs("fork . try").json(1)["error"]["kind"], "exists");
    p.assert_tree(fork, &[SAMPLE, EVERY_CHANGE]);
}

#[test]
fn empty_directory_can_be_forked_and_filled() {
    let p = Project::new();
    p.fork_edited(". try", SAMPLE);
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE]);
}
