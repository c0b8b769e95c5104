//! Carrying a workload's acts out, in the guest.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use super::model::{Act, Change, Name};
use super::scenario::{self, Scenario};
use super::service;
use super::stepper::{Ending, Stepper};
use super::workloads::{Trees, Workload};
use crate::crash::inside::{Disk, WORK, unmount_forks};
use crate::crash::trial::{Fact, Mark};
use crate::tool::Run;

/// For this long forkfs watches a displaced file for late writes, and will not collect it.
const GRACE: Duration = Duration::from_millis(1100);

impl Scenario {
    pub fn perform(&self, disk: &Disk) -> Result<()> {
        let workload = Workload::named(&self.workload)?;
        if workload.without_exchange {
            refuse_rename_flags()?;
        }
        if workload.trees == Trees::Instantly
            && rustix::fs::statfs(WORK)?.f_type == libc::BTRFS_SUPER_MAGIC
        {
            fs::remove_dir(WORK)?;
            Command::new("btrfs").args(["subvolume", "create", WORK]).run()?;
        }
        workload
            .base
            .iter()
            .try_for_each(|(path, node)| node.write(&Path::new(WORK).join(path)))?;
        let mut preparation = Preparation { scenario: self, forks: BTreeMap::new() };
        workload.prepare.iter().try_for_each(|act| preparation.perform(act))?;
        disk.flush()?;
        disk.mark(&Mark::Start)?;

        if workload.through_service {
            service::start(&self.program)?;
        }
        let service = if workload.through_service { "always" } else { "off" };
        let mut stepper = Stepper::new(self, &workload, disk);
        for act in &workload.acts {
            disk.mark(&Mark::Fact(Fact::Begun))?;
            match stepper.run(self.command(act, service)?)? {
                Ending::Succeeded => disk.mark(&Mark::Fact(Fact::Succeeded))?,
                Ending::Failed(said) if promises_no_change(act, &said) => {
                    disk.mark(&Mark::Fact(Fact::Refused))?;
                    break;
                }
                Ending::Failed(_) => break,
                Ending::Crashed => {
                    while let Ending::Crashed = stepper.run(self.recovery())? {}
                    break;
                }
            }
        }
        stepper.finish()
    }

    fn recovery(&self) -> Command {
        let mut command = self.forkfs();
        command.arg("recover");
        command
    }

    fn method(&self) -> Result<&'static str> {
        let filesystem = rustix::fs::statfs(WORK)?.f_type;
        Ok(match Workload::named(&self.workload)?.trees {
            Trees::Copied if filesystem == libc::EXT4_SUPER_MAGIC => "copy",
            Trees::Copied => "reflink",
            Trees::Instantly if filesystem == libc::BTRFS_SUPER_MAGIC => "snapshot",
            Trees::Instantly | Trees::Lazily => "lazy",
        })
    }

    fn command(&self, act: &Act, service: &str) -> Result<Command> {
        let mut command = self.forkfs_with_service(service);
        match act {
            Act::Fork(name, files) if files.is_empty() => {
                command.args(["fork", name, "--method", self.method()?])
            }
            Act::Fork(name, files) => command.arg("fork").args(files).arg(name),
            Act::ForkFrom(name, parent) => command.args(["fork", name, "--from", parent]),
            Act::Fill(name) => {
                let mut confined = scenario::command("setpriv", Path::new(WORK));
                confined.args([
                    "--bounding-set=-sys_admin",
                    "--inh-caps=-sys_admin",
                    &self.program,
                ]);
                confined.env("FORKFS_UPKEEP", "inline").args(["--service", service, "path", name]);
                return Ok(confined);
            }
            Act::Commit(name, flags) => command.args(["commit", name]).args(*flags),
            Act::Undo => command.arg("undo"),
            Act::Reset(name) => command.args(["reset", name]),
            Act::Discard(name) => command.args(["discard", name]),
            Act::Collect => command.arg("gc"),
            Act::Edit(..) | Act::Git(..) | Act::Expire | Act::Unmount => {
                bail!("that act only prepares")
            }
        };
        Ok(command)
    }
}

fn promises_no_change(act: &Act, error: &str) -> bool {
    matches!(act, Act::Commit(..) | Act::Undo) && !error.contains("may be half applied")
}

struct Preparation<'a> {
    scenario: &'a Scenario,
    /// Where each fork is, by its name and base. A tree's base is empty.
    forks: BTreeMap<(Name, PathBuf), PathBuf>,
}

impl Preparation<'_> {
    fn perform(&mut self, act: &Act) -> Result<()> {
        match act {
            Act::Fork(name, files) => {
                let paths = self.scenario.command(act, "off")?.run()?;
                let bases = files.iter().cloned().chain([PathBuf::new()]);
                self.forks
                    .extend(bases.map(|base| (*name, base)).zip(paths.lines().map(Into::into)));
            }
            Act::ForkFrom(name, _) => {
                let path = self.scenario.command(act, "off")?.run()?;
                self.forks.insert((*name, PathBuf::new()), path.trim_end().into());
            }
            Act::Unmount => unmount_forks()?,
            Act::Edit(name, changes) => changes.iter().try_for_each(|it| self.edit(name, it))?,
            Act::Git(None, subject) => {
                git(Path::new(WORK), &["init", "--template="])?;
                git_commit(Path::new(WORK), subject)?;
            }
            Act::Git(Some(name), subject) => git_commit(&self.locate(name, "")?, subject)?,
            Act::Expire => {
                fs::write(Path::new(WORK).join(".forkfs/config.toml"), "undo_window = 0\n")?;
                std::thread::sleep(GRACE);
            }
            _ => _ = self.scenario.command(act, "off")?.run()?,
        }
        Ok(())
    }

    fn edit(&self, name: Name, change: &Change) -> Result<()> {
        match change {
            Change::Put(path, node) => node.write(&self.locate(name, path)?)?,
            Change::Remove(path) => match self.locate(name, path)? {
                path if path.is_dir() => fs::remove_dir_all(path)?,
                path => fs::remove_file(path)?,
            },
            Change::Rename(from, to) => {
                fs::rename(self.locate(name, from)?, self.locate(name, to)?)?
            }
        }
        Ok(())
    }

    fn locate(&self, name: Name, path: impl AsRef<Path>) -> Result<PathBuf> {
        let file = self.forks.get(&(name, path.as_ref().to_owned())).cloned();
        let in_tree = || Some(self.forks.get(&(name, PathBuf::new()))?.join(path));
        file.or_else(in_tree).context("the workload has no such fork")
    }
}

fn git(directory: &Path, arguments: &[&str]) -> Result<()> {
    let settings = ["user.name=A", "user.email=a@example.com", "maintenance.auto=false"];
    let mut command = scenario::command("git", directory);
    command
        .args(settings.iter().flat_map(|setting| ["-c", setting]))
        .args(arguments)
        .run()
        .map(drop)
}

fn git_commit(directory: &Path, subject: &str) -> Result<()> {
    git(directory, &["add", "--all"])?;
    git(directory, &["commit", "--message", subject])
}

/// For this process and those that it starts.
fn refuse_rename_flags() -> Result<()> {
    let has_flags = SeccompCondition::new(4, SeccompCmpArgLen::Dword, SeccompCmpOp::Ne, 0)?;
    let filter = SeccompFilter::new(
        [(libc::SYS_renameat2, vec![SeccompRule::new(vec![has_flags])?])].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EINVAL.unsigned_abs()),
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
