//! The `forkfs` command: it parses arguments, calls the engine, and renders the report.

mod args;
mod failure;
mod path_list;
mod progress;
mod render;
mod report;
mod run;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use forkfs::{ForkRegistry, Notice};

use self::args::{Cli, Command, Global};
use self::failure::{Failure, Kind};
use self::progress::Progress;
use self::render::screen::{Screen, escaped};
use self::render::{json, messages, text};
use self::report::Report;
use self::run::Invocation;

fn main() -> ExitCode {
    let Cli { command, global } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return exit(misuse(&error), error.exit_code() as u8),
    };
    let held_hint = match command {
        Command::Discard { .. } | Command::Reset { .. } => "close it, or go on with --force",
        _ => "wait for it with --mode interactive",
    };
    let progress = Progress::new(global.quiet);
    let mut invocation = Invocation::new(&global, progress.clone());
    let outcome = invocation.run(command);
    progress.clear();

    let (report, failure) = match outcome {
        Err(failure) if failure.kind == Kind::Busy => (None, Some(invocation.busy(held_hint))),
        Err(failure) => (None, Some(failure)),
        Ok(report) => {
            let skipped =
                matches!(&report, Report::Commit { report, .. } if !report.skipped.is_empty());
            (
                Some(report),
                skipped.then(|| {
                    invocation.busy("commit again when it is free; its fork is still there")
                }),
            )
        }
    };
    let notices = invocation.registry.as_mut().map(ForkRegistry::take_notices).unwrap_or_default();
    let findings = matches!(&report, Some(Report::Checked(findings)) if !findings.is_empty());
    let status = failure.as_ref().map_or(findings.into(), |failure| failure.kind.spelling().1);
    let printed = print(&global, report.as_ref(), failure.as_ref(), &notices);
    progress.release_signals();
    exit(printed, status)
}

fn print(
    global: &Global,
    report: Option<&Report>,
    failure: Option<&Failure>,
    notices: &[Notice],
) -> io::Result<()> {
    let (mut out, mut err) = (Screen::stdout(), Screen::stderr());
    let noted = messages::notices(&mut err, if global.quiet { &[] } else { notices })
        .and_then(|()| err.flush());
    let shown = match report {
        _ if global.json => json::write(&mut out, report, failure, notices),
        Some(report) => text::write(&mut out, report, global.quiet),
        None => Ok(()),
    };
    let shown = shown.and_then(|()| out.flush());
    let explained = failure
        .iter()
        .try_for_each(|failure| messages::failure(&mut err, failure))
        .and_then(|()| err.flush());
    shown.and(noted).and(explained)
}

/// Also serves `--help` and `--version`, which the parser reports the same way.
fn misuse(error: &clap::Error) -> io::Result<()> {
    if !error.use_stderr() {
        return error.print();
    }
    let text = error.to_string();
    let flags = std::env::args_os().take_while(|word| word != "--");
    if flags.into_iter().any(|word| word == "--json") {
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let mut out = Screen::stdout();
        json::write(
            &mut out,
            None,
            Some(&Failure::new(Kind::Usage, message).hint("see --help")),
            &[],
        )?;
        out.flush()?;
    }
    // It quotes the arguments, which may hold anything.
    text.lines().try_for_each(|line| writeln!(io::stderr(), "{}", escaped(line.as_bytes(), true)))
}

/// A reader that has had enough is no error. Output that is lost otherwise is one.
fn exit(printed: io::Result<()>, status: u8) -> ExitCode {
    match printed {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            let done = if status == 0 { "; the command itself succeeded" } else { "" };
            // If standard error is what failed, only the exit code is left to tell.
            writeln!(io::stderr(), "error: cannot write the output: {cause}{done}").ok();
            status.max(1).into()
        }
        _ => status.into(),
    }
}
