//! Following the engine: a progress bar for a person, and keeping Ctrl-C out of the instants in
//! which it would leave a commit half applied until the next command.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use forkfs::{Busy, BusyReason, Holder, Observer, Options, Phase};
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use crate::render::messages;
use crate::render::screen::Screen;

/// Work that is over sooner shows no bar.
const DELAY: Duration = Duration::from_millis(150);

#[derive(Clone)]
pub struct Progress(Arc<Mutex<State>>);

struct State {
    visible: bool,
    start: Instant,
    bar: Option<ProgressBar>,
    announced: Vec<Busy>,
    /// The signal mask to go back to, while signals are held.
    mask: Option<SigSet>,
}

impl Progress {
    pub fn new(quiet: bool) -> Self {
        let visible = !quiet && std::io::stderr().is_terminal();
        Self(Arc::new(Mutex::new(State {
            visible,
            start: Instant::now(),
            bar: None,
            announced: Vec::new(),
            mask: None,
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn clear(&self) {
        self.state().bar.take().inspect(|bar| bar.finish_and_clear());
    }

    /// For work that follows a command of the user's, however long that took.
    pub fn restart(&self) {
        self.state().start = Instant::now();
    }

    /// A signal that came meanwhile takes effect now.
    pub fn release_signals(&self) {
        // Setting a mask fails only for an invalid argument.
        self.state().mask.take().map(|mask| mask.thread_set_mask());
    }

    fn hold_signals(&self) {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        let mut state = self.state();
        state.mask = state.mask.or_else(|| signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).ok());
    }
}

impl Observer for Progress {
    fn progress(&self, phase: Phase, done: usize, total: usize) {
        let label = match phase {
            Phase::Fork => "forking",
            Phase::Compare => "comparing",
            Phase::Stage => "staging",
            Phase::Flush => "flushing",
            Phase::Apply => "committing",
            Phase::RollBack => "rolling back",
            _ => "tidying",
        };
        match phase {
            Phase::Apply | Phase::RollBack => self.hold_signals(),
            Phase::Compare | Phase::Fork => self.release_signals(),
            _ => {}
        }
        let mut state = self.state();
        if state.visible && total > 0 && state.start.elapsed() > DELAY {
            let bar = state.bar.get_or_insert_with(new_bar);
            bar.set_message(label);
            bar.set_length(total as u64);
            bar.set_position(done as u64);
        }
    }

    fn waiting(&self, busy: &[Busy]) {
        self.release_signals();
        self.clear();
        let mut state = self.state();
        if state.visible && state.announced != busy {
            state.announced = busy.to_vec();
            // If the terminal is gone, the final report will meet the same error.
            messages::waiting(&mut Screen::stderr(), busy, &holders_of(busy)).ok();
        }
    }
}

fn new_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{spinner} {msg:12} [{bar:30}] {human_pos}/{human_len}");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> "));
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// Names that the service did not give take a scan, which is worth it only for a person. They only add
/// to a refusal, which stands without them.
pub fn holders_of(busy: &[Busy]) -> Vec<Holder> {
    let may_scan = std::io::stderr().is_terminal();
    // The service sees only the mount that holds a file on another's behalf.
    let is_unnamed = |it: &&Busy| {
        let is_mount = |holder: &Holder| holder.command == forkfs::mount::PROGRAM;
        may_scan && it.reason == BusyReason::Held && it.holders.iter().all(is_mount)
    };
    let (unnamed, named): (Vec<_>, Vec<_>) = busy.iter().partition(is_unnamed);
    let mut holders: Vec<_> = named.iter().flat_map(|it| it.holders.clone()).collect();
    let paths: Vec<_> = unnamed.iter().map(|it| &it.path).filter(|path| path.exists()).collect();
    if !paths.is_empty() {
        holders.extend(Options::new().service(false).holders(&paths).unwrap_or_default());
    }
    holders
}
