//! The one seam through which tests and crash harnesses inject faults: `FORKFS_FAULT`.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::error::{Error, Problem, Result};
use crate::sys::{Errno, process};

macro_rules! steps {
    ($($step:ident $name:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Step { $($step),* }

        const STEPS: &[(Step, &str)] = &[$((Step::$step, $name)),*];
    };
}

steps! {
    ForkCopy "fork.copy"
    ForkPublish "fork.publish"
    ForkFlush "fork.flush"
    ForkRecord "fork.record"
    ForkMount "fork.mount"
    ForkFill "fork.fill"
    ResetExchange "reset.exchange"
    ResetRecord "reset.record"
    DiscardRecord "discard.record"
    Stage "commit.stage"
    FlushContent "commit.flush-content"
    Intent "commit.intent"
    Claim "commit.claim"
    Exchange "commit.exchange"
    Rename "commit.rename"
    Rewrite "commit.rewrite"
    Exchanged "commit.exchanged"
    Directory "commit.directory"
    FlushDirs "commit.flush-dirs"
    Finish "commit.finish"
    Git "commit.git"
    Retire "commit.retire"
    RollbackPath "rollback.path"
    RollbackFlush "rollback.flush"
    RollbackFinish "rollback.finish"
    RecoverBegin "recover.begin"
    CollectRemove "collect.remove"
}

/// The steps at which `FORKFS_FAULT=STEP[:N]=kill|stop|EIO|ENOSPC` can strike.
pub fn crash_points() -> impl Iterator<Item = &'static str> {
    STEPS.iter().map(|(_, name)| *name)
}

#[derive(Debug)]
enum Effect {
    Kill,
    Stop,
    Fail(Errno),
    /// Stands in for a bug, which the bindings must contain. Only a debug build takes it.
    Panic,
}

#[derive(Debug)]
enum Fault {
    At {
        step: Step,
        pass: u64,
        effect: Effect,
        passes: AtomicU64,
    },
    /// Names each step on standard error, and stops there. One run then shows a harness them all.
    SingleStep,
}

static FAULTS: LazyLock<Result<Vec<Fault>, String>> = LazyLock::new(|| {
    let text = std::env::var_os("FORKFS_FAULT").unwrap_or_default();
    let text = text.to_string_lossy();
    let specs = text.split(',').filter(|spec| !spec.is_empty());
    specs.map(|spec| parse(spec).ok_or_else(|| spec.to_owned())).collect()
});

fn parse(spec: &str) -> Option<Fault> {
    if spec == "step" {
        return Some(Fault::SingleStep);
    }
    let (place, effect) = spec.split_once('=')?;
    let (name, pass) = place.split_once(':').unwrap_or((place, "1"));
    Some(Fault::At {
        step: STEPS.iter().find(|(_, known)| *known == name)?.0,
        pass: pass.parse().ok().filter(|&pass| pass > 0)?,
        effect: match effect {
            "kill" => Effect::Kill,
            "stop" => Effect::Stop,
            "panic" if cfg!(debug_assertions) => Effect::Panic,
            "EIO" => Effect::Fail(Errno::IO),
            "ENOSPC" => Effect::Fail(Errno::NOSPC),
            _ => return None,
        },
        passes: AtomicU64::new(0),
    })
}

/// A misspelt fault would never strike, and its test would pass for the wrong reason.
pub fn validate() -> Result<()> {
    FAULTS.as_ref().map(drop).map_err(|spec| {
        let hint = "write STEP[:N]=kill|stop|EIO|ENOSPC, with a step from `forkfs crash-points`";
        Error::Usage(Problem::new(format!("FORKFS_FAULT holds `{spec}`")).with_hint(hint))
    })
}

impl Step {
    /// Counts a pass of this step, and strikes if it is the one that was asked for.
    pub fn pass(self) -> io::Result<()> {
        let mut outcome = Ok(());
        for fault in FAULTS.iter().flatten() {
            let Fault::At { step, pass, effect, passes } = fault else {
                self.announce()?;
                process::stop_self()?;
                continue;
            };
            if *step == self && passes.fetch_add(1, Ordering::Relaxed) + 1 == *pass {
                match *effect {
                    Effect::Kill => process::kill_self()?,
                    Effect::Stop => process::stop_self()?,
                    Effect::Panic => panic!("FORKFS_FAULT asked for a panic"),
                    Effect::Fail(code) => outcome = Err(code.into()),
                }
            }
        }
        outcome
    }

    fn announce(self) -> io::Result<()> {
        io::stderr().write_all(format!("stopped at {}\n", STEPS[self as usize].1).as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_well_formed_faults_parse() {
        let fault = parse("commit.exchange:3=EIO");
        assert!(matches!(fault, Some(Fault::At { step: Step::Exchange, pass: 3, .. })));
        assert!(matches!(parse("fork.copy=kill"), Some(Fault::At { pass: 1, .. })));
        assert!(matches!(parse("step"), Some(Fault::SingleStep)));
        for bad in ["fork.copy", "nope=kill", "fork.copy:0=kill", "fork.copy:x=kill", "fork.copy="]
        {
            assert!(parse(bad).is_none(), "{bad}");
        }
    }
}
