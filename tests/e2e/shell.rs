//! The command at a shell: the current directory, the pager, and what it shows of trees.

use std::fs::File;
use std::io::Read;
use std::process::Stdio;

use nix::pty::openpty;

use crate::invocation::Invocation;
use crate::project::{Project, notices};

fn project() -> Project {
    let p = Project::with(&[("sub/a", "old\n"), ("gone", "old\n")]);
    let fork = p.fork(".", "try");
    p.write(fork.join("sub/a"), "new\n");
    p.write(fork.join("added"), "new\n");
    std::fs::remove_file(fork.join("gone")).unwrap();
    p
}

/// What the command shows on a terminal.
fn on_terminal(invocation: Invocation) -> String {
    let pty = openpty(None, None).unwrap();
    let mut child =
        invocation.into_command().stdout(pty.slave).stderr(Stdio::null()).spawn().unwrap();
    let mut shown = Vec::new();
    // A terminal reports its end as an error.
    File::from(pty.master).read_to_end(&mut shown).unwrap_err();
    assert!(child.wait().unwrap().success());
    String::from_utf8(shown).unwrap()
}

#[test]
fn shell_in_a_fork_that_goes_away_is_told_where_to_go() {
    for command in ["commit try", "discard try"] {
        let p = project();
        let sub = format!("{}/sub", p.forkfs("path try").ok().text().trim_end());
        let outcome = p.forkfs(command).arg("--json").current_dir(sub).ok();
        let document = outcome.says(&format!("cd {}\n", p.path("sub").display())).document();
        assert_eq!(notices(&document), ["current_directory"]);
    }
}

#[test]
fn shell_whose_directory_stays_is_told_nothing() {
    let p = project();
    let fork = p.forkfs("path try").ok().text();
    let kept = p.forkfs("commit try --keep").current_dir(fork.trim_end()).json(0);
    let from_base = p.forkfs("discard try").current_dir(p.path("sub")).json(0);
    assert_eq!([notices(&kept), notices(&from_base)].concat(), [""; 0]);
}

#[test]
fn changes_to_a_tree_show_at_a_glance() {
    let p = project();
    assert_eq!(p.forkfs("diff try --name-status").ok().text(), "A\tadded\nD\tgone\nM\tsub/a\n");
    assert!(p.forkfs("show try").ok().text().contains("1 added, 1 modified, 1 deleted\n"));
    p.forkfs("template promote try").ok();
    assert!(p.forkfs("list").ok().text().contains("template; 1 added"));
}

#[test]
fn diff_is_paged_in_colour_on_a_terminal_only() {
    let p = project();
    let diff = |arguments| p.forkfs_locally(arguments).env("PAGER", r#"sed "s/^/$LESS:/""#);
    assert!(on_terminal(diff("diff try")).contains("FRX:\x1b[32m+new"));
    assert!(!on_terminal(diff("diff try --no-pager")).contains("FRX"));
    assert!(!diff("diff try").ok().text().contains("FRX"));
}

#[test]
fn pager_that_is_missing_loses_nothing_and_one_that_quits_is_no_error() {
    let p = project();
    assert!(
        on_terminal(p.forkfs_locally("diff try").env("PAGER", "no-such-pager")).contains("+new")
    );
    assert_eq!(on_terminal(p.forkfs_locally("diff try").env("PAGER", "true")), "");
}

#[test]
fn commands_for_trees_have_help_with_an_example() {
    for command in ["run", "lock", "template", "storage"] {
        let help = Project::new().forkfs(command).arg("--help").ok().text();
        let (_, examples) = help.split_once("Examples").expect(command);
        assert!(examples.contains(&format!("forkfs {command}")), "{help}");
    }
}
