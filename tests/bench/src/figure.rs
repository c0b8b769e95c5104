//! One measured line of the table, and its verdict.

use std::time::Duration;

pub struct Figure {
    pub work: String,
    /// The most that the median may be.
    pub limit: f64,
    pub unit: Unit,
    /// One value a round.
    pub values: Vec<f64>,
    /// How the figure was taken, where the table cannot say it.
    pub note: Option<String>,
}

pub enum Unit {
    /// forkfs's time over the baseline's, with the median seconds of each.
    Ratio {
        baseline: String,
        ours: f64,
        theirs: f64,
    },
    Megabytes,
    Count,
}

impl Figure {
    /// Divides round by round: the two times of a round met the same noise.
    pub fn ratio(
        (work, ours): (&str, &[Duration]),
        (baseline, theirs): (&str, &[Duration]),
        limit: f64,
    ) -> Self {
        let values = ours.iter().zip(theirs).map(|(a, b)| a.div_duration_f64(*b)).collect();
        let unit = Unit::Ratio {
            baseline: baseline.to_owned(),
            ours: median(ours.iter().map(Duration::as_secs_f64)),
            theirs: median(theirs.iter().map(Duration::as_secs_f64)),
        };
        Self::new(work, unit, values, limit)
    }

    pub fn new(work: &str, unit: Unit, values: Vec<f64>, limit: f64) -> Self {
        Self { work: work.to_owned(), limit, unit, values, note: None }
    }

    pub fn noting(self, note: impl Into<String>) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    pub fn median(&self) -> f64 {
        median(self.values.iter().copied())
    }

    /// The first and third quartile; with up to four rounds, the lowest and highest value.
    pub fn spread(&self) -> (f64, f64) {
        let values = sorted(self.values.iter().copied());
        let last = values.len() - 1;
        (values[last / 4], values[last - last / 4])
    }

    pub fn met(&self) -> bool {
        self.median() <= self.limit
    }
}

/// `10000` as `10,000`.
pub fn grouped(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

pub fn median_time(times: &[Duration]) -> Duration {
    Duration::from_secs_f64(median(times.iter().map(Duration::as_secs_f64)))
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}
