//! What clients ask and the service replies. Each request gets one reply, in order, unless it says
//! otherwise. Descriptors of files and directories must be `O_PATH`: any other would hold its file
//! while it waited in the queue of a stalled service.

use std::fmt;

use super::wire::{self, Wire};

/// The most descriptors in one `Watch`, `Holders` or `Wait`.
pub const MOST_FILES: usize = 128;
/// The most files in one `Gate`, which takes three descriptors for each.
pub const MOST_GATES: usize = 64;
/// A longer `Wait` is cut to this.
pub const LONGEST_WAIT_MILLISECONDS: u32 = 60_000;
/// The variables that lead to git, and to the user's config file with its times of retention.
pub const SETTINGS: [&str; 3] = ["HOME", "PATH", "XDG_CONFIG_HOME"];

/// What the service says of one file among several.
pub type Answer<T> = Result<T, Reason>;

messages! {
    Request {
        1 Status,
        /// With files and directories. Their holders are known once a pass over all tasks has
        /// followed, in the background.
        2 Watch,
        /// With files and directories. With `settle`, it watches them first and awaits the pass.
        3 Holders { settle: bool },
        /// With files and directories, until none of them has a holder.
        4 Wait { milliseconds: u32 },
        /// With triples: a file, its directory, and the directory that it is about to be moved to.
        5 Gate,
        /// With a store's directory. If the connection ends before `End`, the store is recovered.
        /// `environment` has the [`SETTINGS`] to recover and collect it with.
        6 Begin { environment: Vec<Variable> },
        7 End,
        /// With the current directory, then standard input, output and error. The replies are
        /// `Started`, any number of `Stopped`, and `Exited` or `Killed`; then the connection ends.
        8 Run { command: Command },
        /// During `Run`: SIGINT for the worker. No reply.
        9 Interrupt,
        /// During `Run`: SIGCONT for the worker. No reply.
        10 Continue,
        /// With an overlay's directory, the place for it, and its layers from the top down. A `trial`
        /// is made and not attached.
        11 Mount { trial: bool },
        /// With the root of a mount that `Mount` made, and a second place for it.
        12 Bind,
        /// With the root of such a mount, which is detached.
        13 Unmount,
        /// With an overlay's directory: whether the overlay lives on anywhere.
        14 InUse,
    }

    Reply {
        1 Refused { refusal: Refusal },
        2 Done,
        3 Status { status: Status },
        4 Watched { answers: Vec<Answer<()>> },
        5 Holders { answers: Vec<Answer<Holders>> },
        6 Waited { outcome: Waited },
        7 Gated { answers: Vec<Answer<Gated>> },
        8 Started { pid: u32 },
        9 Stopped,
        10 Exited { code: u8 },
        11 Killed { signal: u8 },
        12 InUse { in_use: bool },
    }
}

records! {
    /// Why a whole request was not served.
    Refusal {
        reason: Reason,
        message: String,
    }

    Status {
        /// The service's release.
        version: String,
        pid: u32,
        holders: Ability,
        gate: Ability,
        /// `Run` and recovery, for this caller.
        operations: Ability,
        /// This and the next three count the caller's own, and for root everyone's.
        watches: u64,
        clients: u64,
        workers: u64,
        stores: u64,
        counters: Vec<Counter>,
        /// Of lazy forks, for this caller.
        mounts: Ability,
    }

    Ability {
        available: bool,
        /// If it is not: the cause, and the way out.
        why_not: String,
    }

    Counter {
        name: String,
        value: u64,
    }

    /// Holders of files that the caller could not open are left out.
    Holders {
        list: Vec<Holder>,
        /// The list was cut short. It is then not empty.
        more: bool,
    }

    Holder {
        /// The opener, as the caller sees it. 0 if it is foreign or has no name.
        pid: u32,
        /// The opener is gone, and has passed the file on.
        exited: bool,
        /// It is outside the caller's pid namespace.
        foreign: bool,
        command: Vec<u8>,
        uid: u32,
        access: Access,
        /// Relative to the directory that was asked about, and empty for the file that was. `None`
        /// if it is too long.
        path: Option<Vec<u8>>,
    }

    Gated {
        /// False where the kernel can't gate. The other two hold all the same.
        gated: bool,
        /// How many times the file is open now, the caller's own opens included.
        opens: u32,
        /// An opener that was sent back to this directory has yet to arrive.
        redirected: bool,
    }

    /// A `forkfs` command line, without the program's name.
    Command {
        arguments: Vec<Vec<u8>>,
        environment: Vec<Variable>,
        umask: u32,
    }

    Variable {
        name: Vec<u8>,
        value: Vec<u8>,
    }
}

codes! {
    Reason {
        /// A system call failed, or the reason is newer than this release.
        #[default]
        Failed = 0,
        /// No settled watch covers the file, or a map was full. It may well have holders.
        Unknown = 1,
        /// It is beyond the caller's rights.
        Denied = 2,
        /// The service lacks the ability, or does not know the request or the version.
        Unsupported = 3,
        Malformed = 4,
        /// It is beyond a stated limit.
        Limit = 5,
    }

    Access {
        Read = 0,
        Write = 1,
        #[default]
        ReadWrite = 2,
        Execute = 3,
    }

    Waited {
        #[default]
        Unknown = 0,
        Free = 1,
        TimeUp = 2,
    }
}

impl Refusal {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    /// The refusal behind an error of a [`Connection`](crate::Connection), if there is one.
    pub fn of(error: &std::io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

impl<T, E: fmt::Display> From<Result<T, E>> for Ability {
    fn from(outcome: Result<T, E>) -> Self {
        let why_not = outcome.err().map(|cause| cause.to_string());
        Self { available: why_not.is_none(), why_not: why_not.unwrap_or_default() }
    }
}

#[cfg(test)]
mod tests {
    use super::wire::{Malformed, Message};
    use super::*;

    fn fields(message: &impl Message) -> Vec<u8> {
        let mut out = Vec::new();
        message.put_fields(&mut out);
        out
    }

    fn holders() -> Reply {
        let (command, path) = (b"vi\xff".to_vec(), Some(b"a/b".to_vec()));
        let holder = Holder { pid: 7, exited: true, command, path, ..Holder::default() };
        let known = Holders { list: vec![holder, Holder::default()], more: true };
        Reply::Holders { answers: vec![Ok(known), Err(Reason::Unknown)] }
    }

    #[test]
    fn a_message_comes_back_as_it_went() {
        assert_eq!(Reply::decode(holders().kind(), &fields(&holders())), Ok(Some(holders())));
    }

    #[test]
    fn the_encoding_stays_as_released() {
        let gated = Gated { gated: true, opens: 0x0102, redirected: false };
        let reply = Reply::Gated { answers: vec![Ok(gated), Err(Reason::Denied)] };
        let expected = [2, 0, 0, 0, 1, 6, 0, 0, 0, 1, 2, 1, 0, 0, 0, 0, 2];
        assert_eq!((reply.kind(), fields(&reply)), (7, expected.to_vec()));
    }

    #[test]
    fn older_and_newer_peers_are_understood() {
        let older = Gated::get(&mut &[1, 0, 0, 0, 1][..]);
        assert_eq!(older, Ok(Gated { gated: true, ..Gated::default() }));

        let newer = &mut &[8, 0, 0, 0, 1, 3, 0, 0, 0, 1, 99, 99, 42][..];
        assert_eq!(Gated::get(newer), Ok(Gated { gated: true, opens: 3, redirected: true }));
        assert_eq!(newer, &[42]);

        assert_eq!(Request::decode(3, &[1, 99]), Ok(Some(Request::Holders { settle: true })));
        assert_eq!(Request::decode(999, &[]), Ok(None));
        assert_eq!(Reason::get(&mut &[200][..]), Ok(Reason::Failed));
    }

    #[test]
    fn a_message_that_is_cut_short_is_malformed() {
        let whole = fields(&holders());
        for length in 1..whole.len() {
            assert_eq!(Reply::decode(5, &whole[..length]), Err(Malformed), "{length}");
        }
    }

    #[test]
    fn a_damaged_message_is_malformed_or_means_something() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let mut bytes = fields(&holders());
            let place = random.usize(..bytes.len());
            bytes[place] = random.u8(..);
            if let Ok(Some(reply)) = Reply::decode(random.u16(..12), &bytes) {
                assert_eq!(Reply::decode(reply.kind(), &fields(&reply)), Ok(Some(reply)));
            }
        }
    }
}
