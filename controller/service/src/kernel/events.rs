//! What the kernel side has to tell, behind one descriptor that can be polled.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_gettime, timerfd_settime,
};

use super::Inode;

/// How soon to look again at a holder whose close no hook will report.
const RECHECK: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub struct Events {
    /// A holder may have gone since `holders` was last asked. It is raised once for each asking.
    pub closed: bool,
    /// Watches that have ended because their files were deleted or unmounted.
    pub ended: Vec<Inode>,
}

pub struct Readiness {
    epoll: OwnedFd,
    recheck: Timer,
}

impl Readiness {
    pub fn new(sources: &[BorrowedFd]) -> io::Result<Self> {
        let (epoll, recheck) = (epoll::create(CreateFlags::CLOEXEC)?, Timer::new()?);
        for source in sources.iter().chain([&recheck.as_fd()]) {
            epoll::add(&epoll, source, EventData::new_u64(0), EventFlags::IN)?;
        }
        Ok(Readiness { epoll, recheck })
    }

    pub fn report_close_soon(&self) -> io::Result<()> {
        self.recheck.start_unless_running(RECHECK)
    }

    pub fn take_close(&self) -> io::Result<bool> {
        self.recheck.take()
    }
}

impl AsFd for Readiness {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

/// Becomes readable once, when its time is up.
pub struct Timer(OwnedFd);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Timer(timerfd_create(TimerfdClockId::Monotonic, flags)?))
    }

    pub fn start_unless_running(&self, delay: Duration) -> io::Result<()> {
        let never = Timespec::default();
        if timerfd_gettime(&self.0)?.it_value == never {
            let it_value = delay.try_into().map_err(io::Error::other)?;
            let setting = Itimerspec { it_interval: never, it_value };
            timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &setting)?;
        }
        Ok(())
    }

    /// Whether the time has run out since this was last asked.
    pub fn take(&self) -> io::Result<bool> {
        match rustix::io::read(&self.0, &mut [0; 8]) {
            Ok(_) => Ok(true),
            Err(Errno::AGAIN) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Hands the programs' log to `tracing`.
pub struct ToTracing;

impl log::Log for ToTracing {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        match record.level() {
            log::Level::Error | log::Level::Warn => tracing::warn!("{}", record.args()),
            _ => tracing::debug!("{}", record.args()),
        }
    }

    fn flush(&self) {}
}
