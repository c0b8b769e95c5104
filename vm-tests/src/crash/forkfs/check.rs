//! Recovering a disk, and holding what is then on it against the model.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::model::{Project, World};
use super::observe::{Observation, git, observe, on_disk};
use super::scenario::Scenario;
use super::tree::{self, Content, Node, Tree};
use super::workloads::{VICTIM, Workload};
use crate::crash::inside::{FILLER, WORK};
use crate::crash::trial::{Fact, Meddling, Verdict};
use crate::tool::Run;

/// How many files are made in the hope that one gets a freed inode's number.
const TRIES_FOR_REUSE: usize = 100;

/// A write to the victim between the cut and recovery.
struct Edit {
    found: Option<Content>,
    left: Node,
    reused_inode: bool,
}

impl Scenario {
    pub fn judge(&self, facts: &[Fact], meddling: Option<Meddling>) -> Result<Verdict> {
        let workload = Workload::named(&self.workload)?;
        if Path::new(FILLER).exists() {
            // Recovery may fail for want of space, but must do no harm.
            let status = self.forkfs().arg("recover").output()?.status;
            ensure!(matches!(status.code(), Some(0 | 1)), "recovery on a full disk: {status}");
            fs::remove_file(FILLER)?;
        }
        let edit = meddling.map(|meddling| meddle(meddling, &workload)).transpose()?;
        let work = self.recover()?;
        // Every command recovers, so none may come between the two.
        let first = on_disk()?;
        let again = self.recover()?;
        ensure!(again.is_empty(), "a second recovery had work to do: {again:?}");
        ensure!(on_disk()? == first, "a second recovery changed files");

        let (worlds, seen) = (workload.worlds(), observe(self)?);
        one_of(&worlds, possible(facts), &seen, edit.as_ref())?;
        self.check_store(edit.is_some())?;
        // It would wait a second for a commit that has only just ended.
        if work.is_empty() {
            self.forkfs().arg("gc").run()?;
            self.recover()?;
            one_of(&worlds, possible(facts), &observe(self)?, edit.as_ref()).context("after gc")?;
        }
        if seen.base.head.is_some() {
            check_repository(edit.is_some())?;
        }
        Ok(Verdict { failure: None, reused_inode: edit.is_some_and(|edit| edit.reused_inode) })
    }

    /// Returns the kinds of work that it did.
    fn recover(&self) -> Result<Vec<&'static str>> {
        let report: Value =
            serde_json::from_str(&self.forkfs().args(["recover", "--json"]).run()?)?;
        ensure!(report["rebuilt"] == false, "the registry had to be rebuilt");
        let kinds = ["rolled_forward", "rolled_back", "cleaned"];
        Ok(kinds.into_iter().filter(|&kind| report[kind] != 0).collect())
    }

    fn check_store(&self, edited: bool) -> Result<()> {
        let output = self.forkfs().args(["check", "--json"]).output()?;
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let victim = format!("{WORK}/{VICTIM}");
        let expected = |it: &Value| edited && it["kind"] == "late_version" && it["path"] == victim;
        let findings = report["findings"].as_array();
        ensure!(findings.is_some_and(|all| all.iter().all(expected)), "forkfs check: {report}");
        Ok(())
    }
}

fn check_repository(edited: bool) -> Result<()> {
    git(Path::new(WORK), &["fsck", "--strict"])?;
    let status = git(Path::new(WORK), &["status", "--porcelain"])?;
    let expected = |line: &str| edited && line.strip_prefix(" M ") == Some(VICTIM);
    ensure!(status.lines().all(expected), "git's index does not fit its files:\n{status}");
    let mut files = Tree::new();
    tree::read_into(&mut files, Path::new(""), &Path::new(WORK).join(".git"))?;
    let locks: Vec<_> =
        files.keys().filter(|path| path.extension().is_some_and(|it| it == "lock")).collect();
    ensure!(locks.is_empty(), "git is left locked: {locks:?}");
    Ok(())
}

/// How many acts may have taken effect: all that succeeded, and one that was under way.
fn possible(facts: &[Fact]) -> RangeInclusive<usize> {
    let count = |wanted: Fact| facts.iter().filter(|fact| **fact == wanted).count();
    count(Fact::Succeeded)..=count(Fact::Begun) - count(Fact::Refused)
}

fn one_of(
    worlds: &[World],
    possible: RangeInclusive<usize>,
    seen: &Observation,
    edit: Option<&Edit>,
) -> Result<()> {
    let mut report = String::from("the disk is in no state that it may be in");
    for acts in possible {
        let differences = differences(&worlds[acts], seen, edit);
        if differences.is_empty() {
            return Ok(());
        }
        report += &format!("\nhad {acts} of the acts been done:");
        report.extend(differences.iter().take(6).flat_map(|line| ["\n  ", line]));
    }
    bail!(report)
}

fn differences(world: &World, seen: &Observation, edit: Option<&Edit>) -> Vec<String> {
    let (mut base, mut displaced) = (world.base.clone(), world.displaced.clone());
    if let Some(Edit { found, left, .. }) = edit {
        // The edit stays. If it was made to other content than belongs there, that must be kept.
        let belongs = base.tree.insert(VICTIM.into(), left.clone()).map(|node| node.content);
        let kept = belongs.filter(|belongs| Some(belongs) != found.as_ref());
        displaced.extend(kept.map(|content| (VICTIM.into(), content)));
    }
    let mut lines = compare("the base", &base, &seen.base);
    for name in world.forks.keys().chain(seen.forks.keys()).collect::<BTreeSet<_>>() {
        match (world.forks.get(name), seen.forks.get(name)) {
            (Some(expected), Some(found)) => lines.extend(compare(name, expected, found)),
            (Some(_), None) => lines.push(format!("the fork {name} is missing")),
            (None, _) => lines.push(format!("the fork {name} should not be there")),
        }
    }
    let lost = displaced.iter().filter(|version| !seen.versions.contains(version));
    lines.extend(lost.map(|(path, _)| format!("no version has what {} held", path.display())));
    lines
}

fn compare(place: &str, expected: &Project, found: &Project) -> Vec<String> {
    let describe = |path: &PathBuf| {
        let (expected, found) = (expected.tree.get(path), found.tree.get(path));
        format!("{} in {place} is {found:?}, not {expected:?}", path.display())
    };
    let mut lines: Vec<_> = tree::changed(&expected.tree, &found.tree).map(describe).collect();
    if expected.head != found.head {
        lines.push(format!("HEAD in {place} is {:?}, not {:?}", found.head, expected.head));
    }
    lines
}

fn meddle(meddling: Meddling, workload: &Workload) -> Result<Edit> {
    let path = Path::new(WORK).join(VICTIM);
    let found = path.exists().then(|| Node::read(&path)).transpose()?;
    let mut reused_inode = false;
    match &found {
        // A rewrite is undone by content, so a file's exact like is no edit to it.
        Some(node) if meddling == Meddling::Recreate && !workload.rewrites() => {
            reused_inode = recreate(&path, node).context("cannot recreate a base")?;
        }
        _ => File::options().append(true).create(true).open(&path)?.write_all(b"a later edit\n")?,
    }
    Ok(Edit { found: found.map(|node| node.content), left: Node::read(&path)?, reused_inode })
}

/// Says whether the new file has the number of the old. Only its generation then tells them apart.
fn recreate(path: &Path, node: &Node) -> Result<bool> {
    let number = fs::metadata(path)?.ino();
    fs::remove_file(path)?;
    let (mut others, mut reused) = (Vec::new(), false);
    while !reused && others.len() < TRIES_FOR_REUSE {
        let candidate = tempfile::NamedTempFile::new_in(WORK)?;
        reused = candidate.as_file().metadata()?.ino() == number;
        if reused { _ = candidate.persist(path)? } else { others.push(candidate) }
    }
    node.write(path).map(|()| reused)
}
