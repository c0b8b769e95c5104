//! Taking signals in turn while a command runs, and passing them on.

use std::io;

use nix::errno::Errno;
use nix::libc::SI_KERNEL;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use super::status_of_death;
use crate::report::Exit;

/// Tells a supervisor to end its command and all that it started.
pub const STOP: Signal = Signal::SIGALRM;

const PASSED_ON: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGWINCH,
];

/// While it is open, signals wait in it rather than take effect. Children inherit that, so a
/// supervisor misses none that come before it has opened its own.
pub struct Inbox {
    queue: SignalFd,
    former_mask: SigSet,
    interrupted: bool,
}

pub struct Received {
    pub signal: Signal,
    pub sender: Pid,
    from_kernel: bool,
}

impl Inbox {
    pub fn open() -> io::Result<Self> {
        let signals: SigSet = PASSED_ON.into_iter().chain([STOP, Signal::SIGCHLD]).collect();
        let queue = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?;
        let former_mask = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        Ok(Self { queue, former_mask, interrupted: false })
    }

    pub fn next(&mut self) -> io::Result<Received> {
        loop {
            let info = match self.queue.read_signal() {
                Ok(Some(info)) => info,
                Ok(None) | Err(Errno::EINTR) => continue,
                Err(cause) => return Err(cause.into()),
            };
            let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
            self.interrupted |= signal == Signal::SIGINT;
            let sender = Pid::from_raw(info.ssi_pid.cast_signed());
            return Ok(Received { signal, sender, from_kernel: info.ssi_code == SI_KERNEL });
        }
    }

    pub fn exit(&self, status: u8) -> Exit {
        Exit { status, interrupted: self.interrupted && status == status_of_death(Signal::SIGINT) }
    }

    /// For a process whose only task left is to exit with the right status.
    pub fn keep_blocked(self) {
        std::mem::forget(self);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        // Setting a mask fails only for an invalid argument.
        self.former_mask.thread_set_mask().ok();
    }
}

impl Received {
    /// The signal, unless the child has it already. The terminal signals the whole process group,
    /// except for a hang-up, which goes to the session's leader alone.
    pub fn for_child(&self) -> Option<Signal> {
        let reached_all = self.from_kernel && self.signal != Signal::SIGHUP;
        (self.signal != Signal::SIGCHLD && !reached_all).then_some(self.signal)
    }
}

/// Signals a child that has not been waited for, so that its pid can't be another's. One that has
/// become another user, as `sudo` does, is out of reach and left to end by itself.
pub fn send(child: Pid, signal: Signal) -> io::Result<bool> {
    match kill(child, signal) {
        Err(Errno::EPERM) => Ok(false),
        sent => Ok(sent.map(|()| true)?),
    }
}

/// A shell leaves a loop or a script at Ctrl-C only if its child died of it.
pub fn die_of_interrupt() {
    // If the signal is ignored or can't be sent, the exit status says the same.
    raise(Signal::SIGINT).ok();
}
