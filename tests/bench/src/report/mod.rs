//! Lays the figures out as Markdown and as a plot, and puts them into the manual.
//!
//! The manual's tables are the only record of earlier runs, so a [`Report`] can be read back.

mod cell;
mod plot;
mod section;
mod table;

use std::fs;

pub use plot::plot;
pub use section::Section;
use table::{Line, Table};

use crate::Result;
use crate::figure::{Figure, Unit};
use crate::volume::Filesystem;

const RATIOS: &str = "A ratio is forkfs's time over the baseline's: the median of the rounds, \
                        with the quartiles in brackets.";
const OTHERS: &str = "The other figures:";
const TIMES: &str = "The median times behind the ratios, as forkfs / baseline:";
const MACHINE: &str = "Measured on ";

/// The figures that the manual gives first, by how their work starts.
const MAIN: [&str; 6] = [
    "fork a tree of",
    "fork from a template",
    "later fork of a live base",
    "`commit` of 10 changes",
    "one durable commit",
    "the commit of 10,000 files",
];

/// The figures of one filesystem.
pub struct Column {
    pub filesystem: Filesystem,
    pub figures: Vec<Figure>,
}

#[derive(Default)]
pub struct Report {
    /// The figures with their targets. Only the benchmark's own output has these.
    verdicts: Table,
    values: Table,
    times: Table,
    notes: Vec<String>,
}

impl Report {
    pub fn of(columns: &[Column]) -> Self {
        let mut report = Self::default();
        for Column { filesystem, figures } in columns {
            figures.iter().for_each(|figure| report.add(*filesystem, figure));
        }
        report.note(format!("{MACHINE}{}.", machine()));
        report
    }

    /// Takes the cells that `newer` has, and keeps the others.
    pub fn update(&mut self, newer: Self) {
        self.verdicts.update(newer.verdicts);
        self.values.update(newer.values);
        self.times.update(newer.times);
        newer.notes.into_iter().for_each(|note| self.note(note));
        self.notes.sort_by_key(|note| note.starts_with(MACHINE));
    }

    /// The benchmark's own output, which says whether each figure met its target.
    pub fn markdown(&self, filesystems: &[Filesystem]) -> String {
        let verdicts = self.verdicts.markdown(&["work", "against", "at most"], filesystems);
        self.with_times_and_notes(&verdicts, filesystems)
    }

    /// The figures for the manual, without targets.
    fn for_manual(&self, filesystems: &[Filesystem]) -> String {
        let is_main = |line: &Line| MAIN.iter().any(|start| line.labels[0].starts_with(start));
        let (main, others) = self.values.lines.iter().cloned().partition(is_main);
        let [main, others] =
            [main, others].map(|lines| Table { lines }.markdown(&["work", "against"], filesystems));
        self.with_times_and_notes(&format!("{main}\n{OTHERS}\n\n{others}"), filesystems)
    }

    fn with_times_and_notes(&self, figures: &str, filesystems: &[Filesystem]) -> String {
        let times = self.times.markdown(&["work", "against"], filesystems);
        let notes: String = self.notes.iter().map(|note| format!("- {note}\n")).collect();
        format!("{RATIOS}\n\n{figures}\n{TIMES}\n\n{times}\n{notes}")
    }

    /// Reads what [`Self::for_manual`] wrote for all filesystems. A blank text is an empty report.
    fn parse(text: &str) -> Result<Self> {
        let (values, times) = text.split_once(TIMES).unwrap_or((text, ""));
        let (main, others) = values.split_once(OTHERS).unwrap_or((values, ""));
        let mut values = Table::parse(main, 2)?;
        values.update(Table::parse(others, 2)?);
        let notes = times.lines().filter_map(|line| line.strip_prefix("- "));
        Ok(Self {
            verdicts: Table::default(),
            values,
            times: Table::parse(times, 2)?,
            notes: notes.map(str::to_owned).collect(),
        })
    }

    fn add(&mut self, filesystem: Filesystem, figure: &Figure) {
        let Figure { work, limit, unit, note, .. } = figure;
        let (against, limit) = match unit {
            Unit::Ratio { baseline, ours, theirs } => {
                let labels = vec![work.clone(), baseline.clone()];
                self.times.set(labels, filesystem, cell::times(*ours, *theirs));
                (baseline.clone(), limit.to_string())
            }
            Unit::Megabytes => (String::new(), format!("{limit} MB")),
            Unit::Count => (String::new(), limit.to_string()),
        };
        self.values.set(vec![work.clone(), against.clone()], filesystem, cell::value(figure));
        self.verdicts.set(vec![work.clone(), against, limit], filesystem, cell::verdict(figure));
        if let Some(note) = note {
            self.note(note.clone());
        }
    }

    fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}

fn machine() -> String {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name\t: "));
    let uname = rustix::system::uname();
    let release = uname.release().to_string_lossy();
    let kernel = release.split('-').next().unwrap_or_default();
    format!("loop images, Linux {kernel}, {cores} cores of {}", model.unwrap_or("an unnamed CPU"))
}
