//! Each kind of change shows in the fork only, reaches the base on commit, and can be undone.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use super::fixture::{EVERY_CHANGE, SAMPLE, Unlock, notices_of};
use super::listing::{assert_same, listing};
use crate::faults::crash_matrix::Case;
use crate::names::ODD_NAMES;
use crate::project::Project;

/// Without root's capabilities, so that permissions bind.
#[track_caller]
fn assert_commits_and_is_undone(start: &str, change: &str) {
    let _case = Case(change.into());
    let p = Project::made_by(start);
    let _unlock = Unlock(&p);
    let forkfs = |arguments| p.forkfs(arguments).arg("--no-sync").unprivileged().ok();
    let old = listing(p.root());
    let fork = p.path(forkfs("fork . try").text().trim_end());
    assert_same(&listing(&fork), &old);
    p.edit(&fork, change);
    assert_same(&listing(p.root()), &old);

    let new = listing(&fork);
    forkfs("commit try");
    assert_same(&listing(p.root()), &new);
    assert!(!fork.exists());
    forkfs("undo");
    assert_same(&listing(p.root()), &old);
}

macro_rules! changes {
    ($($test:ident: $change:expr;)+) => {$(
        #[test]
        fn $test() {
            assert_commits_and_is_undone(SAMPLE, $change);
        }
    )+};
}

changes! {
    additions_commit: "echo 1 >new; : >src/blank; mkdir -p x/y/z; echo 2 >x/y/z/new";
    edits_commit: "echo more >>a; : >b; sed -i s/old/new/ src/deep/leaf";
    edit_with_the_same_size_and_time_commits: "touch -r a t; echo OLD a >a; touch -r t a; rm t";
    deletions_commit: "rm -r a link pipe src empty";
    deletion_of_everything_commits: "rm -r ./*";
    renames_commit: "mv a docs/a; mv src lib; mv b tool";
    swapped_names_commit: "mv a t; mv b a; mv t b; mv src t; mv docs src; mv t docs";
    directory_moved_into_its_own_name_commits: "mv src t; mkdir src; mv t src/src";
    modes_commit: "chmod 755 a; chmod 644 tool; chmod 400 b; chmod 1770 src; chmod 600 pipe";
    symlinks_commit_unfollowed: "ln -sfn b link; ln -s /nowhere far; ln -s .. up; ln -s me me";
    fifos_commit_unopened: "mkfifo -m 640 src/pipe; mv pipe docs/";
    empty_directories_commit: "mkdir -p new/er; rmdir empty; rm docs/guide";
    changes_of_every_kind_commit_together: EVERY_CHANGE;
}

#[test]
fn every_type_can_become_every_other() {
    let makers = [
        ("file", "echo $n >$n"),
        ("hollow", "mkdir $n"),
        ("full", "mkdir -p $n/d; echo $n >$n/d/f"),
        ("link", "ln -s target $n"),
        ("fifo", "mkfifo $n"),
    ];
    let (mut start, mut change) = (String::from("mkdir target; : >target/f\n"), String::new());
    for (from, old) in makers {
        for (to, new) in makers.iter().filter(|(to, _)| *to != from) {
            start += &format!("n={from}-to-{to}; {old}\n");
            change += &format!("n={from}-to-{to}; rm -r $n; {new}\n");
        }
    }
    assert_commits_and_is_undone(&start, &change);
}

#[test]
fn read_only_directories_are_added_and_removed() {
    assert_commits_and_is_undone(
        "mkdir -p old/in; echo 1 >old/in/f; chmod -R a-w old",
        "chmod -R u+w old; rm -r old; mkdir -p new/in; echo 2 >new/in/f; chmod -R a-w new",
    );
}

#[test]
fn directory_that_is_locked_or_unlocked_takes_its_changes() {
    assert_commits_and_is_undone(
        "mkdir open shut; echo 1 >shut/f; chmod 555 shut",
        "echo 2 >open/f; chmod 555 open; chmod 755 shut; echo 3 >shut/g; rm shut/f",
    );
}

#[test]
fn changes_inside_a_read_only_directory_commit() {
    assert_commits_and_is_undone(
        "mkdir shut; echo 1 >shut/f; chmod 555 shut",
        "echo 2 >shut/f; chmod 755 shut; echo 3 >shut/g; chmod 555 shut",
    );
}

#[test]
fn any_name_that_linux_allows_commits() {
    let p = Project::made_by(SAMPLE);
    let names = || ODD_NAMES.iter().map(|name| OsStr::from_bytes(name));
    names().for_each(|name| p.write(p.path("src").join(name), "old\n"));
    let fork = p.fork_tree(". try");
    for name in names() {
        p.write(fork.join("src").join(name), "edited\n");
        p.write(fork.join("docs").join(name).join(name), "added\n");
    }
    let new = listing(&fork);
    p.forkfs("commit try --no-sync").json(0);
    assert_same(&listing(p.root()), &new);
}

#[test]
fn mode_of_the_root_commits() {
    let p = Project::made_by("mkdir d; echo 1 >d/f");
    p.fork_edited("d try", "chmod 750 .");
    p.forkfs("commit try").ok();
    assert_eq!(p.stat("d").mode() & 0o777, 0o750);
}

#[test]
fn report_lists_every_changed_path() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo new >a; mv b c; mkdir d; echo new >d/f; rm -r docs");
    let report = p.forkfs("commit try").json(0);
    assert_eq!(p.relative(&report["committed"]), ["a", "b", "c", "d", "d/f", "docs", "docs/guide"]);
}

#[test]
fn what_a_commit_does_not_change_keeps_its_inode_and_times() {
    let p = Project::made_by(SAMPLE);
    let stamps = || ["b", "src/lib", "docs", "link", "pipe"].map(|path| p.stamp(path));
    let (before, directory) = (stamps(), p.stat("src").ino());
    p.fork_edited(". try", "echo new >src/main; chmod 750 src");
    p.forkfs("commit try").ok();
    assert_eq!(stamps(), before);
    assert_eq!(p.stat("src").ino(), directory);
}

#[test]
fn untouched_fork_changes_nothing_even_when_forced_over_a_changed_base() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". try");
    p.edit("", EVERY_CHANGE);
    assert!(p.forkfs("commit try --mode force --overwrite").json(0)["id"].is_null());
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    assert!(p.fork_names().is_empty());
}

#[test]
fn committed_files_are_newer_than_the_base_and_keep_their_order() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(
        ". try",
        "for f in 1:z 2:a 3:src/new; do echo >${f#*:}; touch -d @${f%:*} ${f#*:}; done",
    );
    p.write("built", "");
    p.forkfs("commit try").ok();
    let times = ["built", "z", "a", "src/new"].map(|path| p.mtime(path));
    assert!(times.is_sorted_by(|earlier, later| earlier < later), "{times:?}");
}

#[test]
fn edit_through_a_hard_link_reaches_both_names() {
    assert_commits_and_is_undone("mkdir d; echo old >a; ln a d/twin", "echo new >a");
}

#[test]
fn hard_links_are_added_and_removed() {
    assert_commits_and_is_undone("echo 1 >a; ln a b; echo 2 >c", "rm b; ln c d; echo 3 >e; ln e f");
}

#[test]
fn hard_link_from_outside_keeps_the_old_content_with_a_notice() {
    let p = Project::made_by("echo old >a; ln a twin");
    p.fork_edited(". try --exclude twin", "echo new >a");
    assert_eq!(p.read("twin"), "old\n");
    let report = p.forkfs("commit try").json(0);
    assert!(notices_of(&report, "hard_link").contains("/a"), "{report}");
    assert_eq!([p.read("a"), p.read("twin")], ["new\n", "old\n"]);
}

#[test]
fn kept_fork_shares_no_inode_with_its_base() {
    let p = Project::made_by(SAMPLE);
    let change = "echo new >a; echo new >added";
    let fork = p.fork_edited(". try", change);
    p.forkfs("commit try --keep").ok();
    p.edit(fork, "echo later | tee -a a added b");
    p.assert_tree("", &[SAMPLE, change]);
}
