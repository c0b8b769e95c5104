//! The states in which a power cut could have left a recorded disk.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::recording::{self, DISK_BYTES, Event, Recording, Write};
use super::trial::{Fact, Mark};

/// Written `EVENTS` or `EVENTS+SEED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct State {
    /// This many events have happened.
    events: usize,
    /// The next is a flush, and this seed picks the blocks of it that have reached the disk.
    subset: Option<u32>,
}

/// How many states of a recording are judged. Those at marks always are.
#[derive(Clone, Copy)]
pub struct Depth {
    /// Subsets for each flush.
    pub subsets: usize,
    /// The size of the sample of all other states.
    pub sample: usize,
}

pub fn choose(recording: &Recording, depth: Depth, random: &mut Rng) -> Vec<State> {
    let events = &recording.events;
    let start = events.iter().rposition(|event| matches!(event, Event::Mark(Mark::Start)));
    let (mut marked, mut others) = (Vec::new(), Vec::new());
    for (index, event) in events.iter().enumerate().skip(start.unwrap_or(0)) {
        let after = State { events: index + 1, subset: None };
        match event {
            Event::Mark(_) => marked.push(after),
            Event::Forced(_) => others.push(after),
            Event::Flushed(blocks) if blocks.is_empty() => {}
            Event::Flushed(blocks) => {
                others.push(after);
                let subsets = if blocks.len() > 1 { depth.subsets } else { 0 };
                let subset = |_| State { events: index, subset: Some(random.u32(..)) };
                others.extend((0..subsets).map(subset));
            }
        }
    }
    random.shuffle(&mut others);
    marked.extend(others.into_iter().take(depth.sample));
    marked.sort();
    marked
}

impl State {
    fn marks(self, recording: &Recording) -> impl Iterator<Item = &Mark> {
        recording.events.iter().take(self.events).filter_map(|event| match event {
            Event::Mark(mark) => Some(mark),
            _ => None,
        })
    }

    pub fn facts(self, recording: &Recording) -> Vec<Fact> {
        let fact =
            |mark: &Mark| if let Mark::Fact(fact) = mark { Some(fact.clone()) } else { None };
        self.marks(recording).filter_map(fact).collect()
    }

    /// The last step or word before it.
    pub fn place(self, recording: &Recording) -> &str {
        let names = self.marks(recording).filter_map(|mark| match mark {
            Mark::Step(name) | Mark::Fact(Fact::Said(name)) => Some(name.as_str()),
            Mark::Fact(Fact::Succeeded) => Some("success"),
            _ => None,
        });
        names.last().unwrap_or("the start")
    }

    /// Whether it is sure to be no different from the state one event earlier, to any judge.
    pub fn repeats(self, earlier: Self, recording: &Recording) -> bool {
        let at_step = matches!(recording.events[self.events - 1], Event::Mark(Mark::Step(_)));
        at_step && self.subset.is_none() && earlier == Self { events: self.events - 1, ..self }
    }

    /// Keeps the image's inode, which a running guest may have as its disk.
    pub fn write(self, recording: &Recording, image: &Path) -> Result<()> {
        let file = File::create(image)?;
        file.set_len(DISK_BYTES)?;
        for Write { offset, bytes } in self.writes(recording)? {
            file.write_all_at(bytes, *offset)?;
        }
        Ok(())
    }

    fn writes(self, recording: &Recording) -> Result<Vec<&Write>> {
        let mut writes: Vec<_> = recording.initial.iter().collect();
        for event in recording.events.get(..self.events).context("there is no such state")? {
            match event {
                Event::Forced(write) => writes.push(write),
                Event::Flushed(blocks) => writes.extend(blocks),
                Event::Mark(_) => {}
            }
        }
        match (self.subset, recording.events.get(self.events)) {
            (Some(seed), Some(Event::Flushed(blocks))) => writes.extend(subset(blocks, seed)),
            (subset, _) => ensure!(subset.is_none(), "there is no such state"),
        }
        Ok(writes)
    }
}

/// The share that is kept varies too, so that "nearly all" and "nearly none" come up.
fn subset(blocks: &[Write], seed: u32) -> impl Iterator<Item = &Write> {
    let mut random = Rng::with_seed(seed.into());
    let share = random.f32();
    blocks.iter().filter(move |_| random.f32() < share)
}

/// Tells images apart by their content alone.
pub fn digest(image: &Path) -> Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    recording::for_each_block(image, |offset, bytes| {
        hasher.update(&offset.to_le_bytes()).update(blake3::hash(bytes).as_bytes());
    })?;
    Ok(hasher.finalize())
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}", self.events)?;
        self.subset.map_or(Ok(()), |seed| write!(formatter, "+{seed}"))
    }
}

impl FromStr for State {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('+') {
            Some((events, seed)) => Self { events: events.parse()?, subset: Some(seed.parse()?) },
            None => Self { events: text.parse()?, subset: None },
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn states_keep_what_was_flushed_and_any_of_what_was_not() {
        let block = |offset| Write { offset, bytes: vec![1] };
        let events = vec![
            Event::Flushed(vec![block(1), block(2)]),
            Event::Mark(Mark::Start),
            Event::Flushed(vec![block(3), block(4)]),
            Event::Forced(block(5)),
            Event::Mark(Mark::Fact(Fact::Succeeded)),
        ];
        let recording = Recording { initial: vec![block(0)], events };
        let depth = Depth { subsets: 64, sample: usize::MAX };
        let describe = |state: State| {
            assert_eq!(state.to_string().parse(), Ok(state));
            let writes = state.writes(&recording).unwrap();
            let offsets: String = writes.iter().map(|write| write.offset.to_string()).collect();
            offsets + &"!".repeat(state.facts(&recording).len())
        };
        let states = choose(&recording, depth, &mut Rng::with_seed(1));
        let found: BTreeSet<_> = states.into_iter().map(describe).collect();
        let expected = ["012", "0123", "0124", "01234", "012345", "012345!"];
        assert_eq!(found, expected.map(String::from).into());
    }
}
