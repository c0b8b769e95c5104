//! The part of the manual's page that lies between one scale's markers.

use std::fs;
use std::path::Path;

use clap::ValueEnum;

use super::Report;
use crate::Result;
use crate::volume::Filesystem;

pub struct Section {
    before: String,
    pub report: Report,
    after: String,
}

impl Section {
    pub fn read(page: &Path, scale: u16) -> Result<Self> {
        let [begin, end] =
            ["begin", "end"].map(|edge| format!("<!-- bench scale {scale} {edge} -->"));
        let text =
            fs::read_to_string(page).map_err(|error| format!("{}: {error}", page.display()))?;
        let missing = || format!("{} needs the lines {begin} and {end}", page.display());
        let (before, rest) = text.split_once(&begin).ok_or_else(missing)?;
        let (tables, after) = rest.split_once(&end).ok_or_else(missing)?;
        let report =
            Report::parse(tables).map_err(|error| format!("{}: {error}", page.display()))?;
        Ok(Self { before: format!("{before}{begin}"), report, after: format!("{end}{after}") })
    }

    /// The text of the whole page.
    pub fn page(&self) -> String {
        let tables = self.report.for_manual(Filesystem::value_variants());
        format!("{}\n\n{tables}\n{}", self.before, self.after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manuals_page_is_written_back_as_it_was_read() {
        let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/internals/performance.md");
        let section = Section::read(Path::new(page), 1).unwrap();
        assert_eq!(section.page(), fs::read_to_string(page).unwrap());
    }
}
