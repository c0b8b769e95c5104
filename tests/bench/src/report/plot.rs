//! The headline jobs as an SVG dot plot, drawn from the table of times so that the two agree.

use std::ops::RangeInclusive;

use clap::ValueEnum;

use super::{Report, cell};
use crate::Result;
use crate::volume::Filesystem;

/// How the work of each plotted line starts.
const HEADLINES: [&str; 6] = [
    "fork from a template",
    "later fork of a live base",
    "`run --method lazy",
    "`commit` of 10 changes from a lazy fork",
    "`find` with stat in a lazy fork",
    "`grep -r` in a lazy fork",
];

// There is no background, and these middle tones stand out from both white and near black.
const GREY: &str = "#737d88";
const BLUE: &str = "#2f81f7";

const WIDTH: f64 = 760.0;
const AXIS: RangeInclusive<f64> = 150.0..=620.0;
const LINE: f64 = 20.0;

struct Panel {
    title: String,
    /// forkfs, then its peers.
    sides: Vec<Side>,
}

struct Side {
    name: String,
    seconds: Vec<(Filesystem, f64)>,
}

/// Nothing, if the report has none of the headline jobs.
pub fn plot(report: &Report) -> Result<Option<String>> {
    let panels = HEADLINES.iter().filter_map(|start| panel(report, start).transpose());
    let panels = panels.collect::<Result<Vec<_>>>()?;
    if panels.is_empty() {
        return Ok(None);
    }
    let (fastest, slowest) = extremes(panels.iter().flat_map(|panel| &panel.sides));
    let decades = fastest.log10().floor() as i32..=slowest.log10().floor() as i32 + 1;
    let mut canvas = Canvas { body: String::new(), y: LINE, decades };
    canvas.legend();
    panels.iter().for_each(|panel| canvas.panel(panel));
    Ok(Some(canvas.finish()))
}

fn panel(report: &Report, start: &str) -> Result<Option<Panel>> {
    let mut panel = None;
    for line in report.times.lines.iter().filter(|line| line.labels[0].starts_with(start)) {
        let side = |name: &str| Side { name: name.to_owned(), seconds: Vec::new() };
        let (mut ours, mut theirs) = (side("forkfs"), side(&line.labels[1]));
        for (filesystem, times) in &line.cells {
            let (our_time, their_time) = cell::parse_times(times)?;
            ours.seconds.push((*filesystem, our_time));
            theirs.seconds.push((*filesystem, their_time));
        }
        let title = line.labels[0].clone();
        panel.get_or_insert(Panel { title, sides: vec![ours] }).sides.push(theirs);
    }
    Ok(panel)
}

struct Canvas {
    body: String,
    /// The middle of the line that is being drawn.
    y: f64,
    /// The powers of ten on the axis.
    decades: RangeInclusive<i32>,
}

impl Canvas {
    fn legend(&mut self) {
        self.text(
            10.0,
            GREY,
            "",
            "Median time of the whole command, on a log scale. Left is faster.",
        );
        for (index, &filesystem) in Filesystem::value_variants().iter().enumerate() {
            let x = WIDTH - 200.0 + 66.0 * index as f64;
            self.marker(x, filesystem, GREY);
            self.text(x + 10.0, GREY, "", &filesystem.to_string());
        }
        self.y += 1.5 * LINE;
    }

    fn panel(&mut self, panel: &Panel) {
        self.text(10.0, GREY, r#" font-weight="bold""#, &panel.title);
        let (top, height) = (self.y + LINE / 2.0, LINE * panel.sides.len() as f64);
        for decade in self.decades.clone() {
            let x = self.x(10f64.powi(decade));
            self.body +=
                &format!(r#"<path d="M{x:.1} {top}v{height}" stroke="{GREY}" opacity=".4"/>"#);
            self.body.push('\n');
        }
        for (index, side) in panel.sides.iter().enumerate() {
            self.y += LINE;
            self.side(side, if index == 0 { BLUE } else { GREY });
        }
        self.y += 1.4 * LINE;
    }

    fn side(&mut self, side: &Side, colour: &str) {
        self.text(22.0, colour, "", &side.name);
        for &(filesystem, seconds) in &side.seconds {
            self.marker(self.x(seconds), filesystem, colour);
        }
        let (fastest, slowest) = extremes([side]);
        let mut range = vec![rounded(fastest), rounded(slowest)];
        range.dedup();
        self.text(WIDTH - 10.0, colour, r#" text-anchor="end""#, &range.join(" – "));
    }

    fn finish(mut self) -> String {
        self.y -= LINE / 2.0;
        for seconds in self.decades.clone().map(|decade| 10f64.powi(decade)) {
            self.text(self.x(seconds), GREY, r#" text-anchor="middle""#, &rounded(seconds));
        }
        let (height, body) = (self.y + LINE, self.body);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
             <title>The times of forkfs and its peers</title>\n{body}</svg>\n"
        )
    }

    fn x(&self, seconds: f64) -> f64 {
        let (first, last) = (f64::from(*self.decades.start()), f64::from(*self.decades.end()));
        AXIS.start() + (AXIS.end() - AXIS.start()) * (seconds.log10() - first) / (last - first)
    }

    fn text(&mut self, x: f64, colour: &str, attributes: &str, markdown: &str) {
        let text = markdown.replace('`', "").replace('&', "&amp;").replace('<', "&lt;");
        let y = self.y + 4.5;
        self.body +=
            &format!("<text x=\"{x:.1}\" y=\"{y}\" fill=\"{colour}\"{attributes}>{text}</text>\n");
    }

    /// Outlines, so that one filesystem does not hide another with the same time.
    fn marker(&mut self, x: f64, filesystem: Filesystem, colour: &str) {
        let shape = match filesystem {
            Filesystem::Ext4 => "m-5 0a5 5 0 0 0 10 0a5 5 0 0 0-10 0z",
            Filesystem::Xfs => "m-4.5-4.5h9v9h-9z",
            Filesystem::Btrfs => "m0-6l5.5 10.5h-11z",
        };
        self.body += &format!(
            "<path d=\"M{x:.1} {}{shape}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.6\"/>\n",
            self.y
        );
    }
}

fn extremes<'a>(sides: impl IntoIterator<Item = &'a Side>) -> (f64, f64) {
    let times = sides.into_iter().flat_map(|side| &side.seconds);
    times.fold((f64::MAX, f64::MIN), |(low, high), &(_, time)| (low.min(time), high.max(time)))
}

fn rounded(seconds: f64) -> String {
    let (number, unit) = if seconds < 1.0 { (seconds * 1e3, "ms") } else { (seconds, "s") };
    let precision = if number < 10.0 { 10.0 } else { 1.0 };
    format!("{} {unit}", (number * precision).round() / precision)
}
