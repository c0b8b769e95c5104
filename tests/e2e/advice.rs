//! Easy mistakes: each gets its true cause and a way out that works, and none passes in silence.

use serde_json::Value;

use crate::attended::script;
use crate::holder::Holder;
use crate::project::{Project, notices};

fn project() -> Project {
    let p = Project::made_by("mkdir src; seq 9 >src/a; echo old >b");
    p.fork_edited(". try", "sed -i 1s/.*/ours/ src/a");
    p
}

fn hint(document: &Value) -> &str {
    document["error"]["hint"].as_str().unwrap()
}

#[test]
fn wait_that_ran_out_does_not_suggest_waiting() {
    let p = project();
    p.commit("b", "new\n");
    let _holders = [Holder::reading(&p, "src/a"), Holder::reading(&p, "b")];
    p.write(".forkfs/config.toml", "timeout = 0");
    for command in ["commit try", "undo", "restore b 0"] {
        assert!(hint(&p.forkfs(command).json(3)).contains("--mode interactive"));
        let waited = p.forkfs(command).env("FORKFS_MODE", "interactive").json(3);
        assert!(hint(&waited).contains("--timeout") && !hint(&waited).contains("--mode"));
    }
}

#[test]
fn timeout_in_agent_mode_gets_a_notice() {
    let p = project();
    let commit = || p.forkfs("commit try --dry-run --timeout 5");
    assert_eq!(notices(&commit().json(0)), ["no_effect"]);
    script(&p, "run --commit --timeout 5", "true").ok().says("no effect in agent mode");
    p.write(".forkfs/config.toml", "mode = 'interactive'");
    assert_eq!(notices(&commit().json(0)), [""; 0]);
}

#[test]
fn deleted_current_directory_is_named_as_the_cause() {
    let p = project();
    let leave = "mkdir gone; cd gone; rmdir ../gone";
    for command in ["list", "diff try", "fork a x", "run -- true", "lock . -- true", "holders ."] {
        let outcome = p.forkfs(command).after_shell(leave).exits(5);
        outcome.says("current directory has been deleted").says("hint: cd ");
    }
    p.forkfs("commit").arg(p.root()).arg("try").after_shell(leave).ok();
}

#[test]
fn part_of_a_tree_is_not_taken_for_a_missing_fork() {
    let p = project();
    p.forkfs("commit src/a try").exits(5).says("only a part").says("--only");
    p.forkfs("commit src/a other").exits(5).says("has no fork called other");
}

#[test]
fn globs_that_would_match_nothing_do_not_pass_in_silence() {
    let p = project();
    p.forkfs("fork . x --exclude").arg(p.path("src")).exits(2).says("tree: /src\n");
    p.forkfs("fork . x --exclude !src").exits(2).says("negation");
    assert_eq!(p.fork_names(), ["try"]);
    p.forkfs("commit try --only scr").ok().says("--only matches nothing");
}

#[test]
fn listed_path_with_an_invisible_flaw_is_explained() {
    let p = project();
    let commit = |list: &[u8]| p.forkfs("commit --files-from - x").stdin(list).exits(5);
    commit(b"b \n").says("ends with a space");
    commit(b"caf\xe9\n").says("not UTF-8");
}

#[test]
fn command_without_its_separator_gets_a_hint() {
    let p = Project::new();
    for command in ["run make", "run ls -l", "lock . make"] {
        p.forkfs(command).exits(2).says("put -- before the command");
    }
    assert!(!p.forkfs("lock -- make").exits(2).stderr.contains("put --"));
}

#[test]
fn missing_ancestor_is_named_by_diff_and_merge() {
    let p = Project::made_by("mkdir src; seq 9 >src/a");
    // Snapshots and lazy forks always have their ancestors.
    p.fork_edited(". try --method copy", "sed -i 1s/.*/ours/ src/a");
    assert_eq!(notices(&p.forkfs("diff try").json(0)), [""; 0]);
    p.append("src/a", "theirs\n");
    assert_eq!(notices(&p.forkfs("diff try").json(0)), ["no_ancestor"]);
    let refusal = p.forkfs("commit try --merge").json(4);
    assert_eq!(refusal["error"]["conflicts"][0]["reason"], "no_ancestor");
    p.forkfs("commit try --merge --overwrite").ok();
    assert!(p.read("src/a").starts_with("ours\n"));
}

#[test]
fn merge_is_not_suggested_alone_when_it_can_settle_only_some_conflicts() {
    let p = project();
    p.fork_edited(". two", "echo ours >b; echo ours >c");
    p.edit("", "echo theirs >b; echo theirs >c");
    p.forkfs("commit two").exits(4).says("with --overwrite this side wins").says("add --merge");
}

#[test]
fn name_status_keeps_each_name_on_one_line() {
    let p = project();
    p.write(p.fork_tree(". two").join("new\nD\tb"), "");
    assert_eq!(p.forkfs("diff two --name-status").ok().text(), "A\t\"new\\012D\\011b\"\n");
}
