//! What every call does on its way in and out. No panic gets past it.

use std::cell::RefCell;
use std::ffi::{CString, c_int};

use forkfs_bindings::{Answer, Cancel, Failure, Reply, Request, contained, run, survive_fork};

use crate::Out;
use crate::pointer::PathBuffer;
use crate::report::{Report, c_string};

thread_local! {
    pub static LAST_ERROR: RefCell<Option<CString>> = const { RefCell::new(None) };
}

pub fn call(out: Out, request: impl FnOnce() -> Result<Request, Failure>) -> c_int {
    let reply = reply_to(request);
    let status = status(reply.outcome.as_ref().err());
    if let Some(out) = out {
        out.write(Box::new(Report::new(reply)));
    }
    status
}

/// For a call about one fork, whose path goes to `out`.
pub fn call_for_path(out: PathBuffer, request: impl FnOnce() -> Result<Request, Failure>) -> c_int {
    let outcome = match reply_to(|| out.check().and_then(|()| request())).outcome {
        Ok(Answer::Forks(forks)) => forks.iter().try_for_each(|fork| out.fill(&fork.path)),
        other => other.map(drop),
    };
    status(outcome.as_ref().err())
}

fn reply_to(request: impl FnOnce() -> Result<Request, Failure>) -> Reply {
    let request = contained(|| survive_fork().map_err(forkfs::Error::from).map(|()| request())?);
    request.map_or_else(Reply::from, |request| run(&request, &Cancel::default()))
}

fn status(failure: Option<&Failure>) -> c_int {
    let text = failure.map(|failure| match &failure.hint {
        Some(hint) => c_string(format!("{}; {hint}", failure.message)),
        None => c_string(&failure.message),
    });
    // A thread that is ending has nowhere to keep it.
    LAST_ERROR.try_with(|last| last.replace(text)).ok();
    failure.map_or(0, |failure| -(failure.errno as c_int))
}
