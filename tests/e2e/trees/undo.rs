//! A tree's commit in the log, in versions, and reversed.

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::project::Project;

fn committed(change: &str) -> Project {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", change);
    p.forkfs("commit try --no-sync").ok();
    p
}

#[test]
fn undoing_an_undo_redoes_the_whole_commit() {
    let p = committed(EVERY_CHANGE);
    let undo = p.forkfs("undo").json(0)["id"].to_string();
    p.assert_tree("", &[SAMPLE]);
    p.forkfs("undo").arg(undo).ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    p.forkfs("check").ok();
}

#[test]
fn repeated_undo_goes_back_through_commits_of_the_same_paths() {
    let p = committed(EVERY_CHANGE);
    p.fork_edited(". next", "echo again >a; rm -r new docs; mkdir docs; ln -sfn a link");
    p.forkfs("commit next").ok();
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn undo_of_an_earlier_commit_leaves_later_work() {
    let p = committed(EVERY_CHANGE);
    let first = p.forkfs("log").json(0)["commits"][0]["id"].to_string();
    let (later, direct) = ("echo later >src/lib", "echo direct >src/new");
    p.fork_edited(". next", later);
    p.forkfs("commit next").ok();
    p.edit("", direct);
    p.forkfs("undo").arg(first).ok();
    p.assert_tree("", &[SAMPLE, later, direct]);
}

#[test]
fn undo_over_later_changes_is_a_conflict_that_changes_nothing() {
    for later in ["echo x >new/file", "echo x >new/hollow/x", "echo x >b", "ln -sfn x link"] {
        let p = committed(EVERY_CHANGE);
        p.edit("", later);
        p.forkfs("undo").exits(4);
        p.assert_tree("", &[SAMPLE, EVERY_CHANGE, later]);
    }
}

#[test]
fn commit_is_one_entry_in_the_log() {
    let p = committed("echo new >a; rm b; echo new >src/new");
    let log = p.forkfs("log").json(0)["commits"].take();
    assert!(log[0]["name"] == "try" && log[0]["count"] == 3 && log[1].is_null(), "{log}");
    assert_eq!(p.relative(&log[0]["paths"]), ["a", "b", "src/new"]);
}

#[test]
fn replaced_and_deleted_files_become_versions_that_can_be_restored() {
    let p = committed("echo new >a; rm src/main");
    assert_eq!(p.versions("a"), ["old a\n", "new\n"]);
    p.forkfs("restore src/main 0").ok();
    p.assert_tree("", &[SAMPLE, "echo new >a"]);
}

#[test]
fn gc_frees_the_committed_fork_and_keeps_what_undo_needs() {
    let p = committed(EVERY_CHANGE);
    p.forkfs("gc").ok();
    assert!(!p.files_under(".forkfs").values().any(|content| content == b"old src/lib\n"));
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn bare_undo_takes_the_newest_commit_into_the_tree_that_the_caller_stands_in() {
    let p = Project::made_by("echo old >a; mkdir sub");
    let fork = p.fork_tree(". agent");
    for (from, text) in [("", "landed"), ("--from agent", "step"), ("--from agent", "ended")] {
        p.fork_edited(&format!(". step {from}"), &format!("echo {text} >a"));
        p.forkfs("commit step").ok();
    }
    p.forkfs("undo").current_dir(p.path("sub")).ok();
    assert_eq!([p.read("a"), p.read(fork.join("a"))], ["old\n", "ended\n"]);
    p.forkfs("undo").exits(5);
    p.forkfs("undo").current_dir(fork.join("sub")).ok();
    assert_eq!([p.read("a"), p.read(fork.join("a"))], ["old\n", "step\n"]);
}

#[test]
fn bare_undo_passes_over_other_trees_and_forks_that_have_ended() {
    let p = Project::made_by("mkdir one two .git; echo old | tee one/a >two/a");
    for tree in ["one", "two"] {
        p.fork_edited(&format!("{tree} try"), "echo new >a");
        p.forkfs("commit try").ok();
    }
    p.fork_tree("one gone");
    p.fork_edited("one step --from gone", "echo step >a");
    p.forkfs("commit step").ok();
    p.forkfs("discard gone").ok();
    p.forkfs("undo").current_dir(p.path("one")).ok();
    p.forkfs("undo").current_dir(p.path("one")).exits(5);
    assert_eq!(p.edit("", "cat one/a two/a"), "old\nnew\n");
}

const IGNORING: &str = "git init -q; printf 'build/\\n*.o\\n__pycache__/\\n' >.gitignore
    mkdir build; echo old | tee a a.o build/one >build/two";

#[test]
fn ignored_build_output_does_not_block_undo() {
    needs!(Program("git"));
    let p = Project::made_by(IGNORING);
    p.fork_edited(
        ". try",
        "echo new | tee a a.o build/one >build/two; mkdir -p new/pkg; echo >new/pkg/m.py",
    );
    p.forkfs("commit try").ok();
    p.edit("", "echo rebuilt | tee a.o >build/one; mkdir new/pkg/__pycache__");
    let _running = crate::holder::Holder::reading(&p, "build/two");
    p.forkfs("undo").ok().says("build is ignored");
    assert_eq!(
        p.edit("", "cat a a.o build/*; ls new/pkg"),
        "old\nrebuilt\nrebuilt\nnew\n__pycache__\n"
    );
}

#[test]
fn undo_of_nothing_but_ignored_files_is_still_a_conflict() {
    needs!(Program("git"));
    let p = Project::made_by(IGNORING);
    p.fork_edited(". try", "echo new >a.o");
    p.forkfs("commit try").ok();
    p.write("a.o", "rebuilt\n");
    p.forkfs("undo").exits(4);
}

#[test]
fn bare_undo_leaves_a_tree_beside_one_that_has_had_no_commit() {
    let p = Project::made_by("mkdir one two; echo old >two/a");
    p.fork_edited("two try", "echo new >a");
    p.forkfs("commit try").ok();
    p.forkfs("undo").current_dir(p.path("one")).exits(5).says("forkfs log");
    p.forkfs("undo").ok();
    assert_eq!(p.read("two/a"), "old\n");
}
