//! Reports for people. Scripts should read `--json`, or the paths that `fork` and `path` print.

use std::io;
use std::os::unix::ffi::OsStrExt;

use super::forks::{list, ran, show, templates};
use super::history::{commit, log_entry, versions};
use super::screen::{Colour, Screen};
use super::store::{doctor, freed, holders, recovered, storage};
use super::words::counted;
use super::{diff, forks, service, volume};
use crate::report::Report;

pub fn write(screen: &mut Screen, report: &Report, quiet: bool) -> io::Result<()> {
    let confirm =
        |screen: &mut Screen, text: Vec<u8>| if quiet { Ok(()) } else { screen.line(text) };
    match report {
        Report::Paths(forks) => {
            forks.iter().try_for_each(|fork| screen.line(fork.path.as_os_str().as_bytes()))
        }
        Report::Reset(forks) => {
            confirm(screen, [b"reset the fork of ", &forks::bases(screen, forks)[..]].concat())
        }
        Report::Discarded(forks) => {
            confirm(screen, [b"discarded the fork of ", &forks::bases(screen, forks)[..]].concat())
        }
        Report::List(forks) if forks.is_empty() => Ok(()),
        Report::List(forks) => list(screen, forks),
        Report::Show(forks) => {
            forks.iter().enumerate().try_for_each(|(index, fork)| show(screen, fork, index > 0))
        }
        Report::Diff(diffs, style) => diff::write(screen, diffs, *style),
        Report::Commit(committed) => commit(screen, committed, quiet),
        Report::Templates(forks) => confirm(screen, templates(screen, forks)),
        Report::Ran(_) if quiet => Ok(()),
        Report::Ran(run) => ran(screen, run),
        Report::Locked(_) => Ok(()),
        Report::Storage(store, volumes) => {
            match store {
                Some(it) => storage(screen, it)?,
                None => screen.line("there is no store here")?,
            }
            volumes.iter().try_for_each(|it| volume::status(screen, it))
        }
        Report::Mounted(_) | Report::Compacted(_) if quiet => Ok(()),
        Report::Mounted(all) => volume::lines(screen, all, volume::mounted),
        Report::Compacted(all) => volume::lines(screen, all, volume::compacted),
        Report::Log(commits) => commits.iter().try_for_each(|commit| log_entry(screen, commit)),
        Report::Versions(_, all) => versions(screen, all),
        Report::Purged(count) => {
            confirm(screen, format!("purged {}", counted(*count, "version")).into())
        }
        Report::Limit { was_set: true, .. } if quiet => Ok(()),
        Report::Limit { limit, .. } => screen.line(limit.to_string()),
        Report::Shown(lower, point) => confirm(
            screen,
            [b"mounted ", screen.short(lower), b" at ", screen.short(point)].concat(),
        ),
        Report::Unmounted(_, point) => {
            confirm(screen, [b"unmounted ", screen.short(point)].concat())
        }
        Report::States(all) => all.iter().try_for_each(|(path, state)| {
            screen.line(
                [format!("{:13}", state.as_str()).as_bytes(), path.as_os_str().as_bytes()].concat(),
            )
        }),
        Report::Holders(all) if all.is_empty() => Ok(()),
        Report::Holders(all) => holders(screen, all),
        Report::Recovered(recovery) => confirm(screen, recovered(recovery).into()),
        Report::Checked(findings) if findings.is_empty() => confirm(screen, "no findings".into()),
        Report::Checked(findings) => findings.iter().try_for_each(|it| {
            screen
                .part(Some(Colour::Yellow), format!("{}: ", it.kind.as_str().replace('_', " ")))?;
            screen.line(screen.shorten(&it.message, Some(&it.path)))
        }),
        Report::Collected(collected) => confirm(screen, freed(collected).into()),
        Report::Doctor(diagnosis) => doctor(screen, diagnosis),
        Report::Service(socket, status) => service::text(screen, socket, status),
        Report::Mode(mode, path) => confirm(
            screen,
            [format!("set the mode to {mode} in ").as_bytes(), screen.short(path)].concat(),
        ),
        Report::CrashPoints(steps) => steps.iter().try_for_each(|step| screen.line(step)),
        Report::Completions(script) => screen.raw(script.as_bytes()),
    }
}
