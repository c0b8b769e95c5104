//! Processes that open, map, pass on and close files when they are told to.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};

use crate::sys::{self, Mapping};

pub const SEATS: usize = 6;

/// A number picks one of the actor's descriptors or mappings, if it has any.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Open(PathBuf, u32),
    Duplicate(usize),
    Close(usize),
    Map(usize),
    Unmap(usize),
    /// Sends the descriptor to the mailbox, and closes it.
    Post(usize),
    Collect,
    /// The child takes this seat.
    Fork(usize),
    /// Runs a copy of `cat`, which obeys no more orders.
    Execute(PathBuf),
}

/// Every actor inherits all the sockets, and listens to the one of its seat.
pub struct Cast {
    /// For each seat, the director's end and the actor's.
    lines: Vec<(UnixDatagram, UnixDatagram)>,
    mailbox: (UnixDatagram, UnixDatagram),
    pids: [Option<Pid>; SEATS],
}

impl Cast {
    pub fn new() -> Cast {
        let pair = || UnixDatagram::pair().unwrap();
        let lines = (0..SEATS).map(|_| pair()).collect();
        Cast { lines, mailbox: pair(), pids: [None; SEATS] }
    }

    pub fn pid(&self, seat: usize) -> Option<Pid> {
        self.pids[seat]
    }

    /// Starts an actor. The caller must have no file open that the actor is not to hold.
    pub fn hire(&mut self, seat: usize) {
        self.pids[seat] = sys::fork();
        if self.pids[seat].is_none() {
            Actor { cast: self, seat, files: Vec::new(), mappings: Vec::new() }.obey();
        }
    }

    /// Returns when the order has been carried out.
    pub fn order(&mut self, seat: usize, order: &Order) {
        let (line, mut answer) = (&self.lines[seat].0, [0; 4]);
        line.send(&serde_json::to_vec(order).unwrap()).unwrap();
        if let Order::Execute(_) = order {
            // `cat` echoes this, once it is running.
            line.send(&answer).unwrap();
        }
        line.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        line.recv(&mut answer).unwrap();
        if let &Order::Fork(child) = order {
            self.pids[child] = Pid::from_raw(i32::from_ne_bytes(answer));
        }
    }

    /// Returns when the actor has let go of everything.
    pub fn dismiss(&mut self, seat: usize) {
        let Some(pid) = self.pids[seat].take() else { return };
        let process = pidfd_open(pid, PidfdFlags::empty()).unwrap();
        pidfd_send_signal(&process, Signal::KILL).unwrap();
        poll(&mut [PollFd::new(&process, PollFlags::IN)], None).unwrap();
    }
}

impl Drop for Cast {
    fn drop(&mut self) {
        (0..SEATS).for_each(|seat| self.dismiss(seat));
    }
}

struct Actor<'a> {
    cast: &'a Cast,
    seat: usize,
    files: Vec<OwnedFd>,
    mappings: Vec<Mapping>,
}

fn take<T>(items: &mut Vec<T>, pick: usize) -> Option<T> {
    pick.checked_rem(items.len()).map(|index| items.swap_remove(index))
}

impl Actor<'_> {
    fn obey(mut self) -> ! {
        let mut buffer = [0; 1024];
        // A panic must not unwind into the copy of the test.
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            while let Ok(length) = self.line().recv(&mut buffer) {
                if let Some(answer) = self.act(serde_json::from_slice(&buffer[..length]).unwrap()) {
                    self.line().send(&answer.to_ne_bytes()).unwrap();
                }
            }
        }));
        sys::exit_at_once()
    }

    fn line(&self) -> &UnixDatagram {
        &self.cast.lines[self.seat].1
    }

    fn file(&self, pick: usize) -> Option<&OwnedFd> {
        self.files.get(pick.checked_rem(self.files.len())?)
    }

    /// The answer: a child's pid, or 0. A new child gives none.
    fn act(&mut self, order: Order) -> Option<i32> {
        match order {
            Order::Open(path, flags) => {
                let flags = OFlags::from_bits_retain(flags);
                self.files.extend(rustix::fs::open(path, flags, Mode::RWXU));
            }
            Order::Duplicate(pick) => {
                self.files.extend(self.file(pick).map(|file| rustix::io::dup(file).unwrap()));
            }
            Order::Close(pick) => drop(take(&mut self.files, pick)),
            Order::Map(pick) => self.mappings.extend(self.file(pick).and_then(Mapping::new)),
            Order::Unmap(pick) => drop(take(&mut self.mappings, pick)),
            Order::Post(pick) => self.post(pick),
            Order::Collect => self.collect(),
            Order::Fork(seat) => return self.fork(seat),
            Order::Execute(program) => {
                let line = || OwnedFd::from(self.line().try_clone().unwrap());
                panic!("{}", Command::new(program).arg0("cat").stdin(line()).stdout(line()).exec());
            }
        }
        Some(0)
    }

    fn fork(&mut self, seat: usize) -> Option<i32> {
        let child = sys::fork();
        if child.is_none() {
            self.seat = seat;
        }
        child.map(Pid::as_raw_pid)
    }

    fn post(&mut self, pick: usize) {
        let file = take(&mut self.files, pick);
        let files: Vec<_> = file.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); 64];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&files));
        let mailbox = &self.cast.mailbox.0;
        sendmsg(mailbox, &[IoSlice::new(&[0])], &mut control, SendFlags::empty()).unwrap();
    }

    fn collect(&mut self) {
        let mut space = [MaybeUninit::uninit(); 64];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mailbox = &self.cast.mailbox.1;
        recvmsg(mailbox, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::empty())
            .unwrap();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.files.extend(files);
            }
        }
    }
}
