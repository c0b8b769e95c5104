//! Seeded repositories and seeded work, with plain git as the oracle.
//!
//! Each seed builds one shape twice. The same work is done in a fork of the base, and directly in
//! its twin. After the commit the two must agree, but for what the manual says otherwise:
//!
//! - Only the branch that the base has checked out moves, and only forward. Other work is parked.
//! - Remote-tracking refs, deletions of refs and unresolved conflicts stay in the fork.
//! - The commit may be refused for one of [`REFUSALS`], and then changes nothing.
//!
//! `FORKFS_TEST_SEEDS=500` runs the first 500 seeds. A failure prints its seed and its scripts.

mod shape;
mod work;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use self::shape::Shape;
use super::Repository;
use crate::faults::crash_matrix::Case;
use crate::needs::tools;

const USUAL_SEEDS: u64 = 8;
const MOST_ROUNDS: usize = 2;

/// The words of each refusal, and those of the only work that may lead to it.
const REFUSALS: [(&str, &str); 2] =
    [("--unshallow", "fetch --depth"), ("is another submodule", "submodule -q add")];

/// The files, by mode and content.
const FILES: &str = r"find . \( -name .git -o -name .forkfs \) -prune -o ! -type d -printf '%p %y %m %l\n' | sort
    find . \( -name .git -o -name .forkfs \) -prune -o -type f -exec cksum {} + | sort -k3";

/// HEAD, the index with its flags, the status and the settings, also of each submodule.
const CHECKOUT: &str = r#"export GIT_OPTIONAL_LOCKS=0
    show='git rev-parse -q --verify HEAD; git ls-files --stage -v; git status --porcelain=v2 || exit
        git config --get-regexp "^(core.sparse|index.sparse|submodule)" | sort -u
        git sparse-checkout list 2>/dev/null || true'
    git symbolic-ref -q HEAD || true; each_work_tree "$show""#;

const IS_SETTLED: &str = r#"test -z "$(git ls-files --unmerged)""#;

const REFS: &str = "git for-each-ref --format='%(refname) %(objectname)'
    git stash list --format='refs/stash %H'";

/// Nothing may be fetched for it.
const SOUNDNESS: &str = "export GIT_ALLOW_PROTOCOL=none
    each_work_tree 'git fsck --no-dangling && git gc -q --prune=now && git fsck --no-dangling'";

const EACH_WORK_TREE: &str = r#"each_work_tree() {
    for entry in $(find . -name .forkfs -prune -o -name .git -print -prune | sort); do
        echo "in $entry"; (cd "${entry%.git}"; sh -c "$1")
    done
}
"#;

#[test]
fn commit_agrees_with_the_same_work_by_debians_git() {
    needs!(Probed("Debian's git", Path::new("/usr/bin/git").exists()));
    seeds().for_each(|seed| Trial::new(seed, "/usr/bin".into(), false).run());
}

#[test]
fn commit_agrees_with_the_same_work_by_the_newest_git() {
    needs!(Tool("git"));
    seeds().for_each(|seed| Trial::new(seed, tools().unwrap(), true).run());
}

fn seeds() -> std::ops::Range<u64> {
    std::env::var_os("FORKFS_TEST_SEEDS").map_or(0..USUAL_SEEDS, |_| crate::model::seeds())
}

struct Trial {
    story: Case,
    rng: Rng,
    shape: Shape,
    repository: Repository,
    twin: PathBuf,
    /// Makes ids the same on both sides, and names the repositories that both fetch from.
    environment: String,
}

impl Trial {
    fn new(seed: u64, git: PathBuf, has_reftable: bool) -> Self {
        let mut rng = Rng::with_seed(seed << 1 | u64::from(has_reftable));
        let shape = Shape::random(&mut rng, has_reftable);
        let story = Case(format!("FORKFS_TEST_SEEDS={seed}..{}\n{}", seed + 1, shape.script));
        let repository = Repository::made_with(Some(git), "mkdir ../twin ../up");
        let environment = format!(
            "{EACH_WORK_TREE}export UP='{}' GIT_EDITOR=true GIT_AUTHOR_DATE='{date}' GIT_COMMITTER_DATE='{date}'\n",
            repository.project.outside("up").display(),
            date = format_args!("@{} +0000", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()),
        );
        let twin = repository.project.outside("twin");
        let trial = Self { story, rng, shape, repository, twin, environment };
        trial.in_base(&trial.shape.upstream);
        trial.in_base(&trial.shape.script);
        trial.in_twin(&trial.shape.script);
        trial.in_base(shape::UPSTREAM_MOVES_ON);
        trial
    }

    #[track_caller]
    fn sh(&self, dir: &Path, script: &str) -> String {
        self.repository.sh(dir, &format!("{}{script}", self.environment))
    }

    #[track_caller]
    fn in_base(&self, script: &str) -> String {
        self.sh(&self.repository.base, script)
    }

    #[track_caller]
    fn in_twin(&self, script: &str) -> String {
        self.sh(&self.twin, script)
    }

    fn state(&self) -> String {
        self.in_base(&format!("{FILES}; {REFS}; {CHECKOUT}"))
    }

    fn run(mut self) {
        let (rounds, mut fork) = (self.rng.usize(1..=MOST_ROUNDS), None);
        for round in 1..=rounds {
            let work = work::random(&mut self.rng, &self.shape, round);
            let (before, refs) = (self.state(), self.in_base(REFS));
            let start = self.in_twin("git rev-parse HEAD; git rev-parse --symbolic-full-name HEAD");
            let is_run = rounds == 1 && self.rng.bool();
            self.story.0 += &format!("\n# round {round} of {rounds}, under run: {is_run}\n{work}");
            let statuses =
                if is_run { self.under_run(&work) } else { self.in_fork(&mut fork, &work) };
            assert_same("which steps succeed", &statuses, &self.in_twin(&work));
            assert_same("the base before the commit", &self.state(), &before);

            if !self.commit(round < rounds) {
                assert_same("the base after a refusal", &self.state(), &before);
                self.in_base(SOUNDNESS);
                return;
            }
            let is_carried = self.is_forward_from(&start);
            self.compare(is_carried, &refs);
            let after = self.state();
            if round == rounds && after != before && self.rng.bool() {
                self.story.0 += "\n# undo";
                self.repository.forkfs("undo").ok();
                assert_same("the base after undo", &self.state(), &before);
                self.in_base(SOUNDNESS);
                return;
            } else if !is_carried {
                break;
            }
        }
        self.repository.forkfs("gc").ok();
        self.in_base(SOUNDNESS);
        self.assert_has_commits();
    }

    fn in_fork(&self, fork: &mut Option<PathBuf>, work: &str) -> String {
        self.sh(fork.get_or_insert_with(|| self.repository.fork("")), work)
    }

    fn under_run(&self, work: &str) -> String {
        let script = format!("{}{}{work}", super::PRELUDE, self.environment);
        let run = self.repository.forkfs("run --name try -- sh -ec").arg(script);
        super::with_test_identity(run).ok().text().trim_end().to_owned()
    }

    /// False if it is refused.
    fn commit(&self, keep: bool) -> bool {
        let outcome = self.repository.commit().args(keep.then_some("--keep")).run();
        let is_stated = |(words, cause): &(&str, &str)| {
            outcome.stderr.contains(words) && self.story.0.contains(cause)
        };
        assert!(outcome.status.success() || REFUSALS.iter().any(is_stated), "{outcome}");
        outcome.status.success()
    }

    /// Whether the twin is still on the branch that it started on, has only added commits, and has
    /// no conflicts.
    fn is_forward_from(&self, start: &str) -> bool {
        let (commit, name) = start.split_once('\n').unwrap();
        let test = match name {
            "HEAD" => format!("test $(git rev-parse HEAD) = {commit}"),
            _ => format!("git merge-base --is-ancestor {commit} HEAD"),
        };
        let is_same = format!("test $(git rev-parse --symbolic-full-name HEAD) = {name}");
        !self
            .in_twin(&format!("if {is_same} && {test} && {IS_SETTLED}; then echo yes; fi"))
            .is_empty()
    }

    fn compare(&self, is_carried: bool, former_refs: &str) {
        assert_same("the files", &self.in_base(FILES), &self.in_twin(FILES));
        if is_carried {
            let unrefreshed = "git diff-files --name-only --ignore-submodules";
            let (ours, plain) = (self.in_base(unrefreshed), self.in_twin(unrefreshed));
            assert!(lines(&ours).is_subset(&lines(&plain)), "no stat data: {ours:?}, {plain:?}");
            assert_same("HEAD, index and status", &self.in_base(CHECKOUT), &self.in_twin(CHECKOUT));
        }
        self.in_base("git status");
        let (ours, plain) = (self.in_base(REFS), self.in_twin(REFS));
        for line in plain.lines().filter(|line| !line.starts_with("refs/remotes/")) {
            let (name, id) = line.split_once(' ').unwrap();
            // A name that is taken gets a number, and loses its slashes.
            let short = name[5..].trim_start_matches("heads/");
            let parked =
                [short, &short.replace('/', "-")].map(|it| format!("refs/forkfs/try/{it}"));
            let is_parked = |it: &str| parked.iter().any(|name| it.starts_with(name));
            let holds = |it: &str| it == line || is_parked(it) && it.ends_with(id);
            assert!(ours.lines().any(holds), "the base lacks {line}:\n{ours}");
        }
        let branch = self.in_base("git rev-parse --symbolic-full-name HEAD") + " ";
        for line in lines(former_refs).symmetric_difference(&lines(&ours)) {
            assert!(
                line.starts_with("refs/forkfs/") || line.starts_with(&branch),
                "{line} changed"
            );
        }
    }

    /// All that the twin's HEAD has been at, and all that its history has submodules at, unless a
    /// remote has it.
    fn assert_has_commits(&self) {
        let own = "git rev-list $(git rev-list --walk-reflogs HEAD) --not --remotes";
        let ids = self.in_twin(own).replace('\n', " ");
        self.in_base(&format!("export GIT_ALLOW_PROTOCOL=none; git rev-list --quiet {ids} HEAD"));
        let each_module = r#"find "$(git rev-parse --git-dir)" -path '*/modules/*' -name objects -prune |
            while read -r dir; do git --git-dir "${dir%/objects}" --work-tree . rev-list"#;
        let plain = self.in_twin(&format!("{each_module} --all --reflog --not --remotes; done"));
        let ours = self.in_base(&format!("{each_module} --all --reflog; done"));
        assert!(lines(&plain).is_subset(&lines(&ours)), "submodules lack some of\n{plain}");
    }
}

fn lines(text: &str) -> BTreeSet<&str> {
    text.lines().collect()
}

#[track_caller]
fn assert_same(what: &str, found: &str, expected: &str) {
    let (found_lines, expected_lines) = (lines(found), lines(expected));
    let (extra, missing) = (&found_lines - &expected_lines, &expected_lines - &found_lines);
    assert!(found == expected, "{what}: found {extra:#?}, in place of {missing:#?}");
}
