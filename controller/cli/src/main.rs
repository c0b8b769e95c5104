//! The `forkfs` command: it parses arguments, calls the engine, and renders the report.

mod args;
mod failure;
mod invoke;
mod launch;
mod patches;
mod path_list;
mod progress;
mod render;
mod report;
mod service;

use std::io::{self, Write};
use std::process::ExitCode;

use nix::sys::stat::{Mode, umask};

use self::args::{Cli, Global};
use self::failure::{Failure, Kind};
use self::invoke::Invocation;
use self::launch::pager::Pager;
use self::launch::worker;
use self::progress::Progress;
use self::render::screen::{Screen, escaped};
use self::render::{json, messages, text};
use self::report::{Ending, Report};
use self::service::remote;

fn main() -> ExitCode {
    launch::sys::return_large_blocks();
    launch::sys::keep_child_statuses();
    if let Some(status) = launch::play_role() {
        return status.into();
    }
    let Cli { command, global } = match args::parse(worker::arguments()) {
        Ok(cli) => cli,
        Err(error) => return exit(misuse(&error), error.exit_code() as u8),
    };
    keep_own_rights();
    let progress = Progress::new(global.quiet);
    let ending = match remote::delegate(&global, &command) {
        Ok(Some(code)) => return code.into(),
        Ok(None) => Invocation::new(&global, progress.clone()).perform(command),
        Err(failure) => Ending { report: None, failure: Some(failure), notes: Vec::new() },
    };
    let code = exit(print(&global, &ending), ending.status());
    progress.release_signals();
    if ending.was_interrupted() {
        launch::signals::die_of_interrupt();
    }
    code
}

/// Under a umask such as 0277, forkfs could not use the directories that it makes.
fn keep_own_rights() {
    umask(umask(Mode::empty()) - Mode::S_IRWXU);
}

fn print(global: &Global, Ending { report, failure, notes }: &Ending) -> io::Result<()> {
    let (mut out, mut err) = (Screen::stdout(), Screen::stderr());
    let noted = messages::notices(&mut err, if global.quiet { &[] } else { notes })
        .and_then(|()| err.flush());
    let shown = match report {
        _ if global.json => json::write(&mut out, report.as_ref(), failure.as_ref(), notes),
        // Standard output is the command's.
        Some(report @ Report::Ran(_)) => text::write(&mut err, report, global.quiet),
        Some(report @ Report::Diff(diffs, _)) if !global.no_pager && !diffs.files.is_empty() => {
            paged(&mut out, report)
        }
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

fn paged(out: &mut Screen, report: &Report) -> io::Result<()> {
    let write =
        |screen: &mut Screen| text::write(screen, report, false).and_then(|()| screen.flush());
    // A pager needs the terminal's signals, which don't reach a worker.
    let can_page = out.is_terminal() && !worker::is_worker();
    if let Some((pager, input)) = can_page.then(Pager::start).flatten() {
        let written = write(&mut Screen::paged(input));
        if pager.finish()? {
            return written;
        }
    }
    write(out)
}

/// Also serves `--help` and `--version`, which the parser reports the same way.
fn misuse(error: &clap::Error) -> io::Result<()> {
    if !error.use_stderr() {
        return error.print();
    }
    let mut text = error.to_string();
    let hint = separator_hint(&text);
    text.extend(hint.map(|hint| format!("hint: {hint}\n")));
    let flags = std::env::args_os().take_while(|word| word != "--");
    if flags.into_iter().any(|word| word == "--json") {
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let mut out = Screen::stdout();
        json::write(
            &mut out,
            None,
            Some(&Failure::new(Kind::Usage, message).hint(hint.unwrap_or("see --help"))),
            &[],
        )?;
        out.flush()?;
    }
    // It quotes the arguments, which may hold anything.
    text.lines().try_for_each(|line| writeln!(io::stderr(), "{}", escaped(line.as_bytes(), true)))
}

/// For `forkfs run make`, where the parser takes the command for a path.
fn separator_hint(complaint: &str) -> Option<&'static str> {
    let is_missing = complaint.contains(" -- CMD") && !std::env::args_os().any(|word| word == "--");
    is_missing.then_some("put -- before the command, as in: forkfs run -- make")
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
