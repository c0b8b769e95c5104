//! Lists the commands in `forkfs --help` by group, which clap can't do by itself.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Command, CommandFactory, Parser};

use super::Cli;

struct Group {
    heading: &'static str,
    commands: &'static [&'static str],
}

const GROUPS: [Group; 7] = [
    Group {
        heading: "Everyday commands",
        commands: &["fork", "run", "list", "diff", "commit", "discard", "undo"],
    },
    Group {
        heading: "More fork commands",
        commands: &["path", "show", "reset", "template", "lock", "holders"],
    },
    Group {
        heading: "History commands",
        commands: &["log", "versions", "restore", "purge", "dirmaxv"],
    },
    Group { heading: "Mount commands", commands: &["mount", "unmount", "state"] },
    Group { heading: "Server commands", commands: &["mcp", "serve", "daemon"] },
    Group {
        heading: "Maintenance commands",
        commands: &["doctor", "check", "recover", "gc", "storage"],
    },
    Group {
        heading: "Other commands",
        commands: &["set-mode", "completions", "crash-points", "help"],
    },
];

/// Parses the command line. A request for help comes back as an error, as it does from clap.
///
/// The grouped list is laid out only when help is asked for, so other commands don't pay for it.
pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Cli, clap::Error> {
    let words: Vec<_> = words.into_iter().collect();
    Cli::try_parse_from(&words).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            with_grouped_help().try_get_matches_from(&words).err().unwrap_or(error)
        }
        _ => error,
    })
}

fn with_grouped_help() -> Command {
    let mut built = Cli::command();
    built.build();
    let groups: String = GROUPS.iter().map(|group| group.render(&built)).collect();
    // Hiding the commands takes clap's own list out of `{all-args}`.
    Cli::command()
        .mut_subcommands(|command| command.hide(true))
        .override_usage("forkfs [OPTIONS] <COMMAND>")
        .help_template(format!(
            "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{groups}{{all-args}}{{after-help}}"
        ))
}

impl Group {
    fn render(&self, cli: &Command) -> String {
        let members = self.commands.iter().filter_map(|name| cli.find_subcommand(name));
        let list = Command::new("forkfs")
            .disable_help_subcommand(true)
            .max_term_width(super::HELP_WIDTH)
            .subcommands(members.cloned().zip(0..).map(|(it, place)| it.display_order(place)))
            .help_template("{subcommands}")
            .render_help();
        let style = cli.get_styles().get_header();
        format!("{style}{}:{style:#}\n{}\n", self.heading, list.ansi())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_in_exactly_one_group() {
        let mut cli = Cli::command();
        cli.build();
        let mut defined: Vec<_> = cli.get_subcommands().map(Command::get_name).collect();
        let mut grouped: Vec<_> = GROUPS.iter().flat_map(|group| group.commands).copied().collect();
        defined.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, defined);
    }
}
