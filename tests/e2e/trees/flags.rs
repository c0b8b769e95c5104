//! The flags of `commit`.

use std::os::unix::fs::MetadataExt;

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::holder::Holder;
use crate::project::Project;

const POEM: &str = "seq 20 >poem; echo old >other";
const FIRST_LINE: &str = "sed -i 1s/.*/first/ poem";
const LAST_LINE: &str = "sed -i 20s/.*/last/ poem";

#[test]
fn merge_finds_its_ancestor_in_a_version() {
    let p = Project::made_by(POEM);
    p.fork_edited(". one", FIRST_LINE);
    p.fork_edited(". two", LAST_LINE);
    p.forkfs("commit one").ok();
    p.forkfs("commit two").exits(4);
    p.forkfs("commit two --merge").ok();
    p.assert_tree("", &[POEM, FIRST_LINE, LAST_LINE]);
    p.forkfs("undo").ok();
    p.assert_tree("", &[POEM, FIRST_LINE]);
}

#[test]
fn merge_finds_its_ancestor_in_a_template() {
    let p = Project::made_by(POEM);
    p.fork_tree(". golden");
    p.forkfs("template promote golden").ok();
    p.fork_edited(". try --from golden", LAST_LINE);
    p.edit("", FIRST_LINE);
    p.forkfs("commit try --merge").ok();
    p.assert_tree("", &[POEM, FIRST_LINE, LAST_LINE]);
}

#[test]
fn merge_of_overlapping_edits_is_a_conflict_that_changes_nothing() {
    let p = Project::made_by(POEM);
    let ours = "sed -i 1s/.*/mine/ poem; echo new >other";
    p.fork_edited(". one", FIRST_LINE);
    let fork = p.fork_edited(". two", ours);
    p.forkfs("commit one").ok();
    let refusal = p.forkfs("commit two --merge").json(4);
    assert_eq!(p.relative(&refusal["error"]["conflicts"]), ["poem"]);
    p.assert_tree("", &[POEM, FIRST_LINE]);
    p.assert_tree(fork, &[POEM, ours]);
}

#[test]
fn merge_with_no_ancestor_at_hand_drops_neither_edit() {
    let p = Project::made_by(POEM);
    let fork = p.fork_edited(". try", LAST_LINE);
    p.edit("", "sed 1s/.*/first/ poem >../t; cat ../t >poem");
    let outcome = p.forkfs("commit try --merge").run();
    if outcome.status.success() {
        p.assert_tree("", &[POEM, FIRST_LINE, LAST_LINE]);
    } else {
        outcome.exits(4);
        p.assert_tree("", &[POEM, FIRST_LINE]);
        p.assert_tree(fork, &[POEM, LAST_LINE]);
    }
}

#[test]
fn overwrite_lets_the_fork_win_and_keeps_what_it_displaced() {
    let p = Project::made_by(SAMPLE);
    let ours = "echo ours | tee a b new; rm src/main";
    let (theirs, apart) = ("echo theirs | tee a new src/main; rm b", "echo theirs >src/lib");
    p.fork_edited(". try", ours);
    p.edit("", &format!("{theirs}; {apart}"));
    p.forkfs("commit try --overwrite").ok();
    p.assert_tree("", &[SAMPLE, ours, apart]);
    for path in ["a", "new", "src/main"] {
        assert_eq!(p.versions(path)[0], "theirs\n", "{path}");
    }
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE, theirs, apart]);
}

#[test]
fn overwrite_settles_conflicts_over_directories_and_can_be_undone() {
    let p = Project::made_by(SAMPLE);
    let ours = "rm -r src; echo ours >a; echo ours >docs/new";
    let theirs = "echo theirs >src/deep/new; rm a; mkdir a; echo theirs >a/f; rm -r docs";
    p.fork_edited(". try", ours);
    p.edit("", theirs);
    p.forkfs("commit try --overwrite").ok();
    p.assert_tree("", &[SAMPLE, ours, "rm docs/guide"]);
    p.forkfs("undo").ok();
    p.assert_tree("", &[SAMPLE, theirs]);
}

#[test]
fn only_commits_what_matches_and_the_fork_keeps_the_rest() {
    let p = Project::made_by(SAMPLE);
    let chosen = "echo 1 >x.c; mkdir -p new/er; echo 2 >new/er/y.c; rm -r src/deep";
    let rest = "echo 3 >a; rm b; echo 4 >new/z.h";
    let fork = p.fork_edited(". try", &format!("{chosen}; {rest}"));
    p.forkfs("commit try --only *.c --only src/deep").ok();
    p.assert_tree("", &[SAMPLE, chosen]);
    p.assert_tree(&fork, &[SAMPLE, chosen, rest]);

    p.write("x.c", "theirs\n");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, chosen, rest, "echo theirs >x.c"]);
    assert!(!fork.exists());
}

#[test]
fn only_passes_over_a_conflict_elsewhere_without_forgetting_it() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo ours | tee a b");
    p.write("b", "theirs\n");
    p.forkfs("commit try --only a").ok();
    p.forkfs("commit try").exits(4);
    p.assert_tree("", &[SAMPLE, "echo ours >a; echo theirs >b"]);
}

#[test]
fn only_takes_the_fork_away_just_when_nothing_is_left() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo new >src/main");
    p.forkfs("commit try --only nothing").run();
    p.assert_tree("", &[SAMPLE]);
    assert_eq!(p.fork_names(), ["try"]);
    p.forkfs("commit try --only src").ok();
    assert_eq!(p.read("src/main"), "new\n");
    assert!(p.fork_names().is_empty());
}

#[test]
fn kept_fork_starts_from_what_was_committed() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", EVERY_CHANGE);
    p.forkfs("commit try --keep").ok();
    assert_eq!(p.forkfs("diff try").ok().text(), "");
    let (ours, theirs) = ("echo again >a; rm -r new; echo back >b", "echo theirs >docs");
    p.edit(&fork, ours);
    p.edit("", theirs);
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE, ours, theirs]);
}

#[test]
fn kept_fork_does_not_take_back_what_it_merged_with() {
    let p = Project::made_by(POEM);
    p.fork_edited(". one", FIRST_LINE);
    let fork = p.fork_edited(". two", LAST_LINE);
    p.forkfs("commit one").ok();
    p.forkfs("commit two --merge --keep").ok();
    p.edit(fork, "sed -i 10s/.*/middle/ poem");
    let outcome = p.forkfs("commit two --merge").run();
    assert!(matches!(outcome.status.code(), Some(0 | 4)), "{outcome}");
    let poem = p.read("poem");
    assert!(poem.starts_with("first\n") && poem.ends_with("last\n"), "{poem}");
    assert_eq!(poem.contains("middle"), outcome.status.success());
}

#[test]
fn dry_run_foretells_the_commit_and_changes_nothing() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", EVERY_CHANGE);
    let foretold = p.forkfs("commit try --dry-run").json(0);
    p.assert_tree("", &[SAMPLE]);
    p.assert_tree(fork, &[SAMPLE, EVERY_CHANGE]);
    let done = p.forkfs("commit try").json(0);
    assert_eq!(p.relative(&foretold["committed"]), p.relative(&done["committed"]));
}

#[test]
fn dry_run_reports_a_conflict() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "rm -r docs");
    p.write("docs/new", "theirs\n");
    p.forkfs("commit try --dry-run").exits(4).says("docs");
}

#[test]
fn holder_of_a_changed_path_on_either_side_refuses_the_whole_commit() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", EVERY_CHANGE);
    for held in [p.path("a"), p.path("src/deep/leaf"), fork.join("a"), fork.join("new/file")] {
        let _holder = Holder::appending(&p, held);
        p.forkfs("commit try").exits(3);
        p.assert_tree("", &[SAMPLE]);
    }
    let _bystander = Holder::appending(&p, "src/lib");
    p.forkfs("commit try").ok();
}

#[test]
fn skip_busy_commits_what_is_free_and_the_rest_later() {
    let p = Project::made_by(SAMPLE);
    let ours = "echo new | tee a b; rm -r src";
    p.fork_edited(". try", ours);
    let holders = ["a", "src/deep/leaf"].map(|path| Holder::reading(&p, path));
    let skipped = p.relative(&p.forkfs("commit try --skip-busy").json(3)["skipped"]);
    assert!(["a", "src/deep/leaf"].iter().all(|path| skipped.iter().any(|it| it == path)));
    p.assert_tree("", &[SAMPLE, "echo new >b; rm src/main src/lib"]);
    drop(holders);
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, ours]);
}

#[test]
fn a_tree_whose_only_change_is_skipped_is_not_called_unchanged() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo new >src/deep/leaf");
    let _holder = Holder::reading(&p, "src/deep/leaf");
    let report = p.forkfs("commit try --skip-busy").json(3);
    assert_eq!(p.relative(&report["skipped"]), ["src/deep/leaf"]);
    assert_eq!(report["unchanged"], serde_json::json!([]));
}

#[test]
fn in_place_keeps_the_inodes_of_edited_files() {
    let p = Project::made_by(SAMPLE);
    let inode = p.stat("a").ino();
    p.fork_edited(". try", EVERY_CHANGE);
    p.forkfs("commit try --in-place").ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    assert_eq!(p.stat("a").ino(), inode);
}

#[test]
fn overwrite_takes_nothing_that_was_left_out_of_the_fork() {
    let cases = [
        ("--exclude leaf", ":"),
        ("", "mkdir src/.forkfs; echo theirs >src/.forkfs/file"),
        ("--store src/store", ":"),
    ];
    for (flags, script) in cases {
        let p = Project::made_by(&format!("{SAMPLE}; {script}"));
        p.fork_edited(&format!(". try {flags}"), "rm -r src");
        let store = Some(flags).filter(|it| it.starts_with("--store")).unwrap_or_default();
        p.forkfs(&format!("commit try --overwrite {store}")).exits(4);
        assert!(p.path("src/deep/leaf").exists(), "{flags} {script}");
    }
}

#[test]
fn overwrite_takes_no_other_fork() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "rm -r src");
    let other = p.fork_tree(". other --at src/place");
    p.forkfs("commit try --overwrite").exits(4);
    p.assert_tree(other, &[SAMPLE]);
}
