//! `run --method lazy` with no privilege and no service.

use crate::invocation::Invocation;
use crate::needs::is_root;
use crate::project::{Project, STRANGER};
use crate::trees::fixture::{EVERY_CHANGE, SAMPLE};

const COMMIT: &str = "git add -A; git -c user.name=T -c user.email=t@example.org commit -qm";

fn project(script: &str) -> Project {
    let p = Project::made_by(script);
    if is_root() {
        p.give_all_away();
    }
    p
}

fn as_user(command: Invocation) -> Invocation {
    let alone = command.env("FORKFS_SOCKET", "/none");
    if is_root() { alone.by_stranger(&[STRANGER]) } else { alone }
}

fn run(p: &Project, flags: &str, script: &str) -> Invocation {
    let run = p.forkfs_locally(&format!("run --method lazy {flags} -- sh -ec"));
    as_user(run.arg(format!("umask 022; {script}")))
}

fn forkfs(p: &Project, arguments: &str) -> Invocation {
    as_user(p.forkfs_locally(arguments))
}

#[test]
fn every_change_is_committed() {
    for change in [EVERY_CHANGE, super::DIRECTORY_CHANGES, "chmod 644 tool"] {
        let p = project(SAMPLE);
        let document = run(&p, "--commit --json", change).ok().document();
        assert_eq!(document["forks"][0]["method"], "lazy");
        p.assert_tree("", &[SAMPLE, change]);
        forkfs(&p, "gc").ok();
        assert_eq!(p.edit("", "find .forkfs/overlays .forkfs/layers -mindepth 1"), "");
    }
}

#[test]
fn kept_fork_is_read_as_it_is_and_filled_in_for_its_path() {
    let p = project(SAMPLE);
    run(&p, "--name try", "echo new >src/lib; rm a").ok();
    assert_eq!(forkfs(&p, "diff try --name-status").ok().text(), "D\ta\nM\tsrc/lib\n");
    assert_eq!(forkfs(&p, "show try").json(0)["forks"][0]["method"], "lazy");
    let path = forkfs(&p, "path try").ok().text();
    p.assert_tree(path.trim_end(), &[SAMPLE, "echo new >src/lib; rm a"]);
    forkfs(&p, "commit try").ok();
    p.assert_tree("", &[SAMPLE, "echo new >src/lib; rm a"]);
}

#[test]
fn git_work_and_ignored_output_are_treated_as_in_any_fork() {
    needs!(Program("git"));
    let p = project(&format!(
        "git init -q; echo out >.gitignore; echo old >a; mkdir out; {COMMIT} first"
    ));
    run(&p, "--name output", "echo ours >out/built").ok();
    run(&p, "--commit", &format!("echo new >a; echo theirs >out/built; {COMMIT} second")).ok();
    forkfs(&p, "commit output").ok().says("is ignored and changed on both sides");
    let git =
        as_user(p.program("sh").args(["-ec", "git log --format=%s; git status -s; git fsck"]));
    assert_eq!(
        (git.ok().text(), p.read("out/built")),
        ("second\nfirst\n".into(), "theirs\n".into())
    );
}

#[test]
fn fork_is_not_filled_in_under_its_run() {
    let p = project(SAMPLE);
    let wait = "touch ../home/started; until [ -e ../home/done ]; do sleep 0.01; done; echo new >a";
    let running = run(&p, "--name try --commit", wait).spawn();
    crate::daemon::eventually("the command has started", || p.path("../home/started").exists());
    forkfs(&p, "path try").exits(3);
    p.write("../home/done", "");
    running.wait().exits(0);
    assert_eq!(p.read("a"), "new\n");
}

#[test]
fn without_run_it_is_refused_with_the_ways_to_get_it() {
    let p = project(SAMPLE);
    forkfs(&p, "fork . try --method lazy")
        .exits(1)
        .says("forkfs daemon")
        .says("forkfs run --method lazy");
    let document = as_user(p.forkfs_locally("run --json -- true")).ok().document();
    assert_ne!(document["forks"][0]["method"], "lazy");
}
