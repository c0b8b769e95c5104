//! From a request to the engine's calls.

use std::time::Instant;

use forkfs::{CommitReport, Error, ForkRegistry, Notice, Version};

use crate::pool::{self, Visit};
use crate::{Answer, Call, Cancel, Failure, Request};

type Outcome = Result<Answer, Failure>;

pub fn perform(request: &Request, cancel: &Cancel, notices: &mut Vec<Notice>) -> Outcome {
    if matches!(request.call, Call::Fork | Call::Path | Call::Commit | Call::Discard | Call::Diff) {
        forkfs::check_name(&request.name)?;
    }
    let ((mode, timeout), start) = (request.patience()?, Instant::now());
    // A wrong option must not leave a new store behind.
    request.check()?;
    loop {
        let visit = Visit::begin();
        if let Some(outcome) = without_registry(&visit, request, notices).transpose() {
            return outcome;
        }
        let Some(mut open) = visit.open(request)? else { return without_store(request) };
        let (registry, gave_up) = (&mut open.registry, Cancel::default());
        registry.set_commit_mode(mode);
        registry.set_timeout(Some(timeout.saturating_sub(start.elapsed())));
        registry.set_cancel(giving_up(cancel.clone(), gave_up.clone()));
        let outcome = in_store(registry, request);
        let outcome = outcome.map_err(|failure| match failure.kind {
            "busy" => Failure::busy(registry.busy()),
            _ => failure,
        });
        notices.extend(registry.take_notices());
        visit.give_back(open);
        if !gave_up.is_set() {
            return outcome;
        } else if cancel.is_set() {
            return Err(Failure::cancelled());
        }
    }
}

/// A wait also ends to let a `fork(2)` pass, and is then taken up again.
fn giving_up(cancel: Cancel, gave_up: Cancel) -> impl Fn() -> bool {
    move || {
        if cancel.is_set() || pool::is_forking() {
            gave_up.set();
        }
        gave_up.is_set()
    }
}

fn without_registry(
    visit: &Visit,
    request: &Request,
    notices: &mut Vec<Notice>,
) -> Result<Option<Answer>, Failure> {
    let none = request.paths.as_ref().is_some_and(Vec::is_empty);
    Ok(Some(match request.call {
        Call::Close => {
            visit.close(|_| true);
            Answer::Nothing
        }
        Call::Recover => {
            visit.close(|_| true);
            let repaired = request.options().repair(request.places())?;
            Answer::Recovered(repaired.map_or_else(Default::default, |(mut registry, recovery)| {
                notices.extend(registry.take_notices());
                recovery
            }))
        }
        Call::Holders if none => Answer::Holders(Vec::new()),
        Call::Holders => {
            // Otherwise the caller would be named for holding the store of a directory.
            visit.close(|_| true);
            Answer::Holders(forkfs::holders(request.paths())?)
        }
        Call::Fork | Call::Path if none => Answer::Forks(Vec::new()),
        Call::Commit if none => committed(request, CommitReport::default()),
        Call::Discard if none => Answer::Discarded(Vec::new()),
        Call::Diff if none => Answer::Diff(Vec::new()),
        _ => return Ok(None),
    }))
}

fn without_store(request: &Request) -> Outcome {
    let (file, name) = (request.file().display(), &request.name);
    let message = match request.call {
        Call::List => return Ok(Answer::List(Vec::new())),
        Call::Log => return Ok(Answer::Log(Vec::new())),
        Call::Gc => return Ok(Answer::Collected(Default::default())),
        Call::Versions => return Ok(Answer::Versions(vec![Version::sole(request.file())?])),
        Call::Undo => "there is no commit to undo".into(),
        Call::Restore => format!("{file} has no former versions"),
        _ if request.paths.is_none() => format!("there is no fork called {name}"),
        _ => format!("{file} has no fork called {name}"),
    };
    Err(Failure::no_store(message, request.paths()))
}

fn in_store(registry: &mut ForkRegistry, request: &Request) -> Outcome {
    let (name, number) = (&request.name, request.number);
    let done = |report: Result<_, Error>| report.map(|report| committed(request, report));
    Ok(match request.call {
        Call::Init => Answer::Store(registry.store_path().to_owned()),
        Call::Fork => {
            Answer::Forks(registry.fork_many(request.paths(), name, &request.fork_options()?)?)
        }
        Call::Path => Answer::Forks(registry.find(request.bases(), name)?),
        Call::Commit => {
            done(registry.commit_many(request.bases(), name, &request.commit_options()))?
        }
        Call::Discard => {
            let options = request.discard_options();
            Answer::Discarded(registry.discard_many(request.bases(), name, &options)?)
        }
        Call::List => Answer::List(registry.list()?),
        Call::Diff => Answer::Diff(registry.diff(request.bases(), name)?),
        Call::Log => {
            let most = number.unwrap_or(u64::MAX).min(u32::MAX.into());
            Answer::Log(registry.log(most as usize)?)
        }
        Call::Undo => done(registry.undo(number, &request.commit_options()))?,
        Call::Versions => Answer::Versions(registry.versions(request.file())?),
        Call::Restore => {
            let number =
                number.ok_or_else(|| Failure::usage("name a version to restore".into()))?;
            done(registry.restore(request.file(), number, &request.commit_options()))?
        }
        Call::Gc => Answer::Collected(registry.gc()?),
        Call::Close | Call::Recover | Call::Holders => Answer::Nothing,
    })
}

fn committed(request: &Request, report: CommitReport) -> Answer {
    Answer::Committed { report, dry_run: request.dry_run }
}
