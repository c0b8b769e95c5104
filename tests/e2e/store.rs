//! Finding, making, moving and repairing the store.

mod trust;

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::invocation::Invocation;
use crate::project::{Project, items, path_of};

const REGISTRY: &str = ".forkfs/registry.db";

#[track_caller]
fn assert_forks_into(fork: Invocation, store: PathBuf) {
    let fork = path_of(&fork.json(0)["forks"][0]["path"]);
    assert!(fork.starts_with(store.join("forks")), "{fork:?} is not in {store:?}");
}

/// Takes the write-ahead log too, from which SQLite could otherwise read the pages.
fn remove_registry(p: &Project) {
    fs::remove_file(p.path(REGISTRY)).unwrap();
    for suffix in ["-wal", "-shm"] {
        let _ = fs::remove_file(p.path(format!("{REGISTRY}{suffix}")));
    }
}

/// A project with one version, `old`, and one edited fork.
fn with_history() -> (Project, PathBuf) {
    let p = Project::with(&[("d/a", "old\n")]);
    p.commit("d/a", "new\n");
    let fork = p.fork_with("d/a", "draft", "work\n");
    (p, fork)
}

#[test]
fn store_is_made_in_the_current_directory_if_the_base_lies_under_it() {
    let p = Project::with(&[("d/e/a", "")]);
    assert_forks_into(p.forkfs("fork d/e/a draft"), p.path(".forkfs"));
}

#[test]
fn store_is_made_beside_a_file_that_lies_elsewhere() {
    let p = Project::with(&[("d/a", ""), ("e/b", "")]);
    let fork = p.forkfs("fork ../d/a draft").current_dir(p.path("e"));
    assert_forks_into(fork, p.path("d/.forkfs"));
}

#[test]
fn store_is_made_at_the_root_of_a_git_work_tree_and_git_ignores_it() {
    needs!(Program("git"));
    let p = Project::with(&[("d/a", "")]);
    p.program("git").arg("init").ok();
    assert_forks_into(p.forkfs("fork a draft").current_dir(p.path("d")), p.path(".forkfs"));
    let status = p.program("git").args(["status", "--porcelain", "-uall"]).ok();
    assert_eq!(status.text(), "?? d/a\n");
}

#[test]
fn nearest_store_above_the_base_is_used() {
    let p = Project::with(&[("a", ""), ("d/e/b", ""), ("f/c", "")]);
    p.forkfs("fork e/b first").current_dir(p.path("d")).ok();
    p.forkfs("fork a first").ok();
    assert_forks_into(p.forkfs("fork d/e/b second"), p.path("d/.forkfs"));
    assert_forks_into(p.forkfs("fork c second").current_dir(p.path("f")), p.path(".forkfs"));
}

#[test]
fn command_run_beside_a_fork_finds_the_store_that_made_it() {
    let (p, fork) = with_history();
    p.forkfs("commit draft").current_dir(fork.parent().unwrap()).ok();
    assert_eq!(p.read("d/a"), "work\n");
}

#[test]
fn commands_that_only_look_make_no_store() {
    let p = Project::with(&[("a", "")]);
    for command in ["list", "log", "versions a", "holders a", "doctor", "check", "dirmaxv ."] {
        p.forkfs(command).ok();
        assert!(!p.path(".forkfs").exists(), "{command}");
    }
}

#[test]
fn store_is_private_whatever_the_umask() {
    let p = Project::with(&[("a", "")]);
    p.forkfs("fork a draft").after_shell("umask 000").ok();
    assert_eq!(p.stat(".forkfs").mode() & 0o777, 0o700);
}

#[test]
fn store_flag_beats_its_variable_which_beats_discovery() {
    let p = Project::with(&[("a", "old\n")]);
    p.fork("a", "near");
    let (by_flag, by_variable) = (p.path("flag"), p.path("variable"));
    let forkfs = |arguments| p.forkfs(arguments).env("FORKFS_STORE", &by_variable);
    assert_forks_into(forkfs("fork a draft"), by_variable.clone());
    assert_forks_into(forkfs("fork a draft --store").arg(&by_flag), by_flag);

    p.write(forkfs("path draft").ok().text().trim_end(), "new\n");
    p.forkfs("commit a draft").exits(5);
    forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "new\n");
}

#[test]
fn store_flag_on_a_directory_with_other_files_means_the_store_in_it() {
    let p = Project::with(&[("a", "")]);
    assert_forks_into(p.forkfs("fork a draft --store ."), p.path(".forkfs"));
    p.forkfs("path a draft --store .forkfs").ok();
}

#[test]
fn moved_project_commits_into_its_new_place() {
    let (p, _) = with_history();
    let moved = p.outside("moved");
    fs::rename(p.root(), &moved).unwrap();
    p.forkfs("commit d/a draft").current_dir(&moved).ok();
    assert_eq!(p.read(moved.join("d/a")), "work\n");
    assert!(!p.root().exists());
}

#[test]
fn copied_project_commits_into_the_copy_alone() {
    for flag in ["-a", "-r"] {
        let (p, fork) = with_history();
        let copy = p.outside("copy");
        p.program("cp").args([flag, "."]).arg(&copy).ok();
        p.forkfs("check").current_dir(&copy).ok();
        p.forkfs("commit d/a draft").current_dir(&copy).ok();
        assert_eq!(p.versions(copy.join("d/a")), ["old\n", "new\n", "work\n"]);
        assert_eq!([p.read("d/a"), p.read(fork)], ["new\n", "work\n"]);
    }
}

#[test]
fn newer_format_is_refused_untouched() {
    let (p, _) = with_history();
    assert_eq!(p.read(".forkfs/format"), "1\n");
    p.write(".forkfs/format", "2\n");
    let before = p.files_under(".");
    for command in ["list", "fork d/a other", "commit draft", "recover", "gc"] {
        let error = &p.forkfs(command).json(1)["error"];
        assert_eq!(error["kind"], "store");
        assert!(error["message"].as_str().unwrap().contains("format"), "{error}");
    }
    assert!(p.files_under(".") == before);
}

#[test]
fn newer_registry_is_refused_and_not_rebuilt() {
    needs!(Program("sqlite3"));
    let (p, fork) = with_history();
    let sql = |statement| p.program("sqlite3").args([REGISTRY, statement]).ok().text();
    assert_eq!(sql("PRAGMA user_version"), "1\n");
    sql("PRAGMA user_version = 2");
    let before = p.bytes(REGISTRY);
    for command in ["list", "commit draft", "recover"] {
        assert_eq!(p.forkfs(command).json(1)["error"]["kind"], "store");
    }
    assert!(p.bytes(REGISTRY) == before);
    assert_eq!(p.read(fork), "work\n");
}

#[track_caller]
fn assert_recover_rebuilds(p: &Project, fork: &Path) {
    for command in ["list", "gc", "fork d/a other"] {
        let error = &p.forkfs(command).json(1)["error"];
        assert_eq!(error["kind"], "store");
        assert!(error["hint"].as_str().unwrap().contains("recover"), "{error}");
    }
    let document = p.forkfs("recover").json(0);
    assert_eq!(document["rebuilt"], true);
    assert_eq!(document["forks_found"], 1);
    p.forkfs("gc").ok();
    assert_eq!(p.read(fork), "work\n");
    let version_is_kept = p.files_under(".forkfs").values().any(|content| content == b"old\n");
    assert!(version_is_kept);
    p.forkfs("commit d/a draft").ok();
    assert_eq!(p.read("d/a"), "work\n");
}

#[test]
fn deleted_registry_is_rebuilt_by_recover() {
    let (p, fork) = with_history();
    remove_registry(&p);
    assert_recover_rebuilds(&p, &fork);
}

#[test]
fn emptied_or_overwritten_registry_is_rebuilt_by_recover() {
    for content in [String::new(), "not a database\n".repeat(1000)] {
        let (p, fork) = with_history();
        remove_registry(&p);
        p.write(REGISTRY, content);
        assert_recover_rebuilds(&p, &fork);
    }
}

#[test]
fn registry_with_damaged_pages_is_rebuilt_by_recover() {
    needs!(Program("sqlite3"));
    let (p, fork) = with_history();
    p.program("sqlite3").args([REGISTRY, "PRAGMA wal_checkpoint(TRUNCATE)"]).ok();
    let garbage = vec![0xa5; p.bytes(REGISTRY).len() - 4096];
    let registry = fs::File::options().write(true).open(p.path(REGISTRY));
    registry.unwrap().write_all_at(&garbage, 4096).unwrap();
    assert_recover_rebuilds(&p, &fork);
}

#[test]
fn rebuilt_registry_still_sees_a_conflict() {
    let (p, _) = with_history();
    p.write("d/a", "theirs\n");
    remove_registry(&p);
    p.forkfs("recover").ok();
    p.forkfs("commit d/a draft").exits(4);
    assert_eq!(p.read("d/a"), "theirs\n");
}

#[test]
fn recover_finds_nothing_to_do_in_a_healthy_store() {
    let (p, fork) = with_history();
    let document = p.forkfs("recover").json(0);
    assert_eq!(document["rebuilt"], false);
    for count in ["rolled_forward", "rolled_back", "cleaned"] {
        assert_eq!(document[count], 0, "{count}");
    }
    assert_eq!(p.forkfs("check").json(0)["findings"], json!([]));
    assert_eq!(p.read(fork), "work\n");
}

#[test]
fn check_reports_a_missing_version() {
    let (p, _) = with_history();
    let version = path_of(&p.forkfs("versions d/a").json(0)["versions"][0]["path"]);
    fs::remove_file(version).unwrap();
    let document = p.forkfs("check").json(1);
    assert_eq!(items(&document["findings"]).len(), 1);
    assert_eq!(path_of(&document["findings"][0]["path"]), p.path("d/a"));
    assert!(!p.forkfs("undo").run().status.success());
    assert_eq!(p.read("d/a"), "new\n");
}

#[test]
fn as_root_store_of_someone_else_is_left_alone_and_the_error_names_the_way_round() {
    needs!(Root);
    let (p, _) = with_history();
    p.give_away(".forkfs");
    let before = p.files_under(".forkfs");
    p.forkfs("fork d/a mine").exits(1).says("--store").says("FORKFS_STORE");
    p.forkfs("list --store .forkfs").exits(1);
    p.forkfs("fork d/a mine --store").arg(p.outside("mine")).ok();
    assert!(p.files_under(".forkfs") == before);
}

#[test]
fn as_root_store_of_someone_else_further_up_is_passed_over() {
    needs!(Root);
    let (p, _) = with_history();
    p.give_away(".forkfs");
    assert_forks_into(p.forkfs("fork a mine").current_dir(p.path("d")), p.path("d/.forkfs"));
}
