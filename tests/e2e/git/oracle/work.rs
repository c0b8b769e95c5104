//! What people and agents do in a work tree. A step may fail, and then must on both sides.
//!
//! In a step, `$F` is one of [`FILES`], `$N` a word that no other step has, and `$S` the path of a
//! submodule.

use fastrand::Rng;

use super::shape::{Shape, pick};

const FILES: [&str; 10] =
    ["a", "b", "name", "empty", "in/x", "in/new", "out/y", "out/deep/z", "intended", "'odd *'"];

const STEPS: &[&str] = &[
    "echo $N >>$F",
    "rm $F",
    "chmod +x $F",
    "ln -s a link$N; git add link$N",
    "echo $N >>$F; git add $F",
    "echo $N >>$F; git add $F; git commit -m $N",
    "git commit -am $N",
    "git add -A; git commit -m $N",
    "git rm -f $F",
    "git rm --cached $F",
    "git mv $F moved$N",
    "git rm -rf in; echo $N >in; git add in",
    "git restore $F",
    "git reset",
    "git reset --hard",
    "git clean -fdx",
    "echo $N >new$N; git add -N new$N",
    "echo $N >new$N; chmod +x new$N; git add -N new$N; rm new$N",
    ": >new$N; git add new$N",
    "git update-index --skip-worktree $F",
    "git update-index --no-skip-worktree .gitignore",
    "git update-index --assume-unchanged $F",
    "git update-index --no-assume-unchanged name",
    "echo $N >>$F; git add $F; git update-index --skip-worktree $F",
    "git update-index --split-index",
    "git sparse-checkout set in",
    "git config core.splitIndex || git sparse-checkout set --sparse-index out/deep",
    "git sparse-checkout add out",
    "git sparse-checkout disable",
    "save new$N $N; git commit --amend -m amended$N",
    "save new$N $N; git reset --hard HEAD^",
    "git commit --amend -m $N",
    "git revert --no-edit HEAD || git revert --abort",
    "git cherry-pick origin/side || git cherry-pick --abort",
    "git merge --autostash origin/side || git merge --abort",
    "git pull --no-rebase --autostash || git merge --abort",
    "git pull --rebase || git rebase --abort",
    "git fetch",
    "git fetch --unshallow",
    "git fetch --depth 1 origin main:cut$N",
    "git branch branch$N; git tag -am $N tag$N",
    "git checkout -b branch$N; save new$N $N; git checkout -",
    "git checkout -b branch$N; save new$N $N; git checkout -; git branch -D branch$N",
    "git checkout -b branch$N; save new$N $N; git checkout -; git merge --no-ff branch$N",
    "echo $N >>$F; git stash",
    "git stash --include-untracked",
    "git notes add -m $N",
    "git gc --prune=now",
    "git status",
    r#"git submodule -q add "file://$UP/library" lib/sub$N; git commit -m $N"#,
];

const STEPS_WITH_SUBMODULES: &[&str] = &[
    "git submodule update --init",
    "git submodule update --init --recursive",
    "git submodule update --init --remote; git commit -am $N",
    "cd $S; test -e .git; save a $N",
    "(cd $S; test -e .git; save a $N); git add $S; git commit -m $N",
    "(cd $S; test -e .git; save a $N); git commit -am $N; git -C $S checkout --detach HEAD^",
    "(cd $S; test -e .git; git checkout -b branch$N; save a $N); git add $S",
    "cd $S; test -e .git; echo $N >>b; git add b",
    "cd $S/inner; test -e .git; save a $N; cd ..; git commit -am $N",
    // From outside a sparse checkout, git would leave it in both places. The top is always inside.
    "test $S = ${S##*/}; git mv $S moved$N",
    "test $S = ${S##*/}; mkdir -p in; git mv $S in/moved$N; git commit -m $N",
    "git submodule deinit -f $S",
    "git rm -f $S; git commit -m $N",
    "rm -rf $S; mkdir $S",
];

/// A script that prints the status of each step.
pub fn random(rng: &mut Rng, shape: &Shape, round: usize) -> String {
    let mut script = String::from("set +e\n");
    for number in 0..rng.usize(2..9) {
        let steps = if shape.has_submodule && rng.bool() { STEPS_WITH_SUBMODULES } else { STEPS };
        let step = pick(rng, steps).replace("$F", pick(rng, &FILES));
        let step = step.replace("$N", &format!("{round}{number}"));
        let submodule = r"S=$(git ls-files -s | sed -n 's/^160000.*\t//p' | head -n 1); test $S; ";
        let prefix = if step.contains("$S") { submodule } else { "" };
        script += &format!("(set -e; {prefix}{step}) >&2; echo {number}: $?\n");
    }
    script
}
