//! `man-pages DIR DATE` writes a man page for each command and subcommand, from their definitions.
//!
//! It is an example so that no installed program carries the renderer.

#[expect(dead_code, unused_imports, reason = "nothing is parsed here")]
#[path = "../src/args/mod.rs"]
mod args;
#[path = "../src/args/git_remote.rs"]
mod git_remote;

use std::path::Path;
use std::{env, fs, io};

use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

fn main() -> io::Result<()> {
    let [directory, date] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: man-pages DIR DATE"));
    };
    for command in [args::Cli::command(), git_remote::Arguments::command()] {
        let mut command = command.disable_help_subcommand(true);
        command.build();
        write_pages(&command, Path::new(directory), date)?;
    }
    Ok(())
}

fn write_pages(command: &Command, directory: &Path, date: &str) -> io::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    // The stock synopsis lists every option, and leaves out their values.
    let usage = command.clone().render_usage().to_string().replacen("Usage:", "", 1);
    let man = Man::new(command.clone().override_usage(usage))
        .title(name.to_uppercase())
        .date(date)
        .source(concat!("forkfs ", env!("CARGO_PKG_VERSION")))
        .manual("forkfs manual");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    let (notes, examples) = closing_words(command);
    notes.to_writer(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    examples.to_writer(&mut page)?;
    see_also(name).to_writer(&mut page)?;
    fs::write(directory.join(man.get_filename()), page)?;

    let mut subcommands = command.get_subcommands().filter(|it| !it.is_hide_set());
    subcommands.try_for_each(|it| write_pages(it, directory, date))
}

/// What `--help` ends with, as prose and examples. The stock renderer would reflow the examples.
fn closing_words(command: &Command) -> (Roff, Roff) {
    let (mut notes, mut examples) = (Roff::new(), Roff::new());
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for paragraph in text.split_terminator("\n\n") {
        let lines = paragraph.strip_prefix("Examples:\n");
        if lines.is_some() {
            examples.control("SH", ["EXAMPLES"]);
        }
        match lines.unwrap_or(paragraph) {
            code if code.starts_with(' ') => {
                examples.control("PP", []).control("nf", []);
                for line in code.lines() {
                    examples.text([roman(line.trim_start())]);
                }
                examples.control("fi", [])
            }
            prose => notes.control("PP", []).text([roman(prose)]),
        };
    }
    (notes, examples)
}

fn see_also(name: &str) -> Roff {
    let other = if name == "forkfs" { "git-remote-forkfs" } else { "forkfs" };
    let mut section = Roff::new();
    section.control("SH", ["SEE ALSO"]);
    section.text([bold(other), roman("(1), and the manual in /usr/share/doc/forkfs")]);
    section
}
