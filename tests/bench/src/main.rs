//! Measures forkfs against baselines taken in the same run. `tests/bench/run` starts it.
//!
//! A [`jobs::Job`] runs on a fresh [`volume::Volume`] and returns [`figure::Figure`]s, which
//! [`report`] lays out as tables and a plot. To add a workload, add a file under `jobs/`.

mod baselines;
mod children;
mod figure;
mod files;
mod holder;
mod jobs;
mod method;
mod report;
mod site;
mod tree;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use jobs::Job;
use report::{Column, Report, Section};
use site::Site;
use volume::{Filesystem, Volume};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Measures forkfs on loop images, and prints the figures as Markdown.
#[derive(Parser)]
#[command(bin_name = "tests/bench/run", override_usage = "tests/bench/run [OPTIONS]")]
#[command(after_help = "Example:\n  tests/bench/run --rows commit,busy --fs xfs --rounds 3")]
struct Settings {
    /// The rows to measure, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Job>,
    /// The filesystems, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    fs: Vec<Filesystem>,
    /// How often each side is measured [default: 3 for long rows, more for short ones]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Multiplies the size of every workload
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=100))]
    scale: u16,
    /// The tree for the rows on trees, with no `.git` in it [default: Debian's linux-source-6.1]
    #[arg(long, value_name = "DIR")]
    source: Option<PathBuf>,
    /// Puts what was measured into this scale's tables in docs/internals/performance.md, and at scale 1
    /// draws docs/internals/performance.svg from them
    #[arg(long)]
    update_docs: bool,

    #[arg(long, hide = true, default_value = "forkfs")]
    forkfs: PathBuf,
    #[arg(long, hide = true, default_value = "fstx")]
    fstx: PathBuf,
    #[arg(long, hide = true, default_value = "branchfs")]
    branchfs: PathBuf,
    #[arg(long, hide = true, default_value = ".")]
    images: PathBuf,
    #[arg(long, hide = true, default_value = "docs/internals/performance.md")]
    page: PathBuf,
    /// Acts as a holder of this file, for the `busy` row
    #[arg(long, hide = true)]
    hold: Option<PathBuf>,
}

fn main() -> ExitCode {
    let settings = Settings::parse();
    let outcome = match &settings.hold {
        Some(path) => holder::hold(path),
        None => run(&settings),
    };
    if let Err(error) = outcome {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run(settings: &Settings) -> Result<()> {
    if settings.update_docs {
        // A page that can't be updated should not cost a whole run.
        Section::read(&settings.page, settings.scale)?;
    }
    let filesystems = or_all(&settings.fs);
    let columns = filesystems.iter().map(|&fs| measure(settings, fs));
    let report = Report::of(&columns.collect::<Result<Vec<_>>>()?);
    print!("{}", report.markdown(filesystems));
    if settings.update_docs {
        update_docs(settings, report)?;
    }
    Ok(())
}

/// A whole run starts the tables afresh, which drops the lines of rows that no longer exist.
fn update_docs(settings: &Settings, report: Report) -> Result<()> {
    let mut section = Section::read(&settings.page, settings.scale)?;
    if settings.rows.is_empty() && settings.fs.is_empty() {
        section.report = report;
    } else {
        section.report.update(report);
    }
    std::fs::write(&settings.page, section.page())?;
    if settings.scale == 1
        && let Some(plot) = report::plot(&section.report)?
    {
        std::fs::write(settings.page.with_extension("svg"), plot)?;
    }
    Ok(())
}

fn measure(settings: &Settings, filesystem: Filesystem) -> Result<Column> {
    let mut figures = Vec::new();
    for batch in Job::batches(or_all(&settings.rows), filesystem) {
        let start = Instant::now();
        // A fresh volume, so that a row reads the same alone as after the others.
        let bytes = batch[0].volume_bytes() * u64::from(settings.scale);
        let volume = Volume::mount(filesystem, &settings.images, bytes)?;
        let measured = Job::run(&batch, &Site::new(settings, filesystem, volume.path()));
        figures.extend(measured.map_err(|error| format!("{batch:?} on {filesystem}: {error}"))?);
        drop(volume);
        eprintln!("{filesystem}: {batch:?} took {:.1?}", start.elapsed());
    }
    Ok(Column { filesystem, figures })
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}
