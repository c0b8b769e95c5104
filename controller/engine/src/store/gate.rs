//! The gate. An `open` that has resolved a name ends on that inode, even if it has been displaced by
//! then. With the gate on the file, the kernel makes that `open` resolve the name once more.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use forkfs_proto::Gated;

use super::watch::BATCH;
use super::workers::Worker;
use crate::key::Key;
use crate::sys::stat::Stat;

/// The service forgets a redirected opener after a second.
const LONGEST_REDIRECTION: Duration = Duration::from_millis(1200);

/// What the service said of a file that is about to be moved to its staging file.
pub struct Gate {
    file: Stat,
    answer: Gated,
}

impl Gate {
    pub fn is_on(&self, file: &Stat) -> bool {
        self.answer.gated && self.file.same_inode(file)
    }

    /// Whether anyone had the file open. This covers files that can't be leased.
    pub fn saw_holder(&self) -> bool {
        self.answer.opens > 0
    }

    /// Whether an `open` is on its second way into the file's directory. It has no third.
    pub fn awaits_opener(&self) -> bool {
        self.answer.redirected
    }
}

impl Worker<'_> {
    /// Gates each target against a move to its staging file, once the openers that earlier commits
    /// sent back have arrived. Call it with no lease held, since it waits for the service.
    pub fn gate_all(&self, moves: &[(&Key, &Key)]) -> Vec<Option<Gate>> {
        let start = Instant::now();
        let gate_batch = |batch| loop {
            let gates = self.gate(batch);
            if !gates.iter().flatten().any(Gate::awaits_opener)
                || start.elapsed() > LONGEST_REDIRECTION
            {
                return gates;
            }
            std::thread::sleep(Duration::from_millis(1));
        };
        moves.chunks(BATCH / 2).flat_map(gate_batch).collect()
    }

    /// One request, with no waiting.
    pub fn gate(&self, moves: &[(&Key, &Key)]) -> Vec<Option<Gate>> {
        let mut line = self.line();
        let open = |(target, staging_file): &(&Key, &Key)| {
            let file = line.is_up().then(|| self.handle(target))??;
            let stat = file.stat().ok().filter(Stat::is_file)?;
            let [from, to] = [target, staging_file].map(|key| self.dir(key.split().0).ok());
            Some((stat, file, from?, to?))
        };
        let opened: Vec<_> = moves.iter().map(open).collect();
        let triples = opened.iter().flatten();
        let triples: Vec<_> =
            triples.map(|it| [it.1.as_fd(), it.2.as_fd(), it.3.as_fd()]).collect();
        let mut answers = line.ask(|service| service.gate(&triples)).into_iter().flatten();
        let mut answer = |file| Some(Gate { file, answer: answers.next()?.ok()? });
        opened.iter().map(|it| answer(it.as_ref()?.0)).collect()
    }
}
