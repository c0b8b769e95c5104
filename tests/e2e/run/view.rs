//! What the command sees, with a namespace and without.

use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use nix::libc;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::{forks, project, run_json};
use crate::attended::{Attended, PAUSE, script};
use crate::needs::is_root;
use crate::project::{Project, binary, notices, path_of};

fn has_namespaces(p: &Project) -> bool {
    let flags = if is_root() { "-m" } else { "-Urm" };
    p.program("unshare").args([flags, "true"]).run().status.success()
}

/// As a container does, for this thread and the processes that it starts.
fn deny_namespaces() {
    let (allow, deny) = (SeccompAction::Allow, SeccompAction::Errno(libc::EPERM as u32));
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter =
        SeccompFilter::new([(libc::SYS_unshare, vec![])].into(), allow, deny, architecture);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

#[test]
fn fork_is_at_the_bases_path_with_the_callers_directory_and_ids() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)));
    let text = "pwd -P; id -u; id -g; stat -c %u b";
    let outside = p.program("sh").args(["-c", text]).current_dir(p.path("sub")).ok().text();
    let inside = script(&p, "run ..", &format!("echo new > b; {text}")).current_dir(p.path("sub"));
    assert_eq!(inside.ok().text(), outside);
    assert_eq!(p.read("sub/b"), "old\n");
}

#[test]
fn directory_outside_the_base_is_kept_and_leads_into_the_fork() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)));
    let document = run_json(&p, "sub", "echo new > sub/b", 0);
    assert_eq!(crate::project::notices(&document), ["current_directory"]);
    assert_eq!(p.read("sub/b"), "old\n");
    assert_eq!(p.read(path_of(&document["forks"][0]["path"]).join("b")), "new\n");
}

#[test]
fn run_in_a_fork_commits_into_that_fork() {
    let p = project();
    let parent = p.fork(".", "parent");
    script(&p, "run --commit", "echo new > a").current_dir(&parent).ok();
    assert_eq!([p.read(parent.join("a")), p.read("a")], ["new\n", "old\n"]);
}

#[test]
fn writes_through_an_absolute_symlink_and_a_virtualenv_stay_in_the_fork() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)), Program("/usr/bin/python3"));
    symlink(p.path("a"), p.path("link")).unwrap();
    p.program("/usr/bin/python3").args(["-m", "venv", "--without-pip", "env"]).ok();
    let text = r#". env/bin/activate; echo new > link
        python -c 'import sys; open(sys.prefix + "/installed", "w")'"#;
    let document = run_json(&p, "", text, 0);
    let fork = path_of(&document["forks"][0]["path"]);
    assert_eq!((&document["namespace"], notices(&document)), (&true.into(), vec![]));
    assert_eq!([p.read("a"), p.read(fork.join("a"))], ["old\n", "new\n"]);
    assert!(fork.join("env/installed").exists() && !p.path("env/installed").exists());
}

#[test]
fn build_that_is_up_to_date_stays_so() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)), Program("make"));
    p.write("Makefile", "$(CURDIR)/out: $(CURDIR)/a\n\tcp $< $@\n");
    p.set_mtime("a", SystemTime::now() - Duration::from_secs(60));
    p.program("make").ok();
    assert_eq!(run_json(&p, "", "make --question", 0)["forks"][0]["changes"]["modified"], 0);
}

#[test]
fn git_commit_made_in_a_run_reaches_the_base_only_by_commit() {
    let p = project();
    needs!(Program("git"));
    let commit = "git add -A && git -c user.name=T -c user.email=t@example.org commit -qm";
    p.program("sh").args(["-c", &format!("git init -q && {commit} first")]).ok();
    script(&p, "run --name try", &format!("echo new > a && {commit} second && git fsck")).ok();
    let subjects = || p.program("git").args(["log", "--format=%s"]).ok().text();
    assert_eq!(subjects(), "first\n");
    p.forkfs("commit try").ok();
    assert_eq!(subjects(), "second\nfirst\n");
}

#[test]
fn run_in_a_part_of_a_repository_warns_that_git_is_not_forked() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)), Program("git"));
    p.program("git").args(["init", "-q"]).ok();
    script(&p, "run sub", "true").ok().says("git commands act on the real one");
    assert_eq!(notices(&run_json(&p, "", "true", 0)), [""; 0]);
}

#[test]
fn nobody_else_sees_the_mount() {
    let p = project();
    let run = Attended::start(script(&p, "run", &format!("echo new > a; {PAUSE}")));
    assert_eq!(p.read("a"), "old\n");
    assert!(!p.read("/proc/self/mountinfo").contains(&format!(" {} ", p.root().display())));
    assert_eq!(run.release(), Some(0));
}

#[test]
fn as_root_mount_does_not_spread_through_shared_mounts() {
    needs!(Mounts);
    let p = project();
    let text = r#"mount --make-rshared / && "$0" run -- sh -c 'echo new > a' && cat "$PWD/a""#;
    let shell = p.program("unshare").args(["-m", "sh", "-c", text]).arg(binary());
    assert_eq!(shell.ok().text(), "old\n");
}

#[test]
fn forkfs_inside_a_run_never_takes_the_fork_for_the_base() {
    let p = project();
    needs!(Probed("namespaces", has_namespaces(&p)));
    p.fork_with("sub/b", "draft", "new\n");
    for base in [".", "sub"] {
        for command in ["commit draft", "fork sub/b other", "recover", "run -- true"] {
            let run = p.forkfs(&format!("run --discard {base} -- env -i")).arg(binary());
            run.args(command.split(' ')).exits(1).says("inside `forkfs run`");
        }
    }
    assert_eq!((forks(&p), p.read("sub/b")), (vec!["draft".into()], "old\n".into()));
}

#[test]
fn forkfs_inside_a_run_works_on_other_projects() {
    let (p, other) = (project(), project());
    p.forkfs("run --").arg(binary()).arg("fork").arg(other.path("a")).arg("draft").ok();
    assert_eq!(forks(&other), ["draft"]);
}

#[test]
fn without_namespaces_it_runs_in_the_forks_directory_and_says_so() {
    let p = project();
    deny_namespaces();
    let run = script(&p, "run .. --json", r#"echo "$PWD" > b"#).current_dir(p.path("sub"));
    let document = run.ok().says("fork's own directory").document();
    assert_eq!((&document["namespace"], notices(&document)), (&false.into(), vec!["no_namespace"]));
    let sub = path_of(&document["forks"][0]["path"]).join("sub");
    assert_eq!(p.read(sub.join("b")), format!("{}\n", sub.display()));
    assert_eq!(p.read("sub/b"), "old\n");
}
