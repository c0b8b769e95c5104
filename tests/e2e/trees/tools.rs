//! Build tools behave in a fork as in its base, and see what a commit changed.

use std::path::Path;
use std::process::Command;

use super::fixture::notices_of;
use crate::project::{Project, path_of};

const MAKE: &str = r"printf 'out: one two\n\tcat one two >out\n' >Makefile; echo 1 >one; echo 2 >two
    make -s; touch -d @1000 one two; touch -d @2000 out";

#[test]
fn build_that_is_up_to_date_stays_so_in_the_fork() {
    needs!(Program("make"));
    let p = Project::made_by(MAKE);
    let fork = p.fork_tree(". try");
    p.program("make").arg("--question").current_dir(fork).ok();
}

#[test]
fn make_rebuilds_after_a_commit_and_after_its_undo() {
    needs!(Program("make"));
    let p = Project::made_by(MAKE);
    p.fork_edited(". try", "echo new >one; touch -d @1500 one");
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", "make -s; cat out"), "new\n2\n");
    p.forkfs("undo").ok();
    assert_eq!(p.edit("", "make -s; cat out"), "1\n2\n");
}

#[test]
fn build_made_in_the_fork_is_up_to_date_in_the_base() {
    needs!(Program("make"));
    let p = Project::made_by(MAKE);
    p.fork_edited(". try", "echo new >one; make -s");
    p.forkfs("commit try").ok();
    assert_eq!(p.read("out"), "new\n2\n");
    p.program("make").arg("--question").ok();
}

#[test]
fn output_built_without_an_edit_of_the_base_does_not_pass_for_fresh() {
    needs!(Program("make"));
    let p = Project::made_by(MAKE);
    p.fork_edited(". try", "echo ours >one; make -s");
    p.write("two", "theirs\n");
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", "make -s; cat out"), "ours\ntheirs\n");
}

#[test]
fn virtualenv_works_in_the_fork_and_a_notice_names_it() {
    needs!(Program("python3"));
    let p = Project::made_by("python3 -m venv --without-pip env");
    let document = p.forkfs("fork . try").json(0);
    assert!(notices_of(&document, "points_at_base").contains("/env"), "{document}");
    let install = r#"echo 'print("found")' >"$(
        env/bin/python -c 'import site; print(site.getsitepackages()[0])')/extra.py""#;
    let import = "env/bin/python -c 'import extra' 2>/dev/null || echo missing";
    let fork = path_of(&document["forks"][0]["path"]);
    assert_eq!(p.edit(fork, &format!("{install}; {import}")), "found\n");
    assert_eq!(p.edit("", import), "missing\n");
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", import), "found\n");
}

/// The toolchains belong to whoever runs `cargo test`, and the passes on other filesystems can't
/// reach them, so they leave out the tests named `with_toolchain`.
fn is_under_cargo() -> bool {
    std::env::var_os("CARGO").is_some()
}

/// Runs cargo with the caller's toolchain, and returns its output and its messages.
fn cargo_run(directory: &Path) -> (String, String) {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap());
    cargo.args(["run", "--offline", "--color=never", "--target-dir=target"]);
    let output = cargo.current_dir(directory).output().unwrap();
    let [printed, said] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{said}");
    (printed, said)
}

#[test]
fn with_toolchain_cargo_builds_in_the_fork_and_the_base_gets_the_result() {
    needs!(Probed("to be run by cargo", is_under_cargo()));
    let p = Project::with(&[
        ("Cargo.toml", "[package]\nname = 'app'\nedition = '2021'\n[workspace]\n"),
        ("src/main.rs", r#"fn main() { print!("old") }"#),
    ]);
    assert_eq!(cargo_run(p.root()).0, "old");
    let fork = p.fork_edited(". try", "sed -i s/old/new/ src/main.rs");
    assert_eq!(cargo_run(&fork).0, "new");
    let (printed, said) = cargo_run(p.root());
    assert!(printed == "old" && !said.contains("Compiling"), "{printed} {said}");
    p.forkfs("commit try --no-sync").ok();
    assert_eq!(cargo_run(p.root()).0, "new");
}

#[test]
fn with_toolchain_npm_installs_in_the_fork_and_the_base_gets_the_result() {
    needs!(Probed("to be run by cargo", is_under_cargo()));
    needs!(Program("npm"));
    let p = Project::with(&[
        ("package.json", r#"{"name": "app", "version": "1.0.0"}"#),
        ("dep/package.json", r#"{"name": "dep", "version": "1.0.0", "bin": {"greet": "x.js"}}"#),
        ("dep/x.js", "#!/usr/bin/env node\nconsole.log('hello')\n"),
    ]);
    let install = "npm install --offline --no-audit --no-fund --no-update-notifier ./dep";
    p.fork_edited(". try", install);
    assert!(!p.path("node_modules").exists());
    p.forkfs("commit try").ok();
    assert_eq!(p.edit("", "node_modules/.bin/greet"), "hello\n");
    assert!(p.read("package.json").contains("file:dep"));
}
