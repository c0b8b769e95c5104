//! Runs tests in QEMU guests. The same executable is the guest's init.

mod crash;
mod filesystem;
mod guest;
mod machine;
mod message;
mod scratch;
mod suite;
mod tool;

use std::process::ExitCode;

use clap::Parser;

/// Runs programs in QEMU guests, on Debian's kernels and with no network.
#[derive(Parser)]
#[command(version)]
enum Arguments {
    /// Run a test binary that cargo built, once on each filesystem
    Test(suite::Arguments),
    /// Run any program, once on each filesystem
    Run(suite::Arguments),
    /// Check every state in which a power cut could leave a workload's disk
    Crash(crash::script::Arguments),
    /// Do that to forkfs, with failing disks and real reboots too
    CrashForkfs(crash::forkfs::Arguments),
    /// Check again a state that failed
    Replay(crash::replay::Arguments),
    /// Fetch the headers of the guests' Linux 6.12, and print the directory to build a module in
    Headers,
    #[command(hide = true, subcommand)]
    Inside(crash::inside::Arguments),
}

fn main() -> ExitCode {
    if guest::is_init() {
        guest::init();
    }
    match run(Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Says whether all passed.
fn run(arguments: Arguments) -> anyhow::Result<bool> {
    if !matches!(arguments, Arguments::Inside(_)) {
        scratch::prepare()?;
    }
    match arguments {
        Arguments::Test(arguments) => suite::test(&arguments),
        Arguments::Run(arguments) => suite::run(&arguments),
        Arguments::Crash(arguments) => crash::script::run(&arguments),
        Arguments::CrashForkfs(arguments) => crash::forkfs::run(&arguments),
        Arguments::Replay(arguments) => crash::replay::run(&arguments),
        Arguments::Headers => {
            println!("{}", machine::Kernel::V6_12.fetch_headers()?.display());
            Ok(true)
        }
        Arguments::Inside(arguments) => crash::inside::run(&arguments).map(|()| true),
    }
}
