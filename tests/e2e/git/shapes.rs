//! Repositories of every ordinary shape.

use super::{Repository, STATE};

/// Touches refs, index and objects, and would show in the base if any of them were shared.
const WORK: &str = "save a second; echo s >b; git stash -q; git gc -q --prune=now
    echo c >c; git add c";

const WITH_SUBMODULE: &str = "mkdir ../library; (cd ../library; start); start
    git submodule -q add ../library lib/sub; git commit -qm submodule";

#[track_caller]
fn assert_isolated_then_carried(repository: &Repository) {
    let state = format!("{STATE}; git status --short");
    let before = repository.in_base(&state);
    let fork = repository.fork(WORK);
    assert_eq!(repository.sh(&fork, "git rev-parse --show-toplevel"), fork.to_str().unwrap());
    repository.assert_sound(&fork);
    assert_eq!(repository.in_base(&state), before);

    repository.commit().ok();
    assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "second\nA  c");
    assert_eq!(repository.parked().len(), 1);
    repository.assert_sound(&repository.base);
}

macro_rules! shapes {
    ($($name:ident: $script:expr;)*) => {$(
        #[test]
        fn $name() {
            assert_isolated_then_carried(&Repository::made_by($script));
        }
    )*};
}

shapes! {
    packed_refs_work: "start; git gc -q";
    separate_git_directory_works: "start --separate-git-dir ../elsewhere";
    git_directory_elsewhere_in_the_tree_works:
        "start --separate-git-dir .repo; echo .repo >.repo/info/exclude";
    symlink_to_the_git_directory_works: "start; mv .git ../real; ln -s \"$PWD/../real\" .git";
    symlinks_in_the_git_directory_work:
        "start; for n in refs objects logs; do mv .git/$n ..; ln -s \"$PWD/../$n\" .git; done";
    absolute_core_worktree_works: "start; git config core.worktree \"$PWD\"";
    relative_alternates_work: "mkdir ../lender; (cd ../lender; start); git clone -qs ../lender .
        echo ../../../lender/.git/objects >.git/objects/info/alternates";
    shallow_clone_works: "mkdir ../origin; (cd ../origin; start; save b deep)
        git clone -q --depth 1 \"file://$PWD/../origin\" .";
    split_index_works: "start; git config core.splitIndex true; git update-index --split-index";
    repository_without_reflogs_works: "git config --global core.logAllRefUpdates false; start";
    sha256_works: "start --object-format=sha256";
    linked_work_tree_works: "mkdir ../main; cd ../main; start; git worktree add -q ../project";
    work_tree_of_a_bare_repository_works: "mkdir ../origin; (cd ../origin; start)
        git clone -q --bare ../origin ../bare; git -C ../bare worktree add -q ../project main";
}

#[test]
fn reftable_works_in_main_and_linked_work_trees_with_the_newest_git() {
    needs!(Tool("git"));
    let linked = "mkdir ../main; cd ../main; start --ref-format=reftable
        git worktree add -q ../project";
    for script in ["start --ref-format=reftable", linked] {
        assert_isolated_then_carried(&Repository::made_by_newest_git(script));
    }
}

#[test]
fn unborn_branch_gets_its_first_commit_and_loses_it_on_undo() {
    for script in ["git init -qb main", "git init -qb main --separate-git-dir ../elsewhere"] {
        let repository = Repository::made_by(script);
        repository.assert_carries("save a first");
        repository.project.forkfs("undo").ok();
        assert_eq!(
            repository.in_base("git for-each-ref; git status -sb"),
            "## No commits yet on main"
        );
    }
}

#[test]
fn commits_on_a_detached_head_are_parked() {
    let repository = Repository::made_by("start; git checkout -q --detach");
    repository.fork("save a second");
    repository.commit().ok();
    assert_eq!(repository.parked(), ["try/HEAD second"]);
    assert_eq!(repository.in_base("git log --format=%s; git status --short"), "first\n M a");
}

#[test]
fn history_that_only_the_fork_has_cut_short_is_refused() {
    let repository = Repository::made_by("start; mkdir ../o; cd ../o; start; save a 2; save a 3");
    let origin = repository.project.outside("o");
    repository.fork(&format!("git fetch -q --depth 1 'file://{}' main:x", origin.display()));
    repository.commit().exits(1).says("--unshallow");
    repository.assert_sound(&repository.base);
}

#[test]
fn sparse_checkout_stays_sparse() {
    let repository = Repository::made_by(
        "start; mkdir in out; save in/x x; save out/y y; git checkout -qb side; save out/y side
        git checkout -q main; git sparse-checkout set --sparse-index in",
    );
    repository.assert_carries("git merge -q side; save in/x second");
}

#[test]
fn submodule_is_isolated_and_moves_with_its_parent() {
    let absolute = "echo \"gitdir: $PWD/.git/modules/lib/sub\" >lib/sub/.git
        git -C lib/sub config core.worktree \"$PWD/lib/sub\"";
    for variant in ["git -C lib/sub checkout -q --detach", absolute] {
        let repository = Repository::made_by(&format!("{WITH_SUBMODULE}; {variant}"));
        let submodule = repository.base.join("lib/sub");
        let before = repository.sh(&submodule, STATE);
        repository.fork("(cd lib/sub; save a inner); git commit -qam outer");
        assert_eq!(repository.sh(&submodule, STATE), before);

        repository.commit().ok();
        assert_eq!(repository.in_base("git log -1 --format=%s; git status --short"), "outer");
        assert_eq!(repository.sh(&submodule, "git log -1 --format=%s"), "inner");
        repository.assert_sound(&submodule);
    }
}

#[test]
fn submodule_can_be_forked_by_itself() {
    let mut repository = Repository::made_by(WITH_SUBMODULE);
    repository.base.push("lib/sub");
    assert_isolated_then_carried(&repository);
}

#[test]
fn submodule_that_the_fork_added_works_in_the_base() {
    let repository = Repository::made_by("mkdir ../library; (cd ../library; start); start");
    let library = repository.project.outside("library");
    let add = format!("git submodule -q add '{}' lib/sub; git commit -qm sub", library.display());
    repository.assert_carries(&add);
    assert_eq!(repository.in_base("git -C lib/sub log --format=%s"), "first");
}

#[test]
fn nested_repositories_and_work_trees_are_each_carried() {
    let repository = Repository::made_by(
        "start; save .gitignore '*/'; git worktree add -q linked; mkdir nested; cd nested; start",
    );
    repository.fork("(cd linked; save a linked); (cd nested; save a nested)");
    let tips =
        "for dir in linked nested; do git -C $dir log -1 --format=%s; git -C $dir status -s; done";
    assert_eq!(repository.in_base(tips), "*/\nfirst");
    repository.commit().ok();
    assert_eq!(repository.in_base(tips), "linked\nnested");
}

#[test]
fn repository_whose_refs_are_elsewhere_is_forked_only_without_them() {
    let repository =
        Repository::made_by("start; git config extensions.refStorage files:///elsewhere");
    repository.forkfs("fork . try").exits(1).says("--exclude .git");
    repository.forkfs("fork . try --exclude .git").ok();
}

#[test]
fn what_is_staged_before_the_first_commit_arrives() {
    let repository = Repository::made_by("git init -qb main");
    repository.fork("echo a >a; git add a");
    repository.commit().ok();
    assert_eq!(repository.in_base("git status --short"), "A  a");
}
