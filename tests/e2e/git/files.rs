//! What git tells the merge of files.

use super::Repository;
use crate::project::{items, notices};

const IGNORING: &str = "start; save .gitignore out/; mkdir out; echo old >out/x";

#[test]
fn ignored_directory_that_changed_on_both_sides_keeps_the_bases_as_a_unit() {
    let repository = Repository::made_by(IGNORING);
    repository.fork("echo theirs >out/x; echo theirs >out/y; echo new >a");
    repository.in_base("echo ours >out/x");
    assert!(notices(&repository.commit().json(0)).contains(&"set_aside"));
    assert_eq!(repository.in_base("ls out; cat out/x a"), "x\nours\nnew");
    let kept = repository.project.files_under(".forkfs");
    assert!(kept.values().any(|content| content == b"theirs\n"));
}

#[test]
fn ignored_directory_that_only_the_fork_changed_is_committed() {
    let repository = Repository::made_by(IGNORING);
    repository.fork("echo theirs >out/x");
    repository.commit().ok();
    assert_eq!(repository.project.read("out/x"), "theirs\n");
}

#[test]
fn tracked_file_in_an_ignored_directory_still_conflicts() {
    let repository = Repository::made_by(&format!("{IGNORING}; git add -f out/x"));
    repository.fork("echo theirs >out/x");
    repository.in_base("echo ours >out/x");
    let outcome = repository.commit().arg("--json").run();
    assert!(!outcome.status.success(), "{outcome}");
    assert_eq!(items(&outcome.document()["error"]["conflicts"]).len(), 1, "{outcome}");
}

#[test]
fn merge_finds_ancestors_in_the_index_and_head_of_fork_time() {
    let repository = Repository::made_by(
        "start; echo 'crlf eol=crlf' >.gitattributes; seq 9 >head; seq 9 | sed 's/$/\r/' >crlf
        git add .; git commit -qm lines; git rm -q --cached head; seq 9 >staged; git add staged",
    );
    repository.fork("sed -i s/1/theirs/ head staged crlf; git add .; git commit -qm theirs");
    repository.in_base("sed -i s/9/ours/ head staged crlf");
    repository.commit().arg("--merge").ok();
    for file in ["head", "staged", "crlf"] {
        let text = repository.project.read(file).replace(['\r', '\n'], "");
        assert_eq!(text, "theirs2345678ours", "{file}");
    }
}

#[test]
fn symlinks_of_an_ignored_directory_that_is_set_aside_are_kept_too() {
    let repository = Repository::made_by(IGNORING);
    repository.fork("ln -s x out/link");
    repository.in_base("echo ours >out/x");
    repository.commit().ok();
    repository.project.forkfs("gc").ok();
    assert_eq!(repository.in_base("find .forkfs/versions -type l -printf %l"), "x");
}

#[test]
fn branch_does_not_run_ahead_of_files_that_are_set_aside() {
    let repository = Repository::made_by(&format!("{IGNORING}; mkdir out/lib; cd out/lib; start"));
    repository.fork("cd out/lib; save a theirs");
    repository.in_base("echo ours >out/x");
    repository.commit().ok();
    let view =
        "cd out/lib; git status -s; git log --format=%s; git show -s --format=%s forkfs/try/main";
    assert_eq!(repository.in_base(view), "first\ntheirs");
}
