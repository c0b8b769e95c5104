//! Running the variants of one command side by side.

use std::ffi::OsString;
use std::io;
use std::process::{Child, Stdio};

use nix::sys::signal::Signal;

use super::signals::{self, Inbox, STOP};
use super::view::View;
use super::{lost_track, pid_of, shell_status, supervisor};
use crate::failure::Failure;
use crate::report::Exit;

pub struct Race<'a> {
    pub command: &'a [OsString],
    pub namespace: bool,
    /// Each is told its number.
    pub numbered: bool,
    /// The first to succeed stops the others.
    pub first_wins: bool,
    /// The command's standard output goes to standard error.
    pub spares_stdout: bool,
}

pub struct Finish {
    /// Success if any succeeded, else the first variant's failure.
    pub exit: Exit,
    /// `None` for a variant that was stopped.
    pub statuses: Vec<Option<u8>>,
    pub winner: Option<usize>,
}

/// The supervisors that have not ended, with their variants' indexes.
#[derive(Default)]
struct Field(Vec<(usize, Child)>);

impl Race<'_> {
    /// When it returns, with an error too, every process that it started has ended.
    pub fn run(&self, views: &[View]) -> Result<Finish, Failure> {
        let mut inbox = Inbox::open().map_err(lost_track)?;
        let mut field = Field::default();
        let finish = self
            .start(views, &mut field)
            .and_then(|()| self.follow(&mut field, &mut inbox).map_err(lost_track));
        let stopped = field.stop().map_err(lost_track);
        finish.and_then(|finish| stopped.map(|()| finish))
    }

    fn start(&self, views: &[View], field: &mut Field) -> Result<(), Failure> {
        for (index, view) in views.iter().enumerate() {
            let mut supervisor = supervisor::command(view, self.namespace);
            supervisor.args(self.command).env("FORKFS_RUN", &view.name);
            if self.numbered {
                supervisor.env("FORKFS_VARIANT", (index + 1).to_string());
            }
            if views.len() > 1 {
                // Each would get whatever part of the input it happened to read first.
                supervisor.stdin(Stdio::null());
            }
            if self.spares_stdout {
                supervisor.stdout(io::stderr());
            }
            field.0.push((index, supervisor.spawn().map_err(supervisor::not_started)?));
        }
        Ok(())
    }

    fn follow(&self, field: &mut Field, inbox: &mut Inbox) -> io::Result<Finish> {
        let (mut statuses, mut winner) = (vec![None; field.0.len()], None);
        while !(field.0.is_empty() || self.first_wins && winner.is_some()) {
            if let Some(signal) = inbox.next()?.for_child() {
                field.signal(signal)?;
            }
            while let Some((index, status)) = field.take_ended()? {
                statuses[index] = Some(status);
                winner = winner.or((status == 0).then_some(index));
            }
        }
        let status = statuses.get(winner.unwrap_or(0)).copied().flatten().unwrap_or(1);
        Ok(Finish { exit: inbox.exit(status), statuses, winner })
    }
}

impl Field {
    fn signal(&self, signal: Signal) -> io::Result<()> {
        self.0
            .iter()
            .try_for_each(|(_, supervisor)| signals::send(pid_of(supervisor), signal).map(drop))
    }

    fn take_ended(&mut self) -> io::Result<Option<(usize, u8)>> {
        for place in 0..self.0.len() {
            if let Some(status) = self.0[place].1.try_wait()? {
                return Ok(Some((self.0.remove(place).0, shell_status(status))));
            }
        }
        Ok(None)
    }

    fn stop(mut self) -> io::Result<()> {
        self.signal(STOP)?;
        self.signal(Signal::SIGCONT)?;
        self.0.iter_mut().try_for_each(|(_, supervisor)| supervisor.wait().map(drop))
    }
}
