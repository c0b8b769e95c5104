//! The one seam through which tests and crash harnesses inject faults: `FORKFS_FAULT`.

use std::io;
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
}

#[derive(Debug)]
struct Fault {
    step: Step,
    pass: u64,
    effect: Effect,
    passes: AtomicU64,
}

static FAULTS: LazyLock<Result<Vec<Fault>, String>> = LazyLock::new(|| {
    let text = std::env::var_os("FORKFS_FAULT").unwrap_or_default();
    let text = text.to_string_lossy();
    let specs = text.split(',').filter(|spec| !spec.is_empty());
    specs.map(|spec| parse(spec).ok_or_else(|| spec.to_owned())).collect()
});

fn parse(spec: &str) -> Option<Fault> {
    let (place, effect) = spec.split_once('=')?;
    let (name, pass) = place.split_once(':').unwrap_or((place, "1"));
    Some(Fault {
        step: STEPS.iter().find(|(_, known)| *known == name)?.0,
        pass: pass.parse().ok().filter(|&pass| pass > 0)?,
        effect: match effect {
            "kill" => Effect::Kill,
            "stop" => Effect::Stop,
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
        for fault in FAULTS.iter().flatten().filter(|fault| fault.step == self) {
            if fault.passes.fetch_add(1, Ordering::Relaxed) + 1 == fault.pass {
                match fault.effect {
                    Effect::Kill => process::kill_self()?,
                    Effect::Stop => process::stop_self()?,
                    Effect::Fail(code) => outcome = Err(code.into()),
                }
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_well_formed_faults_parse() {
        let fault = parse("commit.exchange:3=EIO").unwrap();
        assert_eq!((fault.step, fault.pass), (Step::Exchange, 3));
        assert_eq!(parse("fork.copy=kill").unwrap().pass, 1);
        for bad in ["fork.copy", "nope=kill", "fork.copy:0=kill", "fork.copy:x=kill", "fork.copy="]
        {
            assert!(parse(bad).is_none(), "{bad}");
        }
    }
}
