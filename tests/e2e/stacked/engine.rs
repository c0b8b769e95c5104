//! The other commands, on paths in a mount.

use std::fs::File;

use super::View;
use crate::project::items;

#[test]
fn commit_and_undo_show_at_once() {
    needs!(Fuse);
    let v = View::of(&[("a", "one"), ("d/b", "one"), ("d/c", "one")]);
    let shown = || v.sh("stat -c '%n %s' $(find . -type f | sort); test ! -e d/c || echo c");
    let before = shown();
    let fork = v.forkfs("fork try").ok().text();
    v.sh(&format!("cd '{}'; echo longer >a; rm d/c; mkdir e; echo >e/f", fork.trim_end()));
    assert_eq!(v.forkfs("diff try --name-status").ok().text(), "M\ta\nD\td/c\nA\te/f\n");
    v.forkfs("commit try").ok();
    assert_eq!(shown(), "./a 7\n./d/b 3\n./e/f 1\n");
    v.p.forkfs("undo").ok();
    assert_eq!(shown(), before);
}

#[test]
fn library_commit_shows_before_it_returns() {
    needs!(Fuse);
    let v = View::of(&[("a", "")]);
    let mut registry =
        forkfs::Options::new().sync(false).service(false).create(&[v.path("")]).unwrap();
    for size in 1..30 {
        v.p.write(registry.fork(v.path("a"), "edit").unwrap(), "x".repeat(size));
        assert_eq!(v.read("a").len(), size - 1);
        registry.commit(v.path("a"), "edit").unwrap();
        assert_eq!(v.p.stat(v.path("a")).len(), size as u64);
    }
}

#[test]
fn commits_and_saves_share_one_history() {
    needs!(Fuse);
    let v = View::versioned(9, &[("a", "first")]);
    v.write("a", "saved");
    v.p.commit(v.path("a"), "committed");
    v.write("a", "last");
    assert_eq!(v.sh("cat a#0 a#1 a#2 a#3"), "firstsavedcommittedlast");
}

#[test]
fn holder_in_the_mount_is_in_the_way_and_is_named() {
    needs!(Fuse);
    let v = View::of(&[("a", "one")]);
    v.p.fork_with(v.path("a"), "edit", "two");
    let script =
        r#"exec 3<a; echo $$; "$FORKFS" commit edit 3<&- || "$FORKFS" holders a --json 3<&-; :"#;
    let said = v.shell(script).env("FORKFS", crate::project::binary()).ok().text();
    let (pid, document) = said.split_once('\n').unwrap();
    let document: serde_json::Value = serde_json::from_str(document).unwrap();
    let holders = items(&document["holders"]).iter().map(|it| it["pid"].to_string());
    assert_eq!(holders.collect::<Vec<_>>(), [pid]);
    drop(File::open(v.path("a")).unwrap());
    v.forkfs("commit edit").ok();
}

#[test]
fn run_sees_its_fork_at_the_mounts_path() {
    needs!(Fuse);
    let v = View::of(&[("a", "one")]);
    let script = format!("printf two >a; printf new >'{}'", v.path("b").display());
    v.forkfs("run --name try -- sh -c").arg(script).ok();
    assert_eq!(v.sh("cat *"), "one");
    v.forkfs("commit try").ok();
    assert_eq!(v.sh("cat *"), "twonew");
}
