//! The receiving side of a push, in place of `git receive-pack`: all its refs move, or none.
//!
//! The pack goes into `quarantine`. After a new snapshot the commands are judged (`plan`), the engine
//! changes the directories (`apply`), and only then does the repository get the objects and the refs. If
//! the process dies before that, the next snapshot records whatever the directories have.

mod apply;
mod discard;
mod plan;
mod quarantine;
mod wire;

use std::fs::File;
use std::io::Write;

use self::quarantine::Quarantine;
pub use self::wire::advertise;
use self::wire::{Request, Verdict};
use crate::error::{Context, Error, Result};
use crate::remote::Remote;

/// Why nothing was changed.
struct Rejection {
    /// The index of the command at fault, if it is one.
    command: Option<usize>,
    error: Error,
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self { command: None, error }
    }
}

/// `remote` must have been refreshed or resumed, which keeps the quarantine from being cleared away.
pub fn receive(remote: &mut Remote, mut input: File, output: &mut impl Write) -> Result<()> {
    let request = Request::read(&mut input)?;
    if request.commands.is_empty() {
        return Ok(());
    }
    let count = request.commands.len();
    let (unpacked, verdicts) = match Quarantine::fill(&remote.repository, &request, input) {
        Ok(quarantine) => (true, carry_out(remote, &request, quarantine)),
        Err(error) => (false, Err(error.into())),
    };
    let verdicts = verdicts.unwrap_or_else(|Rejection { command, error }| {
        let other = Error::new("another ref of this push was rejected", &error.hint);
        let blame = |index| if command.is_none_or(|it| it == index) { &error } else { &other };
        (0..count).map(|index| Err(blame(index).clone())).collect()
    });
    request.report(unpacked, &verdicts, &remote.take_warnings(), output).with_client()
}

fn carry_out(
    remote: &mut Remote,
    request: &Request,
    quarantine: Quarantine,
) -> Result<Vec<Verdict>, Rejection> {
    let turn = remote.turn()?;
    let branches = remote.snapshot(&turn)?;
    let plan = plan::plan(remote, &quarantine.repository, &branches, &request.commands)?;
    let verdicts = apply::apply(remote, &turn, quarantine, branches, &plan)?;
    if let Err(error) = remote.tidy(&turn) {
        remote.warn(error.message);
    }
    Ok(verdicts)
}
