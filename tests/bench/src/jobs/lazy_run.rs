//! `run` in a lazy fork, for a user with no privilege and no service, on a tree of that user's own.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::Result;
use crate::baselines::copies::{CP, Sampler};
use crate::children::succeed;
use crate::figure::Figure;
use crate::method::Method;
use crate::site::{NAME, Site, median_of, timed};
use crate::tree::Tree;

/// The user and the group `nobody`.
const USER: u32 = 65534;

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let user = User::create(site)?;
    // The first run makes the internal template, and shows that a command sees the tree.
    let probe = user.tree.files.paths.last().ok_or("the tree has no files")?;
    let expected = site.path("expected");
    fs::write(&expected, fs::read(probe)?)?;
    user.run(&["cmp", &probe.to_string_lossy(), &expected.to_string_lossy()])?;

    let mut sampler = Sampler::new(site, &user.tree);
    let mut cp = || Ok(sampler.cp_and_rm()?.0);
    let [ours, theirs] =
        site.interleave(3, [&mut || median_of(3, &|| user.run(&["true"])), &mut cp])?;
    let work = format!("`run --method lazy -- true` as a user, {}", user.tree.label());
    Ok(vec![Figure::ratio((&work, &ours), (CP, &theirs), 0.1).noting(
        "`run` is timed from its second use on, as `nobody` and with `--service off`. Its fork is \
         discarded outside the timing.",
    )])
}

struct User<'a> {
    site: &'a Site<'a>,
    tree: Tree<'a>,
    /// A copy of the command, since the build may lie where the user can't reach it.
    program: PathBuf,
}

impl<'a> User<'a> {
    fn create(site: &'a Site) -> Result<Self> {
        let (tree, program) = (Tree::create(site)?, site.path("forkfs"));
        succeed(Command::new("chown").args(["-Rh", &format!("{USER}:{USER}")]).arg(tree.base()))?;
        succeed(Command::new("install").arg(site.forkfs_program()).arg(&program))?;
        Ok(Self { site, tree, program })
    }

    fn run(&self, command: &[&str]) -> Result<Duration> {
        let flags = ["run", "--method", Method::Lazy.name(), "--name", NAME, "--json", "--"];
        self.site.settle()?;
        let (printed, time) = timed(|| self.forkfs(&[&flags, command].concat()))?;
        let document: Value = serde_json::from_str(&printed)?;
        Method::Lazy.verify_report(&document)?;
        if document["namespace"] != true {
            return Err("`run` got no namespace: this host denies them to users".into());
        }
        self.forkfs(&["discard", NAME])?;
        self.tree.await_upkeep()?;
        Ok(time)
    }

    fn forkfs(&self, args: &[&str]) -> Result<String> {
        let mut command = Command::new(&self.program);
        command.uid(USER).gid(USER).env_clear();
        command.env("PATH", "/usr/bin:/bin").env("HOME", self.site.path("no-home"));
        succeed(command.current_dir(self.tree.base()).args(["--service", "off"]).args(args))
    }
}
