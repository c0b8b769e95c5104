//! The repositories that work starts from: a choice from each of several independent features.

use fastrand::Rng;

/// Makes `origin`, with the branches `main` and `side`; and `library`, which has a submodule too.
const UPSTREAM: &str = r#"cd "$UP"
    for name in inner library origin; do
        mkdir $name; (cd $name; start $FORMAT; save name $name
        git config uploadpack.allowFilter true; git config uploadpack.allowAnySHA1InWant true)
    done
    (cd library; git submodule -q add "file://$UP/inner" inner; git commit -qm inner)
    cd origin; mkdir in out out/deep; for file in in/x out/y out/deep/z; do save $file $file; done
    : >empty; git add empty; save .gitignore '*.log'; $SUBMODULE
    git checkout -qb side; save a side; save out/y side; git checkout -q main; save b last"#;

const SUBMODULE: &str = r#"git submodule -q add "file://$UP/library" sub; git commit -qm sub"#;

/// So that there is something to pull.
pub const UPSTREAM_MOVES_ON: &str = r#"cd "$UP/library"; save name newer
    cd ../origin; for n in 1 2 3; do save out/deep/z $n; save in/pulled $n; done"#;

const CLONES: [&str; 5] =
    ["", "", "--filter=blob:none", "--filter=tree:0", "--depth 2 --no-single-branch"];

/// Each ends in the work tree. `$CLONE` lacks only its destination.
const LAYOUTS: [&str; 6] = [
    "$CLONE .",
    "$CLONE .",
    "$CLONE .",
    r#"$CLONE --separate-git-dir "$PWD.git" ."#,
    r#"$CLONE "$PWD.main"; git -C "$PWD.main" worktree add -q --track -b topic "$PWD" origin/main"#,
    // The main work tree is in the middle of things.
    r#"$CLONE "$PWD.main"; git -C "$PWD.main" worktree add -q --track -b topic "$PWD" origin/main
    (cd "$PWD.main"; save a ours; git update-ref refs/bisect/bad HEAD; ! git cherry-pick origin/side^)"#,
];

const CHECKOUTS: [&str; 6] = [
    "",
    "",
    "",
    "git sparse-checkout set in",
    "git sparse-checkout set --sparse-index in",
    "git sparse-checkout set --no-cone '/*' '!/out/deep'",
];

const INDEXES: [&str; 4] = [
    "",
    "",
    "git update-index --index-version 4",
    "git config index.sparse || git config core.splitIndex true",
];

/// Each is there or not.
const STATES: [&str; 9] = [
    "echo stashed >b; git stash -q",
    "echo edited >>in/x",
    "echo staged >staged; git add staged",
    "echo intended >intended; git add -N intended",
    "git update-index --assume-unchanged name",
    "git update-index --skip-worktree .gitignore",
    "echo ignored >build.log; echo untracked >untracked",
    "git gc -q",
    "git branch old; git tag old-tag",
];

const SUBMODULE_STATES: [&str; 5] = [
    "",
    "git submodule -q update --init",
    "git submodule -q update --init --recursive",
    "git submodule -q update --init --recursive; git -C sub checkout -q main",
    "git submodule -q update --init; git submodule -q deinit sub",
];

pub struct Shape {
    /// Makes the repositories in `$UP`.
    pub upstream: String,
    /// Makes the work tree, in the current directory.
    pub script: String,
    pub has_submodule: bool,
}

impl Shape {
    pub fn random(rng: &mut Rng, has_reftable: bool) -> Self {
        let has_submodule = rng.bool();
        let format = if rng.u8(..4) == 0 { "--object-format=sha256" } else { "" };
        let upstream = UPSTREAM
            .replace("$FORMAT", format)
            .replace("$SUBMODULE", if has_submodule { SUBMODULE } else { "true" });
        let refs = if has_reftable && rng.bool() { "--ref-format=reftable" } else { "" };
        let clone = format!(r#"git clone -q {refs} {} "file://$UP/origin""#, pick(rng, &CLONES));
        let layout = pick(rng, &LAYOUTS).replace("$CLONE", &clone);
        let mut steps = vec![&layout[..], pick(rng, &CHECKOUTS), pick(rng, &INDEXES)];
        steps.extend(has_submodule.then(|| pick(rng, &SUBMODULE_STATES)));
        steps.extend(STATES.into_iter().filter(|_| rng.u8(..4) == 0));
        steps.extend((rng.u8(..10) == 0).then_some("git checkout -q --detach"));
        steps.push("git status");
        steps.retain(|step| !step.is_empty());
        Self { upstream, script: format!("# {format}\n{}", steps.join("\n")), has_submodule }
    }
}

pub fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}
