//! Lays the figures out as Markdown, and puts them into the manual.

use std::fs;
use std::path::Path;

use crate::Result;
use crate::figure::{Figure, Unit};
use crate::volume::Filesystem;

/// The figures of one filesystem. All columns have the same lines.
pub struct Column {
    pub filesystem: Filesystem,
    pub figures: Vec<Figure>,
}

pub fn tables(columns: &[Column]) -> String {
    let verdicts = table(columns, &["work", "against", "at most"], verdict_labels, verdict);
    let times = table(columns, &["work", "against"], time_labels, times);
    let notes = columns[0].figures.iter().filter_map(|figure| figure.note.as_ref());
    let notes: String = notes.map(|note| format!("- {note}\n")).collect();
    format!(
        "A ratio is forkfs's time over the baseline's: the median of the rounds, with the \
         quartiles in brackets.\n\n{verdicts}\n\
         The median times behind the ratios, as forkfs / baseline:\n\n{times}\n\
         {notes}- Measured on {}.\n",
        machine()
    )
}

/// The text of `page`, with `tables` in place of what lies between this scale's markers.
pub fn with_tables(page: &Path, scale: u16, tables: &str) -> Result<String> {
    let [begin, end] = ["begin", "end"].map(|edge| format!("<!-- bench scale {scale} {edge} -->"));
    let text = fs::read_to_string(page).map_err(|error| format!("{}: {error}", page.display()))?;
    let missing = || format!("{} needs the lines {begin} and {end}", page.display());
    let (before, rest) = text.split_once(&begin).ok_or_else(missing)?;
    let (_, after) = rest.split_once(&end).ok_or_else(missing)?;
    Ok(format!("{before}{begin}\n\n{tables}\n{end}{after}"))
}

/// One line for each figure that has `labels`, and in it one `cell` for each filesystem.
fn table(
    columns: &[Column],
    headings: &[&str],
    labels: fn(&Figure) -> Option<String>,
    cell: fn(&Figure) -> String,
) -> String {
    let mut text = line(&headings.join(" | "), columns, |column| column.filesystem.to_string());
    text += &format!("|{}\n", "---|".repeat(headings.len() + columns.len()));
    for (index, figure) in columns[0].figures.iter().enumerate() {
        if let Some(labels) = labels(figure) {
            text += &line(&labels, columns, |column| cell(&column.figures[index]));
        }
    }
    text
}

fn line(labels: &str, columns: &[Column], cell: impl Fn(&Column) -> String) -> String {
    let cells: Vec<_> = columns.iter().map(cell).collect();
    format!("| {labels} | {} |\n", cells.join(" | "))
}

fn verdict_labels(figure: &Figure) -> Option<String> {
    let Figure { work, limit, .. } = figure;
    Some(match &figure.unit {
        Unit::Ratio { baseline, .. } => format!("{work} | {baseline} | {limit}"),
        Unit::Megabytes => format!("{work} | | {limit} MB"),
        Unit::Count => format!("{work} | | {limit}"),
    })
}

fn verdict(figure: &Figure) -> String {
    let (median, (low, high)) = (figure.median(), figure.spread());
    let digits = if median < 0.2 { 3 } else { 2 };
    let value = match figure.unit {
        Unit::Ratio { .. } => format!("{median:.digits$} ({low:.digits$}–{high:.digits$})"),
        Unit::Megabytes => format!("{median:.1} MB ({low:.1}–{high:.1})"),
        Unit::Count => median.to_string(),
    };
    format!("{value} {}", if figure.met() { "met" } else { "**missed**" })
}

fn time_labels(figure: &Figure) -> Option<String> {
    match &figure.unit {
        Unit::Ratio { baseline, .. } => Some(format!("{} | {baseline}", figure.work)),
        Unit::Megabytes | Unit::Count => None,
    }
}

fn times(figure: &Figure) -> String {
    match figure.unit {
        Unit::Ratio { ours, theirs, .. } => format!("{} / {}", time(ours), time(theirs)),
        Unit::Megabytes | Unit::Count => String::new(),
    }
}

fn time(seconds: f64) -> String {
    match seconds {
        ..0.001 => format!("{:.0} µs", seconds * 1e6),
        ..0.1 => format!("{:.2} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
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
