//! `git-remote-forkfs`, which git starts for a `forkfs::PATH` remote, and which `forkfs serve` becomes.

#[path = "../args/git_remote.rs"]
mod args;
#[path = "../launch/marks.rs"]
mod marks;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use forkfs_git::http::{self, Ready};
use forkfs_git::{Error, Result, Settings, helper, printable};
use nix::sys::stat::{Mode, umask};
use serde_json::json;

use self::args::Arguments;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // Under a umask such as 0277, forkfs could not use the directories that it makes.
    umask(umask(Mode::empty()) - Mode::S_IRWXU);
    let Err(Error { message, hint }) = run(&arguments) else { return ExitCode::SUCCESS };
    // If the output is what failed, only the exit code is left to tell.
    if arguments.json {
        let error = json!({
            "kind": "error", "message": message, "hint": hint, "paths": [], "holders": [],
        });
        writeln!(io::stdout(), "{}", json!({ "error": error, "notices": [] })).ok();
    }
    writeln!(io::stderr(), "error: {message}\nhint: {hint}").ok();
    ExitCode::FAILURE
}

fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { dir, store, no_sync, no_service, .. } = arguments;
    let settings =
        Settings { dir: project(dir)?, store: store.clone(), sync: !no_sync, service: !no_service };
    match arguments.listen {
        Some(address) => {
            let (file, log) =
                (arguments.token_file.clone(), if arguments.quiet { |_: &str| () } else { warn });
            http::serve(settings, address, file, |ready| announce(arguments, &ready), log)
        }
        None => helper::run(&settings, warn),
    }
}

fn project(given: &std::path::Path) -> Result<PathBuf> {
    // `forkfs:///path` comes whole, and `forkfs::/path` without its prefix.
    let dir = match given.strip_prefix("forkfs:") {
        Ok(rest) => PathBuf::from("/").join(rest),
        Err(_) => given.to_owned(),
    };
    if dir.is_relative() {
        warn(&format!(
            "git keeps {} as it is, so it leads elsewhere from a clone; use an absolute path",
            dir.display()
        ));
    }
    let unknown =
        |cause| Error::new(format!("cannot read {}: {cause}", marks::MOUNT_TABLE), "mount /proc");
    match marks::first_hidden([dir.as_path()]).map_err(unknown)? {
        Some(place) => {
            Err(Error::new(format!("{} {}", place.display(), marks::HIDDEN), marks::WAY_OUT))
        }
        None => Ok(dir),
    }
}

fn announce(arguments: &Arguments, Ready { address, token_file, exposure }: &Ready) -> Result<()> {
    // Git names a clone after the end of its URL.
    let name = arguments.dir.file_name().unwrap_or_default().to_string_lossy();
    let name = name.replace(|it: char| !it.is_ascii_alphanumeric() && !"-_.".contains(it), "-");
    let url = format!("http://{address}/{name}");
    let file = token_file.map(|file| file.to_string_lossy());
    exposure.iter().for_each(|message| warn(message));
    if !arguments.quiet {
        let source = printable(file.as_deref().unwrap_or("FORKFS_TOKEN"));
        // The URL is what a caller waits for.
        writeln!(io::stderr(), "the password, for any user name, is the token in {source}").ok();
        if !address.ip().is_loopback() {
            warn(
                "other hosts can reach this address, and nothing is encrypted; put a TLS proxy before it",
            );
        }
    }
    let line = if arguments.json {
        let notice = |message| json!({ "kind": "exposed", "path": file, "message": message });
        let notices: Vec<_> = exposure.iter().map(notice).collect();
        json!({ "url": url, "token_file": file, "notices": notices }).to_string()
    } else {
        url
    };
    let failed =
        |cause| Error::new(format!("cannot write the output: {cause}"), "redirect it to a file");
    writeln!(io::stdout(), "{line}").map_err(failed)
}

/// A warning that nobody reads is no reason to stop.
fn warn(message: &str) {
    writeln!(io::stderr(), "warning: {}", printable(message)).ok();
}
