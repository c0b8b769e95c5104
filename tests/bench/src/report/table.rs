//! A Markdown table with a line for each figure, and a column for each filesystem.

use clap::ValueEnum;

use crate::Result;
use crate::volume::Filesystem;

/// Stands where a figure does not apply, or was not measured.
const NONE: &str = "–";

#[derive(Default)]
pub struct Table {
    pub lines: Vec<Line>,
}

#[derive(Clone)]
pub struct Line {
    /// The first two, the work and its baseline, tell it from every other line.
    pub labels: Vec<String>,
    pub cells: Vec<(Filesystem, String)>,
}

impl Table {
    /// Reads the table in `text`, which has `labels` columns and then all the filesystems.
    pub fn parse(text: &str, labels: usize) -> Result<Self> {
        let (mut table, filesystems) = (Self::default(), Filesystem::value_variants());
        for line in text.lines().filter(|line| line.starts_with('|')).skip(2) {
            let fields = line.trim_end().trim_matches('|').split('|');
            let mut fields: Vec<_> = fields.map(|field| field.trim().to_owned()).collect();
            if fields.len() != labels + filesystems.len() {
                return Err(format!("this line has the wrong number of cells: {line}").into());
            }
            let cells = filesystems.iter().copied().zip(fields.split_off(labels));
            let cells = cells.filter(|(_, cell)| cell != NONE).collect();
            table.lines.push(Line { labels: fields, cells });
        }
        Ok(table)
    }

    pub fn set(&mut self, labels: Vec<String>, filesystem: Filesystem, cell: String) {
        match self.lines.iter_mut().find(|line| line.labels[..2] == labels[..2]) {
            Some(line) => {
                line.labels = labels;
                line.cells.retain(|(other, _)| *other != filesystem);
                line.cells.push((filesystem, cell));
            }
            None => self.lines.push(Line { labels, cells: vec![(filesystem, cell)] }),
        }
    }

    pub fn update(&mut self, newer: Self) {
        for Line { labels, cells } in newer.lines {
            for (filesystem, cell) in cells {
                self.set(labels.clone(), filesystem, cell);
            }
        }
    }

    pub fn markdown(&self, headings: &[&str], filesystems: &[Filesystem]) -> String {
        let names: Vec<_> = filesystems.iter().map(Filesystem::to_string).collect();
        let mut text = row(headings.iter().copied().chain(names.iter().map(String::as_str)));
        text += &format!("|{}\n", "---|".repeat(headings.len() + names.len()));
        for line in &self.lines {
            let cells = filesystems.iter().map(|&filesystem| line.cell(filesystem));
            text += &row(line.labels.iter().map(String::as_str).chain(cells));
        }
        text
    }
}

impl Line {
    fn cell(&self, filesystem: Filesystem) -> &str {
        self.cells.iter().find(|(other, _)| *other == filesystem).map_or(NONE, |(_, cell)| cell)
    }
}

fn row<'a>(fields: impl Iterator<Item = &'a str>) -> String {
    let field = |text: &str| if text.is_empty() { " |".to_owned() } else { format!(" {text} |") };
    format!("|{}\n", fields.map(field).collect::<String>())
}
