//! `diff`, judged by `git apply`.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;

use crate::names::ODD_NAMES;
use crate::project::{Project, path_of};

fn git_apply(p: &Project, patch: &[u8], flags: &[&str]) {
    p.program("git").arg("apply").args(flags).stdin(patch).ok();
}

#[track_caller]
fn assert_patch_applies_both_ways(old: &[u8], new: &[u8]) {
    let p = Project::new();
    p.write("d/a", old);
    p.fork_with("d/a", "draft", new);
    let patch = p.forkfs("diff a draft").current_dir(p.path("d")).ok().stdout;
    git_apply(&p, &patch, &[]);
    assert_eq!(p.bytes("d/a"), new);
    git_apply(&p, &patch, &["--reverse"]);
    assert_eq!(p.bytes("d/a"), old);
}

#[test]
fn patch_of_text_applies() {
    needs!(Program("git"));
    let old: String = (0..100).map(|n| format!("line {n}\n")).collect();
    let new = old.replace("line 0\n", "").replace("line 5", "-- five") + "++ end\n";
    assert_patch_applies_both_ways(old.as_bytes(), new.as_bytes());
    assert_patch_applies_both_ways(b"", b"first\n");
    assert_patch_applies_both_ways(b"last\n", b"");
    assert_patch_applies_both_ways(b"caf\xe9\n", b"th\xe9\n");
}

#[test]
fn patch_keeps_line_ends_exactly() {
    needs!(Program("git"));
    assert_patch_applies_both_ways(b"a\nb", b"a\nb\n");
    assert_patch_applies_both_ways(b"a\nb", b"a\nc");
    assert_patch_applies_both_ways(b"a\nb", b"x\nb");
    assert_patch_applies_both_ways(b"a\r\nb\r\n", b"a\r\nc\r\n");
    assert_patch_applies_both_ways(b"a\r\nb\r\n", b"a\nb\n");
    assert_patch_applies_both_ways(b"a\rb\r", b"a\rc\r");
}

#[test]
fn patch_of_binary_content_applies() {
    needs!(Program("git"));
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..5000).map(|_| random.u8(..)).collect();
    assert_patch_applies_both_ways(b"\0\x01\x02", &noise);
    assert_patch_applies_both_ways(b"text\n", b"\0");
    assert_patch_applies_both_ways(b"\0", b"");
}

#[test]
fn patch_of_random_edits_applies() {
    needs!(Program("git"));
    let p = Project::new();
    let mut random = fastrand::Rng::with_seed(2);
    let bases: Vec<_> = (0..50).map(|n| n.to_string()).collect();
    let mut text = || -> Vec<u8> { (0..60).map(|_| b"ab\n\n"[random.usize(..4)]).collect() };
    bases.iter().for_each(|base| p.write(base, text()));
    let forks = p.fork_all(&bases, "draft");
    forks.iter().for_each(|fork| p.write(fork, text()));
    git_apply(&p, &p.forkfs("diff draft").ok().stdout, &[]);
    for (base, fork) in bases.iter().zip(forks) {
        assert_eq!(p.read(base), p.read(fork));
    }
}

#[test]
fn patch_carries_a_change_of_mode() {
    needs!(Program("git"));
    let p = Project::with(&[("a b", "old\n"), ("c", "old\n")]);
    p.chmod(p.fork("a b", "draft"), 0o755);
    p.chmod(p.fork_with("c", "draft", "new\n"), 0o755);
    git_apply(&p, &p.forkfs("diff draft").ok().stdout, &[]);
    assert_eq!(["a b", "c"].map(|base| p.stat(base).mode() & 0o100), [0o100; 2]);
    assert_eq!(p.read("c"), "new\n");
}

#[test]
fn patch_of_oddly_named_files_applies() {
    needs!(Program("git"));
    let p = Project::new();
    let bases = ODD_NAMES.map(|name| p.path(OsStr::from_bytes(name)));
    bases.iter().for_each(|base| p.write(base, "old\n"));
    for fork in p.fork_all(&bases, "draft") {
        p.write(fork, "new\n");
    }
    git_apply(&p, &p.forkfs("diff draft").ok().stdout, &[]);
    assert!(bases.iter().all(|base| p.read(base) == "new\n"));
}

#[test]
fn diff_shows_what_the_fork_changed_and_not_what_the_base_did() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork("a", "draft");
    p.write("a", "theirs\n");
    assert_eq!(p.forkfs("diff a draft").ok().text(), "");
    p.write(fork, "ours\n");
    assert!(p.forkfs("diff a draft").ok().text().ends_with("-old\n+ours\n"));
}

#[test]
fn diff_document_counts_lines_and_carries_the_exact_patch() {
    let p = Project::with(&[("a", "1\n2\n"), ("b", "\0")]);
    p.fork_with("a", "draft", b"1\ncaf\xe9\n3\n");
    p.fork_with("b", "draft", "\0\0");
    let files = &p.forkfs("diff draft").json(0)["files"];
    assert_eq!(path_of(&files[0]["path"]), p.path("a"));
    assert_eq!(files[0]["status"], "modified");
    assert_eq!([&files[0]["insertions"], &files[0]["deletions"]], [2, 1]);
    assert_eq!([&files[0]["binary"], &files[1]["binary"]], [false, true]);
    let patch = path_of(&files[0]["patch"]).into_os_string().into_vec();
    assert_eq!(patch, p.forkfs("diff a draft").ok().stdout);
}

#[test]
fn file_over_the_limit_is_listed_but_not_put_in_a_patch() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = File::options().write(true).open(p.fork("a", "draft"));
    fork.unwrap().set_len((256 << 20) + 1).unwrap();
    assert_eq!(p.forkfs("diff a draft --name-status").ok().text(), "M\ta\n");
    assert!(p.forkfs("diff a draft").run().stdout.len() < 1000);
}

#[test]
fn patch_too_large_for_memory_comes_out_whole_and_in_order() {
    let line = "x".repeat(7 << 20) + "\n";
    let p = Project::with(&[("a", &line), ("b", &line), ("c", &line)]);
    for fork in p.fork_all(&["a", "b", "c"], "draft") {
        p.write(fork, "");
    }
    let patch = p.forkfs("diff draft").ok().text();
    let starts: Vec<_> = patch.lines().filter(|line| line.starts_with("diff --git")).collect();
    assert_eq!(starts, ["a", "b", "c"].map(|name| format!("diff --git a/{name} b/{name}")));
    assert!(patch.lines().filter(|it| it.len() == line.len()).count() == 3);
    p.forkfs("diff draft").env("TMPDIR", "/nowhere").exits(1).says("/nowhere");
    p.forkfs("diff draft --stat").env("TMPDIR", "/nowhere").ok();
}
