//! The index's flags and `lstat` data, sparse checkouts, and SHA-256.

use super::{Repository, STATE};

const WITH_DIRECTORIES: &str = "start; mkdir in out; save in/x x; save out/y y";
const SPARSENESS: &str =
    "ls; git ls-files -t; git sparse-checkout list 2>&1 || true; git status -s";

#[test]
fn flags_arrive_and_are_undone_in_every_form_of_index() {
    let forms =
        ["true", "git config core.splitIndex true", "git sparse-checkout set --sparse-index in"];
    for form in forms {
        let repository = Repository::made_by(&format!(
            "{WITH_DIRECTORIES}; {form}; git add a; echo old >in/earlier; git add -N in/earlier"
        ));
        let view = "git ls-files -sv; git status --short";
        let before = repository.in_base(view);
        let fork = repository.fork(
            "echo new >in/intended; : >in/empty; git add -N in/intended; git add in/empty
            git update-index --assume-unchanged a",
        );
        let expected = repository.sh(&fork, view);
        repository.commit().ok();
        assert_eq!(repository.in_base(view), expected, "{form}");
        repository.forkfs("undo").ok();
        assert_eq!(repository.in_base(view), before, "{form}");
    }
}

#[test]
fn flag_that_the_base_set_stays_when_the_fork_changes_the_content() {
    let repository = Repository::new();
    repository.fork("save a second; save b third");
    repository.in_base("git update-index --assume-unchanged a; git update-index --skip-worktree b");
    repository.commit().ok();
    assert_eq!(repository.in_base("git ls-files -v; git show :a :b"), "h a\nS b\nsecond\nthird");
}

#[test]
fn staged_content_of_a_skipped_entry_arrives() {
    let repository = Repository::new();
    repository.fork("echo staged >a; git add a; git update-index --skip-worktree a");
    repository.commit().ok();
    assert_eq!(repository.in_base("git show :a"), "staged");
}

#[test]
fn plumbing_finds_the_base_clean_after_a_commit() {
    for (before, work) in [("true", "save a second"), ("echo edited >a", "git restore a")] {
        let repository = Repository::made_by(&format!("start; {before}"));
        repository.fork(work);
        repository.commit().ok();
        assert_eq!(repository.in_base("git diff-index --name-only HEAD"), "", "{work}");
    }
}

#[test]
fn sparse_checkout_arrives_with_its_settings_and_is_undone() {
    let repository =
        Repository::made_by(&format!("{WITH_DIRECTORIES}; git worktree add -q ../linked"));
    let (linked, before) = (repository.project.outside("linked"), repository.in_base(SPARSENESS));
    let expected = repository.sh(&repository.fork("git sparse-checkout set in"), SPARSENESS);
    repository.commit().ok();
    assert_eq!(repository.in_base(SPARSENESS), expected);
    assert_eq!(repository.sh(&linked, SPARSENESS), before);
    repository.forkfs("undo").ok();
    assert_eq!(repository.in_base(SPARSENESS), before);
}

#[test]
fn files_that_a_sparse_checkout_leaves_out_do_not_look_deleted_when_commits_are_parked() {
    let repository = Repository::made_by(WITH_DIRECTORIES);
    repository.fork("git sparse-checkout set in; git checkout -qb topic; save in/x second");
    repository.commit().ok();
    assert_eq!(repository.in_base("git status --short"), " M in/x");
}

#[test]
fn change_to_a_file_that_only_the_base_has_checked_out_since_is_refused() {
    let repository = Repository::made_by(&format!(
        "{WITH_DIRECTORIES}; git checkout -qb side; save out/y side; git checkout -q main
        git sparse-checkout set in"
    ));
    repository.fork("git merge -q side");
    let before = repository.in_base(&format!("git sparse-checkout disable; {STATE}"));
    repository.commit().exits(1).says("sparse checkout");
    assert_eq!(repository.in_base(STATE), before);
}

#[test]
fn sha256_index_and_patch_are_accepted_by_debians_git() {
    needs!(Probed("Debian's git", std::path::Path::new("/usr/bin/git").exists()));
    let script =
        r"start --object-format=sha256; printf 'old\0' >binary; git add binary; git commit -qm 2";
    let repository = Repository::made_with(Some("/usr/bin".into()), script);
    let fork =
        repository.fork(r"git fsck; printf 'new\0' >binary; printf '\0' >added; echo text >a");
    repository.project.write("../patch", repository.forkfs("diff . try").ok().stdout);
    repository.in_base("git apply --3way ../patch");
    for file in ["binary", "added", "a"] {
        assert_eq!(repository.project.bytes(file), repository.project.bytes(fork.join(file)));
    }
}

#[test]
fn file_that_the_base_staged_is_not_pushed_out_by_a_directory() {
    let repository = Repository::new();
    repository.fork("git rm -q a; mkdir a; echo x >a/x; git add a");
    repository.in_base("echo staged >a; git add a; echo a >a");
    repository.commit().ok().says("keeps what it had staged");
    assert_eq!(repository.in_base("git show :a"), "staged");
    repository.forkfs("undo").ok();
    assert_eq!(repository.in_base("git status --short"), "MM a");
}

#[test]
fn content_that_only_the_index_of_parked_commits_holds_is_parked() {
    let repository = Repository::new();
    repository
        .fork("git checkout -qb topic; save b second; echo staged >a; git add a; echo later >a");
    repository.commit().ok().says("refs/forkfs/try/index");
    assert_eq!(repository.in_base("git fsck; git show forkfs/try/index:a; cat a"), "staged\nlater");
}
