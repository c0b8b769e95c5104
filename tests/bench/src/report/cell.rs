//! The text of one cell.

use crate::Result;
use crate::figure::{Figure, Unit};

pub fn verdict(figure: &Figure) -> String {
    format!("{} {}", value(figure), if figure.met() { "met" } else { "**missed**" })
}

pub fn value(figure: &Figure) -> String {
    let (median, (low, high)) = (figure.median(), figure.spread());
    let digits = match (&figure.unit, median) {
        (_, ..0.002) => 4,
        (_, ..0.2) => 3,
        (Unit::Megabytes, _) => 1,
        _ => 2,
    };
    let spread = format!("({low:.digits$}–{high:.digits$})");
    match figure.unit {
        Unit::Ratio { .. } => format!("{median:.digits$} {spread}"),
        Unit::Megabytes => format!("{median:.digits$} MB {spread}"),
        Unit::Count => median.to_string(),
    }
}

pub fn times(ours: f64, theirs: f64) -> String {
    format!("{} / {}", time(ours), time(theirs))
}

/// The seconds of forkfs and of the baseline, from what [`times`] wrote.
pub fn parse_times(cell: &str) -> Result<(f64, f64)> {
    let (ours, theirs) = cell.split_once(" / ").ok_or_else(|| format!("no two times in {cell}"))?;
    Ok((parse_time(ours)?, parse_time(theirs)?))
}

fn time(seconds: f64) -> String {
    match seconds {
        ..0.001 => format!("{:.0} µs", seconds * 1e6),
        ..0.1 => format!("{:.2} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}

fn parse_time(text: &str) -> Result<f64> {
    let (number, unit) = match text.split_once(' ') {
        Some((number, "µs")) => (number, 1e-6),
        Some((number, "ms")) => (number, 1e-3),
        Some((number, "s")) => (number, 1.0),
        _ => return Err(format!("{text} is no time").into()),
    };
    Ok(number.parse::<f64>()? * unit)
}
