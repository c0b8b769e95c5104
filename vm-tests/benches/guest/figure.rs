//! One line of the table.

use std::fmt;
use std::time::Instant;

pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

pub struct Figure {
    work: String,
    /// One for each round, in order of size.
    values: Vec<f64>,
    target: Target,
}

impl Figure {
    pub fn new(
        work: impl Into<String>,
        values: impl IntoIterator<Item = f64>,
        target: Target,
    ) -> Self {
        Figure { work: work.into(), values: sorted(values), target }
    }

    pub fn is_met(&self) -> bool {
        let median = self.values[self.values.len() / 2];
        match self.target {
            Target::AtMost(most) => median <= most,
            Target::AtLeast(least) => median >= least,
            Target::None => true,
        }
    }
}

/// The spread is the first and third quartile; with up to four rounds, the extremes.
impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let last = self.values.len() - 1;
        let [low, median, high] =
            [last / 4, self.values.len() / 2, last - last / 4].map(|rank| self.values[rank]);
        let digits = if median < 100.0 { 2 } else { 0 };
        write!(out, "| {} | {median:.digits$} | {low:.digits$} to {high:.digits$} ", self.work)?;
        let verdict = if self.is_met() { "met" } else { "MISSED" };
        match self.target {
            Target::AtMost(most) => write!(out, "| at most {most} | {verdict} |"),
            Target::AtLeast(least) => write!(out, "| at least {least} | {verdict} |"),
            Target::None => write!(out, "| | |"),
        }
    }
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[values.len() / 2]
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}
