//! What surrounds a repository: other work trees, the user's config, hooks, and whoever starts forkfs.

use super::{Repository, STATE, with_test_identity};
use crate::project::{STRANGER, binary, path_of};

const LINKED: &str = "git worktree add -q ../project";

fn assert_main_tree_does_not_show(repository: &Repository) {
    let view =
        "git status; git for-each-ref --format='%(refname)'; git sparse-checkout list 2>&1 || true
        for name in CHERRY_PICK_HEAD ORIG_HEAD; do git rev-parse -q --verify $name || true; done";
    assert_eq!(repository.sh(&repository.fork(""), view), repository.in_base(view));
}

fn with_busy_main_tree(format: &str) -> String {
    format!(
        "mkdir ../main; cd ../main; start {format}; {LINKED}; git -C ../project update-ref refs/worktree/own HEAD
        git checkout -qb side; save a side; git checkout -q main; save a main; git reset -q
        git sparse-checkout set in; git update-ref refs/bisect/bad HEAD; ! git cherry-pick side"
    )
}

#[test]
fn fork_of_a_linked_work_tree_shows_nothing_of_the_main_one() {
    assert_main_tree_does_not_show(&Repository::made_by(&with_busy_main_tree("")));
}

#[test]
fn fork_of_a_linked_work_tree_shows_nothing_of_the_main_reftable_with_the_newest_git() {
    needs!(Tool("git"));
    let script = with_busy_main_tree("--ref-format=reftable");
    assert_main_tree_does_not_show(&Repository::made_by_newest_git(&script));
}

#[test]
fn tools_find_their_files_in_the_fork_of_a_linked_work_tree() {
    let repository = Repository::made_by(
        "mkdir ../origin; (cd ../origin; start); git clone -q --bare ../origin ../bare; cd ../bare
        git worktree add -q ../project main; git worktree add -q trees/other
        mkdir -m 700 crypt worktrees/project/own; echo shared >crypt/key; echo own >worktrees/project/own/key",
    );
    let view = "cat $(git rev-parse --git-common-dir)/crypt/key $(git rev-parse --git-dir)/own/key
        stat -c %a .git/crypt; test ! -e .git/trees/other";
    assert_eq!(repository.sh(&repository.fork(""), view), "shared\nown\n700");
}

#[test]
fn config_that_is_included_by_path_holds_in_the_fork() {
    let include = r#"git config -f ~/work user.email work; git config -f ~/work user.name work
        git config -f ~/other user.email other; git config --global user.email home
        git config user.name local; git config -f ../relative core.abbrev 9; git config include.path ../../relative
        git config --global "includeIf.gitdir:$(git rev-parse --absolute-git-dir).path" ~/work
        git config --global "includeIf.gitdir:**/.forkfs/.path" ~/other"#;
    let view = "git config user.email; git config user.name; git config core.abbrev";
    for layout in ["start".to_owned(), format!("mkdir ../main; (cd ../main; start; {LINKED})")] {
        let repository = Repository::made_by(&format!("{layout}; {include}"));
        assert_eq!(repository.sh(&repository.fork(""), view), "work\nlocal\n9");
        let run = repository.forkfs("run --discard -- sh -ec").arg(view).ok();
        assert_eq!(run.text(), "work\nlocal\n9\n");
    }
}

#[test]
fn safe_directory_holds_for_the_fork_as_root() {
    needs!(Mounts);
    let script =
        format!("start; git config --global safe.directory \"$PWD\"; chown -R {STRANGER} .");
    for method in ["auto", "copy"] {
        let repository = Repository::made_by(&script);
        let document = repository.forkfs("fork . try --method").arg(method).json(0);
        repository.sh(&path_of(&document["forks"][0]["path"]), "save a second");
        repository.commit().ok();
        let run = repository.forkfs("run --commit -- git commit -q --allow-empty -m third");
        with_test_identity(run).ok();
        assert_eq!(
            repository.in_base("git log --format=%s; git status -s"),
            "third\nsecond\nfirst"
        );
        assert_eq!(repository.in_base("stat -c %u . .git"), format!("{STRANGER}\n{STRANGER}"));
    }
}

#[test]
fn repository_that_git_distrusts_is_refused_unless_the_callers_variables_trust_it_as_root() {
    needs!(Root);
    let repository = Repository::new();
    repository.fork("save a second");
    repository.in_base(&format!("chown {STRANGER} .git"));
    repository.commit().exits(1).says("dubious ownership");
    let trusting = repository.commit().env("GIT_CONFIG_COUNT", "1");
    trusting
        .env("GIT_CONFIG_KEY_0", "safe.directory")
        .env("GIT_CONFIG_VALUE_0", &repository.base)
        .ok();
}

#[test]
fn hooks_in_the_config_do_not_run_with_the_newest_git() {
    needs!(Tool("git"));
    let repository = Repository::made_by_newest_git("start");
    repository.fork("save a second; git branch x; git commit -q --amend -m amended");
    repository.in_base(
        "git config 'hook.a=b.command' 'touch ~/ran #'; git config 'hook.a=b.event' reference-transaction
        git config --add 'hook.a=b.event' post-index-change",
    );
    repository.commit().ok();
    repository.forkfs("undo").ok();
    repository.in_base("test ! -e ~/ran; git branch y; test -e ~/ran");
}

#[test]
fn file_monitor_of_the_base_does_not_hide_changes_in_the_fork() {
    let repository = Repository::made_by(
        r#"start; printf '#!/bin/sh\nprintf "token\\0"\n' >~/monitor; chmod +x ~/monitor
        git config --global core.fsmonitor ~/monitor; git status; git status"#,
    );
    let run = repository
        .forkfs("run --discard -- sh -ec")
        .arg("git status >&2; echo edited >a; git status -s");
    assert_eq!(run.ok().text(), " M a\n");
}

#[test]
fn run_in_a_hook_reaches_neither_the_real_index_nor_the_real_refs() {
    let hook = format!(
        r#"hook=$(git rev-parse --git-path hooks)/pre-commit; mkdir -p "${{hook%/*}}"
        echo "exec '{}' run --discard -- sh -ec 'echo x >x; git add x; git tag stray'" >"$hook"; chmod +x "$hook""#,
        binary().display()
    );
    for layout in ["start".to_owned(), format!("mkdir ../main; (cd ../main; start; {LINKED})")] {
        let repository = Repository::made_by(&format!("{layout}; {hook}"));
        let view = "echo new >a; git commit -qam second; git ls-tree --name-only HEAD; git tag; git status -s";
        assert_eq!(repository.in_base(view), "a\nb");
    }
}

#[test]
fn run_drops_every_variable_that_ties_git_to_a_repository_with_the_newest_git() {
    needs!(Tool("git"));
    let repository = Repository::made_by_newest_git("start");
    let (names, before) =
        (repository.in_base("git rev-parse --local-env-vars"), repository.in_base(STATE));
    // These two hold settings, which git itself passes on to other repositories.
    let names =
        names.lines().filter(|it| !["GIT_CONFIG_PARAMETERS", "GIT_CONFIG_COUNT"].contains(it));
    let run = repository.forkfs("run --discard -- env").env("GIT_AUTHOR_NAME", "kept");
    let seen = names.fold(run, |run, name| run.env(name, repository.base.join(".git"))).ok().text();
    assert_eq!(
        Vec::from_iter(seen.lines().filter(|it| it.starts_with("GIT_"))),
        ["GIT_AUTHOR_NAME=kept"]
    );
    assert_eq!(repository.in_base(STATE), before);
}

#[test]
fn commit_works_with_sigchld_ignored() {
    let repository = Repository::new();
    repository.fork("save a second");
    repository.commit().under(["env", "--ignore-signal=CHLD"]).ok();
    assert_eq!(repository.in_base("git log -1 --format=%s"), "second");
}

#[test]
fn library_commits_with_sigchld_ignored_and_leaves_it_so() {
    const FORKED: &str = "FORKFS_TEST_FORKED";
    if std::env::var_os(FORKED).is_some() {
        let mut registry = forkfs::ForkRegistry::init(".").unwrap();
        registry.commit(".", "try").unwrap();
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
        let ignored = u64::from_str_radix(ignored.trim(), 16).unwrap();
        return assert_ne!(ignored & 1 << (nix::libc::SIGCHLD - 1), 0);
    }
    let repository = Repository::new();
    repository.fork("save a second; git branch x");
    let itself = repository.project.program(std::env::current_exe().unwrap()).env(FORKED, "1");
    let itself = itself.args(["--exact", std::thread::current().name().unwrap()]);
    itself.under(["env", "--ignore-signal=CHLD"]).ok();
    assert_eq!(repository.in_base("git log -1 --format=%s"), "second");
    assert_eq!(repository.parked(), ["try/x second"]);
}
