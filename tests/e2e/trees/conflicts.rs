//! Both sides change: what goes together commits, and what does not is refused whole.

use super::fixture::{EVERY_CHANGE, SAMPLE};
use super::listing::{assert_same, listing};
use crate::faults::crash_matrix::Case;
use crate::project::{Project, items};

/// Asserts a conflict that changes nothing, though the fork has a harmless change too.
#[track_caller]
fn refused(ours: &str, theirs: &str) -> (Project, serde_json::Value) {
    let _case = Case(format!("fork: {ours}; base: {theirs}"));
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", &format!("echo harmless >0; {ours}"));
    p.edit("", theirs);
    let before = [listing(p.root()), listing(&fork)];
    let error = p.forkfs("commit try").json(4)["error"].take();
    assert_same(&listing(p.root()), &before[0]);
    assert_same(&listing(&fork), &before[1]);
    (p, error["conflicts"].clone())
}

#[track_caller]
fn assert_conflict(ours: &str, theirs: &str, under: &str) {
    let (p, conflicts) = refused(ours, theirs);
    let paths = p.relative(&conflicts);
    assert!(!paths.is_empty() && paths.iter().all(|path| path.starts_with(under)), "{conflicts}");
}

#[track_caller]
fn assert_combines(ours: &str, theirs: &str, result: &[&str]) {
    let _case = Case(format!("fork: {ours}; base: {theirs}"));
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", ours);
    p.edit("", theirs);
    p.forkfs("commit try --no-sync").ok();
    p.assert_tree("", &[&[SAMPLE], result].concat());
}

#[test]
fn what_the_base_gained_changed_or_lost_meanwhile_stays_so() {
    let ours = "echo ours >src/main; echo ours >src/ours; rm b";
    let theirs = "echo theirs >src/theirs; echo theirs >a; rm -r docs; mkdir new; chmod 700 src";
    assert_combines(ours, theirs, &[ours, theirs]);
}

#[test]
fn same_change_on_both_sides_is_no_conflict() {
    assert_combines(EVERY_CHANGE, EVERY_CHANGE, &[EVERY_CHANGE]);
}

#[test]
fn both_sides_can_make_one_directory_and_fill_it_differently() {
    let (ours, theirs) = ("mkdir -p new; echo 1 >new/ours", "mkdir -p new; echo 2 >new/theirs");
    assert_combines(ours, theirs, &[ours, theirs]);
}

#[test]
fn deletions_that_overlap_are_no_conflict() {
    assert_combines("rm -r src docs/guide", "rm -r src/deep docs", &["rm -r src docs"]);
}

#[test]
fn file_that_was_only_touched_or_saved_again_is_no_conflict() {
    let edit = "echo new >a; rm b";
    assert_combines(edit, "touch a; cp b t; mv t b", &[edit]);
    assert_combines("touch a; cp b t; mv t b", edit, &[edit]);
}

#[test]
fn edited_file_keeps_the_mode_that_the_base_gave_it() {
    let (ours, theirs) = ("echo new >a", "chmod 700 a");
    assert_combines(ours, theirs, &[ours, theirs]);
}

#[test]
fn new_mode_for_a_file_that_the_base_edited_takes_a_merge() {
    let (ours, theirs) = ("chmod 700 b", "echo new >b");
    let (p, _) = refused(ours, theirs);
    p.forkfs("commit try --merge").ok();
    p.assert_tree("", &[SAMPLE, "echo harmless >0", ours, theirs]);
}

#[test]
fn conflicts_are_listed_together() {
    let (p, conflicts) = refused(
        "echo ours | tee a b new src/lib; rm src/main; ln -sfn b link; chmod 700 tool",
        "echo theirs | tee a new src/main; rm b src/lib; mkdir src/lib; ln -sfn tool link
         chmod 750 tool",
    );
    let expected = ["a", "b", "link", "new", "src/lib", "src/main", "tool"];
    assert_eq!(p.relative(&conflicts), expected);
    let said = p.forkfs("commit try").exits(4);
    assert!(expected[2..].iter().all(|path| said.stderr.contains(path)), "{said}");
}

#[test]
fn edit_to_the_base_with_the_same_size_and_time_is_a_conflict() {
    assert_conflict("echo ours >a", "touch -r a t; echo OLD a >a; touch -r t a", "a");
}

#[test]
fn deleting_a_directory_that_gained_a_file_is_a_conflict() {
    let (_, conflicts) = refused("rm -r src", "echo theirs >src/deep/new");
    assert!(items(&conflicts).iter().any(|it| it["reason"] == "not_empty"), "{conflicts}");
}

#[test]
fn deleting_a_directory_in_which_a_file_changed_is_a_conflict() {
    assert_conflict("rm -r src", "echo theirs >src/deep/leaf", "src");
}

#[test]
fn replacing_or_renaming_a_directory_that_gained_a_file_is_a_conflict() {
    assert_conflict("rm -r docs; echo file >docs", "echo theirs >docs/new", "docs");
    assert_conflict("mv docs manual", "mkdir docs/new", "docs");
}

#[test]
fn adding_to_a_directory_that_the_base_deleted_is_a_conflict() {
    assert_conflict("echo ours >docs/new", "rm -r docs", "docs");
}

#[test]
fn adding_one_name_with_two_types_is_a_conflict() {
    assert_conflict("mkdir new; echo ours >new/f", "echo theirs >new", "new");
    assert_conflict("echo ours >new", "mkdir new", "new");
}

#[test]
fn directory_replaced_by_a_symlink_is_a_conflict_and_nothing_is_written_outside() {
    let ours = "echo ours >src/main; echo ours >src/new; rm src/deep/leaf; mkdir src/made";
    let (p, _) = refused(ours, "mv src ../moved; ln -s ../moved src");
    let outside = listing(&p.outside("moved"));
    assert_eq!(p.read("../moved/main"), "old src/main\n");
    p.forkfs("commit try --overwrite").run();
    assert_same(&listing(&p.outside("moved")), &outside);
}

#[test]
fn base_that_is_gone_or_has_become_a_symlink_is_a_conflict() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited("src try", "echo ours >main; echo ours >new");
    for theirs in ["mv src moved", "ln -s moved src"] {
        p.edit("", theirs);
        let before = listing(p.root());
        p.forkfs("commit try").exits(4);
        assert_same(&listing(p.root()), &before);
    }
    assert_eq!(p.read(fork.join("main")), "ours\n");
}

#[test]
fn forks_that_change_different_files_commit_in_either_order() {
    let (one, two) = ("echo 1 >src/main; rm a; echo 1 >src/one", "echo 2 >src/lib; mv b src/two");
    for order in [["one", "two"], ["two", "one"]] {
        let p = Project::made_by(SAMPLE);
        p.fork_edited(". one", one);
        p.fork_edited(". two", two);
        order.iter().for_each(|name| _ = p.forkfs("commit --no-sync").arg(name).ok());
        p.assert_tree("", &[SAMPLE, one, two]);
    }
}

#[test]
fn conflict_in_one_tree_holds_back_the_others_of_the_call() {
    let p = Project::made_by(SAMPLE);
    for fork in p.fork_all(&["docs", "src"], "try") {
        p.write(fork.join("new"), "ours\n");
    }
    p.write("src/new", "theirs\n");
    p.forkfs("commit try").exits(4);
    p.assert_tree("", &[SAMPLE, "echo theirs >src/new"]);
    p.edit("", "rm src/new");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, "echo ours | tee docs/new src/new"]);
}
