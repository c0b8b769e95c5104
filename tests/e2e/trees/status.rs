//! `diff`, `list`, `show`, `reset` and `discard`.

use serde_json::{Value, json};

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::holder::Holder;
use crate::project::{Project, items};

fn shown(p: &Project, name: &str) -> Value {
    p.forkfs("show").arg(name).json(0)["forks"][0].take()
}

fn counts(added: u32, modified: u32, deleted: u32) -> Value {
    json!({ "added": added, "modified": modified, "deleted": deleted })
}

#[test]
fn git_applies_the_patch_both_ways() {
    needs!(Program("git"));
    let start = "mkdir d gone; for f in a b c e d/f gone/g; do echo $f >$f; done; : >blank
        ln -s a link; ln -s a unlinked; ln -s a to-file; printf '\\0\\1' | tee bin old-bin";
    let change = "echo more >>a; rm -r b gone blank unlinked old-bin to-file e; chmod 755 c
        mv d/f 'd/with space'; mkdir new; printf 'no end' >new/f; : >new/blank
        echo run >new/x; chmod 755 new/x; ln -sfn c link; ln -s d fresh; ln -s a e
        echo file >to-file; printf '\\0\\2' | tee bin new-bin";
    let p = Project::made_by(start);
    p.fork_edited(". try", change);
    let patch = p.forkfs("diff try").ok().stdout;
    let apply = || p.program("git").arg("apply").stdin(patch.clone()).after_shell("umask 022");
    apply().ok();
    p.assert_tree("", &[start, change]);
    // In reverse, git confuses files and symlinks, even in a patch of its own.
    apply().args(["--reverse", "--exclude=e", "--exclude=to-file", "--exclude=unlinked"]).ok();
    p.assert_tree("", &[start, "rm e to-file unlinked; ln -s a e; echo file >to-file"]);
}

#[test]
fn patch_names_paths_from_the_root_of_the_tree() {
    needs!(Program("git"));
    let p = Project::made_by(SAMPLE);
    p.fork_edited("src try", "echo new >deep/leaf; mkdir hollow; mkfifo pipe");
    let patch = p.forkfs("diff try").ok().stdout;
    p.program("git").arg("apply").current_dir(p.path("src")).stdin(patch).ok();
    assert_eq!(p.read("src/deep/leaf"), "new\n");
}

#[test]
fn diff_shows_what_the_fork_changed_and_not_what_the_base_did() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo new >a; rm b; echo new >src/new");
    p.edit("", "echo theirs >src/lib; echo theirs >theirs; rm tool");
    let printed = p.forkfs("diff try --name-status").ok().text();
    let words: Vec<_> = printed.split_whitespace().collect();
    assert_eq!(words, ["M", "a", "D", "b", "A", "src/new"]);
    assert!(!p.forkfs("diff try").ok().text().contains("theirs"));
}

#[test]
fn list_and_show_count_the_changed_paths() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_tree(". try");
    assert_eq!(shown(&p, "try")["changes"], counts(0, 0, 0));
    p.edit(fork, "mkdir new hollow; echo | tee new/1 new/2 a; chmod 700 src; rm -r b docs empty");
    assert_eq!(shown(&p, "try")["changes"], counts(3, 2, 3));
    let listed = p.forkfs("list").json(0)["forks"][0].take();
    assert_eq!((&listed["changes"], &listed["tree"]), (&counts(3, 2, 3), &json!(true)));
}

#[test]
fn show_says_when_the_base_has_changed() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", "echo ours >src/main");
    assert_eq!(shown(&p, "try")["base_changed"], false);
    p.write("src/main", "theirs\n");
    assert_eq!(shown(&p, "try")["base_changed"], true);
}

#[test]
fn forks_overlap_when_they_changed_the_same_path() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". editor", "echo 1 >src/deep/leaf");
    p.fork_edited(". remover", "rm -r src/deep");
    p.fork_edited(". loner", "echo 3 >src/lib");
    let list = p.forkfs("list").json(0);
    for (name, overlaps) in [("editor", &["remover"][..]), ("remover", &["editor"]), ("loner", &[])]
    {
        let listed = items(&list["forks"]).iter().find(|fork| fork["name"] == name).unwrap();
        assert_eq!(listed["overlaps"], json!(overlaps), "{name}");
        assert_eq!(shown(&p, name)["overlaps"], json!(overlaps), "{name}");
    }
}

#[test]
fn commands_work_from_inside_the_fork() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", "echo new >a");
    let inside = |arguments| p.forkfs(arguments).current_dir(fork.join("src")).ok().text();
    assert_eq!(inside("path try").trim_end(), fork.to_str().unwrap());
    assert!(inside("diff try").contains("+new"));
    inside("commit try");
    p.assert_tree("", &[SAMPLE, "echo new >a"]);
}

#[test]
fn reset_starts_again_from_the_base_as_it_is_now_at_the_same_path() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try", EVERY_CHANGE);
    p.write("a", "theirs\n");
    p.forkfs("reset try").ok();
    p.assert_tree(&fork, &[SAMPLE, "echo theirs >a"]);
    assert_eq!(shown(&p, "try")["changes"], counts(0, 0, 0));
    p.write(fork.join("a"), "ours\n");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, "echo ours >a"]);
}

#[test]
fn interrupted_reset_is_not_undone_over_a_later_change() {
    for change in ["rm a", "rm src/deep/leaf", "echo later >later", "chmod 750 ."] {
        let p = Project::made_by(SAMPLE);
        let fork = p.fork_edited(&p.not_lazy(". try"), "echo mine >mine");
        assert!(p.forkfs("reset try").fault("reset.record=kill").run().was_killed());
        p.edit(&fork, change);
        p.forkfs("recover").ok();
        p.assert_tree(&fork, &[SAMPLE, change]);
    }
}

#[test]
fn interrupted_reset_is_not_undone_under_a_writer() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(&p.not_lazy(". try"), "echo mine >mine");
    assert!(p.forkfs("reset try").fault("reset.record=kill").run().was_killed());
    let _writer = Holder::appending(&p, fork.join("src/deep/leaf"));
    p.forkfs("recover").ok();
    p.assert_tree(&fork, &[SAMPLE]);
}

#[test]
fn reset_can_start_from_another_fork() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". model", EVERY_CHANGE);
    let fork = p.fork_edited(". try", "echo mine >mine");
    p.forkfs("reset try --from model").ok();
    p.assert_tree(fork, &[SAMPLE, EVERY_CHANGE]);
}

#[test]
fn discard_frees_the_fork_and_follows_no_symlink() {
    let p = Project::made_by(SAMPLE);
    let script = format!(
        "ln -s '{}/src' out; mkdir -p shut/in; echo unwanted >shut/in/f; chmod 0 shut/in shut",
        p.root().display()
    );
    let fork = p.fork_edited(&p.not_lazy(". try"), &script);
    p.forkfs("discard try").unprivileged().ok();
    assert!(!fork.exists() && p.fork_names().is_empty());
    assert!(!p.files_under(".forkfs").values().any(|content| content == b"unwanted\n"));
    p.assert_tree("", &[SAMPLE]);
}

#[test]
fn gc_takes_an_old_unchanged_fork_and_never_a_changed_one() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". idle");
    p.fork_edited(". added", "mkdir src/deep/new");
    p.fork_edited(". deleted", "rm src/deep/leaf");
    p.write(".forkfs/config.toml", "fork_max_age = 0\nundo_window = 0\n");
    p.forkfs("gc").ok();
    assert_eq!(p.fork_names(), ["added", "deleted"]);
}

#[test]
fn fork_commits_into_a_project_that_was_moved_or_copied() {
    let (p, copy, moved) = (Project::made_by(SAMPLE), Project::new(), Project::new());
    p.fork_edited(". try", EVERY_CHANGE);
    p.program("cp").args(["-a", "."]).arg(copy.root()).ok();
    std::fs::remove_dir(moved.root()).unwrap();
    std::fs::rename(p.root(), moved.root()).unwrap();
    for project in [copy, moved] {
        project.assert_tree("", &[SAMPLE]);
        project.forkfs("commit try").ok();
        project.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
    }
}

#[test]
fn fork_survives_the_loss_of_the_registry() {
    let p = Project::made_by(SAMPLE);
    p.fork_edited(". try", EVERY_CHANGE);
    p.edit("", "rm .forkfs/registry.db*");
    p.forkfs("recover").ok();
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, EVERY_CHANGE]);
}
