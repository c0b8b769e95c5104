//! `crash`: anyone's workload, as scripts.

use std::fmt;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use serde::{Deserialize, Serialize};

use super::campaign::{Campaign, Options};
use super::inside::{BAD_MARK, Disk, WORK};
use super::state::Depth;
use super::trial::{Fact, Mark, Subject, Trial, Verdict};

/// The scripts travel in one argument, which the kernel limits.
const MOST_BYTES: usize = 16 << 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The script during which the power may fail. `mark WORD` in it notes what it has promised.
    workload: PathBuf,
    /// The script that must succeed after each cut. Its arguments are the words marked by then.
    check: PathBuf,
    /// A script that runs first, and whose writes are all flushed
    #[arg(long, value_name = "SCRIPT")]
    prepare: Option<PathBuf>,
    /// How many subsets of the unflushed writes to try at each flush
    #[arg(long, value_name = "COUNT", default_value_t = 4)]
    subsets: u16,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Scripts {
    pub name: String,
    prepare: String,
    workload: String,
    check: String,
}

/// It says nothing of the disk.
#[derive(Debug)]
pub struct NotStarted(String);

impl fmt::Display for NotStarted {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

pub fn run(arguments: &Arguments) -> Result<bool> {
    let scripts = Scripts {
        name: arguments.workload.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        prepare: arguments.prepare.as_deref().map(read).transpose()?.unwrap_or_default(),
        workload: read(&arguments.workload)?,
        check: read(&arguments.check)?,
    };
    let trial = |&filesystem| Trial { filesystem, subject: Subject::Scripts(scripts.clone()) };
    let trials: Vec<_> = arguments.options.filesystems.iter().map(trial).collect();
    let campaign = Campaign::new(arguments.options.clone())?;
    campaign.run(&trials, Depth { subsets: arguments.subsets.into(), sample: usize::MAX })?;
    campaign.finish()
}

fn read(script: &Path) -> Result<String> {
    let name = script.display();
    let text = fs::read_to_string(script).with_context(|| format!("cannot read {name} as text"))?;
    ensure!(text.len() <= MOST_BYTES, "{name} is over 16 KiB; bring it by --with, and call it");
    ensure!(!text.contains("\r\n"), "{name} has CRLF line ends, which sh can't read; use LF");
    Ok(text)
}

impl Scripts {
    pub fn perform(&self, disk: &Disk) -> Result<()> {
        execute("prepare", &self.prepare, &[])?;
        disk.flush()?;
        disk.mark(&Mark::Start)?;
        execute("workload", &self.workload, &[])?;
        // The script may have gone on, and its promise would never be checked.
        fs::read_to_string(BAD_MARK).map_or(Ok(()), |complaint| bail!(complaint))
    }

    pub fn judge(&self, facts: &[Fact]) -> Result<Verdict> {
        let words = facts.iter().filter_map(|fact| match fact {
            Fact::Said(word) => Some(word.as_str()),
            _ => None,
        });
        execute("check", &self.check, &words.collect::<Vec<_>>()).map(|()| Verdict::default())
    }
}

/// Its output goes to a file: what it leaves running would keep a pipe open.
fn execute(name: &str, text: &str, arguments: &[&str]) -> Result<()> {
    let (script, log) = (Path::new("/run").join(name), Path::new("/run/said"));
    let interpreter = if text.starts_with("#!") { "" } else { "#!/bin/sh\n" };
    fs::write(&script, format!("{interpreter}{text}"))?;
    fs::set_permissions(&script, Permissions::from_mode(0o755))?;
    let output = File::create(log)?;
    let mut command = Command::new(script);
    command.args(arguments).current_dir(WORK).process_group(0).stdin(Stdio::null());
    let mut child =
        command.stdout(output.try_clone()?).stderr(output).spawn().with_context(|| {
            let line = text.lines().next().unwrap_or_default();
            NotStarted(format!(
                "cannot start the {name} script, which begins with `{line}`; bring its \
                 interpreter by --with, and write `#!/usr/bin/env NAME`"
            ))
        })?;
    let status = child.wait()?;
    // It fails if nothing was left running.
    let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
    let said = fs::read(log)?;
    let said = String::from_utf8_lossy(&said[said.len().saturating_sub(4096)..]);
    let hint = if status.code() == Some(127) { "\nhint: bring programs by --with" } else { "" };
    ensure!(status.success(), "the {name} script failed ({status})\n{}{hint}", said.trim());
    Ok(())
}
