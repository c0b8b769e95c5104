//! Talks to the loaded programs: requests, replies, rings and the filter.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::maps::{Array, Map, MapData, MapError, RingBuf};
use aya::programs::lsm::LsmLink;
use aya::programs::{Iter, Lsm, Program, RawTracePoint};
use aya::{Ebpf, RawTracePointRunOptions, TestRun};
use aya_log::EbpfLogger;
use forkfs_proto::maps::{Counts, Description, FAILED, Request, filter_bit};

use super::events::ToTracing;
use super::sys::{self, Plain};

pub struct Programs {
    ebpf: Ebpf,
    replies: RingBuf<MapData>,
    closes: RingBuf<MapData>,
    log: EbpfLogger<ToTracing>,
    counts: Array<MapData, Plain<Counts>>,
    /// What the self-test left in the counts.
    baseline: Counts,
    /// How many addresses share each bit that is set in the filter.
    filter: HashMap<u32, u32>,
    missed_opens: u64,
    missed_closes: u64,
}

impl Programs {
    pub fn new(mut ebpf: Ebpf) -> io::Result<Self> {
        Ok(Programs {
            replies: take_map(&mut ebpf, "REPLIES")?,
            closes: take_map(&mut ebpf, "CLOSES")?,
            counts: take_map(&mut ebpf, ".data.counts")?,
            log: EbpfLogger::init_with_logger(&mut ebpf, ToTracing).map_err(io::Error::other)?,
            ebpf,
            baseline: Counts::default(),
            filter: HashMap::new(),
            missed_opens: 0,
            missed_closes: 0,
        })
    }

    pub fn take_map<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> io::Result<M> {
        take_map(&mut self.ebpf, name)
    }

    fn program(&self, name: &str) -> io::Result<&Program> {
        self.ebpf.program(name).ok_or_else(|| missing(name))
    }

    /// Runs a request, whose result may be `FAILED`.
    pub fn try_to(&mut self, request: Request, first: u64, second: u64) -> io::Result<u32> {
        // Replies that an error left unread must not pass for this request's.
        while self.replies.next().is_some() {}
        let program: &RawTracePoint =
            self.program("request")?.try_into().map_err(io::Error::other)?;
        let mut options = RawTracePointRunOptions::new();
        options.args[..3].copy_from_slice(&[request as u64, first, second]);
        Ok(program.test_run(options).map_err(io::Error::other)?.return_value)
    }

    pub fn ask(&mut self, request: Request, first: u64, second: u64) -> io::Result<u32> {
        match self.try_to(request, first, second)? {
            FAILED => Err(io::Error::other(format!("the BPF request {request:?} failed"))),
            result => Ok(result),
        }
    }

    /// The next reply to the last request: its fixed part, and what follows that.
    pub fn next_reply<T: Copy>(&mut self) -> Option<(T, Vec<u8>)>
    where
        Plain<T>: aya::Pod,
    {
        let reply = self.replies.next()?;
        sys::split_plain(&reply).map(|(fixed, rest)| (fixed, rest.to_vec()))
    }

    pub fn describe(&mut self, fd: BorrowedFd) -> io::Result<Description> {
        self.ask(Request::Describe, argument(fd), 0)?;
        self.next_reply().map(|(description, _)| description).ok_or_else(|| missing("reply"))
    }

    pub fn add_to_filter(&mut self, address: u64) -> io::Result<()> {
        let bit = filter_bit(address);
        if !self.filter.contains_key(&bit) {
            self.ask(Request::Filter, bit.into(), 1)?;
        }
        *self.filter.entry(bit).or_default() += 1;
        Ok(())
    }

    pub fn remove_from_filter(&mut self, address: u64) -> io::Result<()> {
        let bit = filter_bit(address);
        match self.filter.get_mut(&bit) {
            Some(users @ 2..) => *users -= 1,
            _ => {
                self.filter.remove(&bit);
                self.ask(Request::Filter, bit.into(), 0)?;
            }
        }
        Ok(())
    }

    /// A file whose reading runs the pass.
    pub fn open_pass(&mut self, name: &str) -> io::Result<File> {
        let program = self.ebpf.program_mut(name).ok_or_else(|| missing(name))?;
        let pass: &mut Iter = program.try_into().map_err(io::Error::other)?;
        let link = pass.attach().and_then(|id| pass.take_link(id)).map_err(io::Error::other)?;
        link.into_file().map_err(io::Error::other)
    }

    /// The gate's program runs until the link is dropped.
    pub fn attach_gate(&mut self) -> io::Result<LsmLink> {
        let program = self.ebpf.program_mut("gate").ok_or_else(|| missing("gate"))?;
        let gate: &mut Lsm = program.try_into().map_err(io::Error::other)?;
        gate.attach().and_then(|id| gate.take_link(id)).map_err(io::Error::other)
    }

    /// While a hook is preempted, the kernel skips it for other tasks on that processor, and counts
    /// that. Only a pass can make up for what was skipped.
    pub fn check_for_misses(&mut self) -> io::Result<()> {
        let opens = self.misses("opened")? + self.misses("received")?;
        let closes = self.misses("closed")?;
        if (opens, closes) != (self.missed_opens, self.missed_closes) {
            self.ask(Request::Distrust, (closes != self.missed_closes).into(), 0)?;
            (self.missed_opens, self.missed_closes) = (opens, closes);
        }
        Ok(())
    }

    fn misses(&self, name: &str) -> io::Result<u64> {
        sys::recursion_misses(self.program(name)?.fd().map_err(io::Error::other)?.as_fd())
    }

    pub fn rings(&self) -> [BorrowedFd<'_>; 2] {
        [self.closes.as_fd(), self.log.as_fd()]
    }

    /// Passes on the log, and says whether a close was reported.
    pub fn drain(&mut self) -> bool {
        self.log.flush();
        std::iter::from_fn(|| self.closes.next().map(drop)).count() > 0
    }

    pub fn counts(&self) -> io::Result<Counts> {
        Ok(self.counts.get(&0, 0).map_err(io::Error::other)?.0)
    }

    pub fn restart_counters(&mut self) -> io::Result<()> {
        self.baseline = self.counts()?;
        Ok(())
    }

    pub fn counters(&self) -> io::Result<[(&'static str, u64); 8]> {
        let (now, start) = (self.counts()?, self.baseline);
        Ok([
            ("holders", now.held),
            ("holders_seen", now.entered - start.entered),
            ("holders_dropped", now.dropped - start.dropped),
            ("files_too_deep", now.too_deep - start.too_deep),
            ("hooks_missed", self.missed_opens + self.missed_closes),
            ("moves", now.moves - start.moves),
            ("passes", now.passes - start.passes),
            ("redirects", now.redirects - start.redirects),
        ])
    }
}

/// A descriptor as a request's argument.
pub fn argument(fd: BorrowedFd) -> u64 {
    fd.as_raw_fd() as u64
}

fn take_map<M: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> io::Result<M> {
    ebpf.take_map(name).ok_or_else(|| missing(name))?.try_into().map_err(io::Error::other)
}

fn missing(name: &str) -> io::Error {
    io::Error::other(format!("the BPF object gave no {name}"))
}
