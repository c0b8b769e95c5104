//! `test` and `run`: one program in one guest, once on each filesystem.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::filesystem::Filesystem;
use crate::machine::{Hardware, Listener, Machine, Root};
use crate::message::{Program, Stream};

const IMAGE_BYTES: u64 = 4 << 30;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    hardware: Hardware,
    /// The filesystems to put FORKFS_TEST_DIR on
    #[arg(long = "fs", value_name = "FS", value_delimiter = ',', default_value = "ext4")]
    filesystems: Vec<Filesystem>,
    /// Put a program in the guest's PATH, with its libraries
    #[arg(long, value_name = "FILE")]
    with: Vec<PathBuf>,
    /// Put a directory at the same path in the guest, with the libraries of the programs in it
    #[arg(long, value_name = "DIR")]
    with_tree: Vec<PathBuf>,
    /// Set a variable in the guest
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    env: Vec<(OsString, OsString)>,
    /// How long the program may take on each filesystem
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u32,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn variable(text: &str) -> Result<(OsString, OsString), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it has no `=`")?;
    Ok((name.into(), value.into()))
}

pub fn run(arguments: &Arguments) -> Result<bool> {
    let mut guest = Guest::start(arguments)?;
    let mut passed = true;
    for filesystem in guest.filesystems.clone() {
        let status = guest.run(filesystem, &mut pass_on)?;
        if !status.success() {
            eprintln!("{} failed on {filesystem} ({status})", guest.program.display());
            passed = false;
        }
    }
    Ok(passed)
}

pub fn test(arguments: &Arguments) -> Result<bool> {
    let mut guest = Guest::start(arguments)?;
    let mut faults = Vec::new();
    for filesystem in guest.filesystems.clone() {
        let place = format!("Linux {}, {filesystem}", arguments.hardware.kernel);
        println!("== {} on {place}", guest.program.file_name().unwrap_or_default().display());
        let mut report = Vec::new();
        let status = guest.run(filesystem, &mut |stream, bytes| {
            if stream == Stream::Stdout {
                report.extend_from_slice(bytes);
            }
            pass_on(stream, bytes)
        })?;
        let found = faults_in(&String::from_utf8_lossy(&report), status);
        faults.extend(found.iter().map(|fault| format!("{place}: {fault}")));
    }
    faults.iter().for_each(|fault| eprintln!("FAILED on {fault}"));
    Ok(faults.is_empty())
}

/// Reads what libtest printed. A binary that ends well without having run a test has failed.
fn faults_in(report: &str, status: ExitStatus) -> Vec<String> {
    let result = report.rsplit_once("test result: ");
    match result {
        Some((_, counts)) if status.success() && !counts.starts_with("ok. 0 passed") => Vec::new(),
        _ if status.success() => vec!["no test ran".to_owned()],
        _ => match result.and_then(|(before, _)| before.rsplit_once("\nfailures:\n")) {
            Some((_, names)) => names.trim().lines().map(|name| name.trim().to_owned()).collect(),
            None => vec![format!("the tests ended early ({status})")],
        },
    }
}

fn pass_on(stream: Stream, bytes: &[u8]) -> Result<()> {
    Ok(match stream {
        Stream::Stdout => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()),
        Stream::Stderr => io::stderr().write_all(bytes),
    }?)
}

struct Guest<'a> {
    arguments: &'a Arguments,
    filesystems: Vec<Filesystem>,
    program: PathBuf,
    machine: Machine,
    _images: TempDir,
}

impl<'a> Guest<'a> {
    fn start(arguments: &'a Arguments) -> Result<Self> {
        Machine::require_qemu()?;
        let root = Root::new()?;
        let program = root.add_program(&arguments.command[0])?;
        for extra in &arguments.with {
            root.add_program(extra)?;
        }
        arguments.with_tree.iter().try_for_each(|tree| root.add_tree(tree))?;
        let mut filesystems = arguments.filesystems.clone();
        filesystems.sort();
        filesystems.dedup();
        let scratch = tempfile::tempdir()?;
        let images: Vec<_> = filesystems.iter().map(|fs| scratch.path().join(fs.name())).collect();
        for (filesystem, image) in filesystems.iter().zip(&images) {
            filesystem.format(image, IMAGE_BYTES)?;
        }
        let mut machine = Machine::start(&arguments.hardware, &root, &images)?;
        for (image, &filesystem) in filesystems.iter().enumerate() {
            machine.mount(filesystem, image, &mount_point(filesystem))?;
        }
        Ok(Self { arguments, filesystems, program, machine, _images: scratch })
    }

    fn run(&mut self, on: Filesystem, output: Listener) -> Result<ExitStatus> {
        let mut environment = vec![
            ("FORKFS_TEST_STRICT".into(), "1".into()),
            ("FORKFS_TEST_DIR".into(), mount_point(on).into()),
        ];
        environment.extend_from_slice(&self.arguments.env);
        let arguments = self.arguments.command[1..].to_vec();
        let program = Program { path: self.program.clone(), arguments, environment };
        let limit = Duration::from_secs(self.arguments.timeout.into());
        let status = self.machine.run(program, limit, output);
        status.with_context(|| format!("{} did not finish on {on}", self.program.display()))
    }
}

fn mount_point(filesystem: Filesystem) -> PathBuf {
    Path::new("/mnt").join(filesystem.name())
}
