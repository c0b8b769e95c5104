//! Files in use: the three modes, `--skip-busy`, late versions and `holders`.

use std::fs;
use std::path::PathBuf;

use rustix::fs::{FsWord, statfs};
use serde_json::{Value, json};

use crate::holder::Holder;
use crate::project::{Project, items, notices, path_of, paths_of};

const OVERLAYFS: FsWord = 0x794c_7630;

fn edited_fork() -> (Project, PathBuf) {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "new\n");
    (p, fork)
}

/// On overlayfs, a mapping or a running program holds the file below, which no lease can reach.
fn leases_see_mappings(p: &Project) -> bool {
    statfs(p.root()).unwrap().f_type != OVERLAYFS
}

fn only_holder(p: &Project, path: &str) -> Value {
    let document = p.forkfs("holders").arg(path).json(0);
    assert_eq!(items(&document["holders"]).len(), 1, "{document}");
    document["holders"][0].clone()
}

#[test]
fn open_base_is_refused_until_it_is_closed() {
    let (p, fork) = edited_fork();
    for hold in [Holder::reading, Holder::appending] {
        let _holder = hold(&p, "a");
        let error = &p.forkfs("commit a draft").json(3)["error"];
        assert_eq!(error["kind"], "busy");
        assert_eq!(paths_of(&error["paths"]), [p.path("a")]);
        assert_eq!(error["holders"], json!([]));
        assert_eq!([p.read("a"), p.read(&fork)], ["old\n", "new\n"]);
    }
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "new\n");
}

#[test]
fn open_fork_is_refused() {
    let (p, fork) = edited_fork();
    let holder = Holder::appending(&p, fork);
    p.forkfs("commit a draft").exits(3);
    holder.write_and_exit("more");
    p.forkfs("commit a draft").ok();
    assert_eq!(p.read("a"), "new\nmore\n");
}

#[test]
fn base_opened_after_the_plan_is_refused() {
    let (p, fork) = edited_fork();
    let commit = p.forkfs("commit a draft").stop_at("commit.claim");
    let _holder = Holder::reading(&p, "a");
    commit.resume().exits(3);
    assert_eq!([p.read("a"), p.read(fork)], ["old\n", "new\n"]);
}

#[test]
fn open_base_can_be_forked() {
    let p = Project::with(&[("a", "old\n")]);
    let _holder = Holder::appending(&p, "a");
    assert_eq!(p.read(p.fork("a", "draft")), "old\n");
}

#[test]
fn open_base_that_the_commit_does_not_change_is_not_in_the_way() {
    let p = Project::with(&[("a", "old\n"), ("b", "old\n")]);
    p.write(&p.fork_all(&["a", "b"], "draft")[0], "new\n");
    let _holder = Holder::reading(&p, "b");
    p.forkfs("commit draft").ok();
    assert_eq!(p.read("a"), "new\n");
}

#[test]
fn write_through_a_mapping_with_no_descriptor_is_kept() {
    needs!(Program("python3"));
    let (p, _) = edited_fork();
    let holder = Holder::mapping(&p, "a");
    if leases_see_mappings(&p) {
        p.forkfs("commit a draft").exits(3);
        holder.write_and_exit("map");
        assert_eq!(p.read("a"), "map\n");
    } else {
        p.forkfs("commit a draft").ok();
        holder.write_and_exit("map");
        assert_eq!(p.late_versions(), ["map\n"]);
    }
}

#[test]
fn running_program_is_busy() {
    let p = Project::new();
    fs::copy("/bin/sh", p.path("tool")).unwrap();
    p.fork_with("tool", "draft", "#!/bin/sh\n");
    let holder = Holder::running(&p, "tool");
    p.forkfs("commit tool draft").exits(3);
    drop(holder);
    p.forkfs("commit tool draft").ok();
}

#[test]
fn interactive_mode_refuses_when_its_time_is_up() {
    let (p, fork) = edited_fork();
    let _holder = Holder::reading(&p, "a");
    for timeout in ["0", "0.05", "50ms"] {
        p.forkfs("commit a draft --mode interactive --timeout").arg(timeout).exits(3);
    }
    assert_eq!([p.read("a"), p.read(fork)], ["old\n", "new\n"]);
}

#[test]
fn agent_mode_does_not_wait_whatever_the_timeout() {
    let (p, _) = edited_fork();
    let _holder = Holder::reading(&p, "a");
    p.forkfs("commit a draft --mode agent --timeout 24h").exits(3);
}

#[test]
fn force_mode_goes_on_and_the_holders_write_becomes_a_late_version() {
    let (p, _) = edited_fork();
    let holder = Holder::appending(&p, "a");
    let document = p.forkfs("commit a draft --mode force --timeout 50ms").json(0);
    assert_eq!(notices(&document), ["forced"]);
    p.forkfs("check").ok();

    holder.write_and_exit("late");
    assert_eq!(p.read("a"), "new\n");
    assert_eq!(p.late_versions(), ["old\nlate\n"]);
    assert_eq!(p.forkfs("versions a").json(0)["versions"][0]["late"], true);
    let log = p.forkfs("log").json(0);
    assert_eq!(paths_of(&log["commits"][0]["late"]), [p.path("a")]);
}

#[test]
fn write_to_a_fork_after_its_forced_commit_is_kept() {
    let (p, fork) = edited_fork();
    let holder = Holder::appending(&p, &fork);
    p.forkfs("commit a draft --mode force --timeout 0").ok();
    holder.write_and_exit("late");
    let mut places = p.late_versions();
    places.push(p.read("a"));
    places.extend(fs::read_to_string(fork));
    assert!(places.contains(&"new\nlate\n".into()), "{places:?}");
}

#[test]
fn one_busy_file_stops_the_batch_unless_it_is_skipped() {
    let bases = ["a", "b", "c"];
    let p = Project::with(&bases.map(|base| (base, "old\n")));
    let forks = bases.map(|base| p.fork_with(base, "draft", "new\n"));
    let holder = Holder::reading(&p, "b");
    p.forkfs("commit draft").exits(3);
    p.forkfs("commit draft --dry-run").exits(3);
    assert_eq!(bases.map(|base| p.read(base)), ["old\n"; 3]);

    let document = p.forkfs("commit draft --skip-busy").json(3);
    assert_eq!(paths_of(&document["committed"]), [p.path("a"), p.path("c")]);
    assert_eq!(paths_of(&document["skipped"]), [p.path("b")]);
    assert_eq!(document["error"]["kind"], "busy");
    assert_eq!(bases.map(|base| p.read(base)), ["new\n", "old\n", "new\n"]);
    assert_eq!(forks.map(|fork| fork.exists()), [false, true, false]);

    assert!(p.forkfs("commit draft --skip-busy").json(3)["id"].is_null());
    drop(holder);
    p.forkfs("commit draft --skip-busy").ok();
    assert_eq!(p.read("b"), "new\n");
}

#[test]
fn fork_in_use_is_discarded_or_reset_only_by_force() {
    for command in ["discard", "reset"] {
        let (p, fork) = edited_fork();
        let _holder = Holder::appending(&p, &fork);
        p.forkfs(command).args(["a", "draft"]).exits(3).says("--force");
        assert_eq!(p.read(&fork), "new\n");
        p.forkfs(command).args(["a", "draft", "--force"]).ok();
        let left = (command == "reset").then(|| "old\n".to_owned());
        assert_eq!(fs::read_to_string(fork).ok(), left);
    }
}

#[test]
fn undo_and_restore_treat_holders_as_commit_does() {
    for command in ["undo", "restore a 0"] {
        let p = Project::with(&[("a", "old\n")]);
        p.commit("a", "new\n");
        let _holder = Holder::reading(&p, "a");
        p.forkfs(command).exits(3);
        p.forkfs(command).args(["--mode=interactive", "--timeout=0"]).exits(3);
        assert_eq!(p.read("a"), "new\n");
        p.forkfs(command).args(["--mode=force", "--timeout=0"]).ok();
        assert_eq!(p.read("a"), "old\n");
    }
}

#[test]
fn holders_names_the_process_and_its_access() {
    let p = Project::with(&[("a", "old\n")]);
    assert_eq!(p.forkfs("holders a").json(0)["holders"], json!([]));
    let holds = [Holder::reading, Holder::appending, Holder::reading_and_writing];
    for (hold, access) in holds.into_iter().zip(["read", "write", "read-write"]) {
        let holder = hold(&p, "a");
        let found = only_holder(&p, "a");
        assert_eq!(found["pid"], holder.pid());
        assert_eq!(found["command"], "sh");
        assert_eq!(found["uid"], rustix::process::geteuid().as_raw());
        assert!(found["user"].is_string());
        assert_eq!(found["access"], access);
        assert_eq!(path_of(&found["path"]), p.path("a"));
    }
}

#[test]
fn holders_sees_mappings_and_running_programs() {
    needs!(Program("python3"));
    let p = Project::with(&[("a", "old\n")]);
    fs::copy("/bin/sh", p.path("tool")).unwrap();
    let _holders = [Holder::mapping(&p, "a"), Holder::running(&p, "tool")];
    assert_eq!(only_holder(&p, "a")["access"], "map");
    assert_eq!(only_holder(&p, "tool")["access"], "execute");
}

#[test]
fn holders_of_a_directory_are_those_of_the_files_under_it() {
    let p = Project::with(&[("d/e/a", "old\n"), ("d2/b", "old\n")]);
    let _holders = [Holder::reading(&p, "d/e/a"), Holder::reading(&p, "d2/b")];
    assert_eq!(path_of(&only_holder(&p, "d")["path"]), p.path("d/e/a"));
    p.forkfs("holders missing").exits(5);
    if !crate::needs::is_root() {
        p.chmod("d", 0o300);
        p.forkfs("holders d").exits(1).says("cannot list");
        p.chmod("d", 0o700);
    }
}

#[test]
fn holders_sees_a_file_opened_through_another_link() {
    let p = Project::with(&[("a", "old\n")]);
    fs::hard_link(p.path("a"), p.path("b")).unwrap();
    let holder = Holder::reading(&p, "b");
    assert_eq!(only_holder(&p, "a")["pid"], holder.pid());
}

#[test]
fn as_root_base_that_cannot_be_leased_is_committed_with_a_notice_and_watched() {
    needs!(Root);
    let p = Project::with(&[("a", "old\n")]);
    p.chmod("a", 0o666);
    p.give_away("a");
    let fork = p.forkfs("fork a draft").unprivileged().ok().text();
    p.write(fork.trim_end(), "new\n");
    let holder = Holder::appending(&p, "a");
    let document = p.forkfs("commit a draft").unprivileged().json(0);
    assert!(notices(&document).contains(&"holders_unchecked"), "{document}");
    holder.write_and_exit("late");
    assert_eq!(p.read("a"), "new\n");
    assert_eq!(p.late_versions(), ["old\nlate\n"]);
}
