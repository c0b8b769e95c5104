//! A project as a git remote, with stock git as the client.

mod databases;
mod deletion;
mod fetch;
mod globs;
mod private;
mod push;
mod refusals;
mod serve;

use std::ffi::OsString;

use crate::invocation::Invocation;
use crate::project::{Project, binary};

/// Scripts start in the folder that holds `project`, whose path is `$P`.
///
/// | function | does |
/// |---|---|
/// | `clone` | clones the project to `clone`, and goes there |
/// | `fork NAME...` | forks the project, and prints the path |
/// | `save FILE TEXT` | writes a file and commits it, with TEXT as the subject |
/// | `is EXPECTED COMMAND...` | checks the words of the command's output |
/// | `refused WORDS COMMAND...` | checks that it fails, and says WORDS |
/// | `shim PROGRAM CODE` | makes one in `$HOME/shim` that runs CODE first |
/// | `stopped` | waits until the process whose id is in `$HOME/pid` has stopped |
/// | `pause STEP COMMAND...` | starts git, and returns when its helper has stopped at that crash point |
/// | `resume` | lets it go on, and has its status. What it said is in `$HOME/said`. |
/// | `kept TEXT` | counts the lines with TEXT in all the objects that the store has |
const PRELUDE: &str = r#"
    clone() { git clone -q "forkfs::$P" clone; cd clone; }
    fork() { (cd "$P"; forkfs fork . "$@"); }
    save() { mkdir -p "$(dirname "$1")"; echo "$2" >"$1"; git add -f "$1"; git commit -qm "$2"; }
    is() {
        expected=$1; shift; got=$("$@"); got=$(printf %s "$got" | tr '\n' ' ')
        [ "$got" = "$expected" ] || { echo "$*: expected '$expected', got '$got'" >&2; exit 1; }
    }
    refused() {
        words=$1; shift
        if said=$("$@" 2>&1); then echo "$*: went through: $said" >&2; exit 1; fi
        case $said in *"$words"*) ;; *) echo "$*: no '$words' in: $said" >&2; exit 1 ;; esac
    }
    stopped() { until grep -qs '^State:.T' "/proc/$(cat "$HOME/pid" 2>/dev/null)/status"; do kill -0 $!; sleep 0.01; done; }
    shim() {
        mkdir -p "$HOME/shim"; printf '#!/bin/sh\n%s; exec "%s" "$@"\n' "$2" "$(command -v "$1")" >"$HOME/shim/$1"
        chmod +x "$HOME/shim/$1"
    }
    pause() {
        step=$1; shift; rm -f "$HOME/pid"; shim git-remote-forkfs 'echo $$ >"$HOME/pid"'
        PATH=$HOME/shim:$PATH FORKFS_FAULT=$step=stop "$@" 2>"$HOME/said" & stopped
    }
    resume() { kill -CONT "$(cat "$HOME/pid")"; wait $!; }
    branches() { git ls-remote --heads "forkfs::$P" | cut -d/ -f3-; }
    kept() {
        git --git-dir "$P"/.forkfs/git/* cat-file --batch-all-objects --batch >"$HOME/objects" || exit
        grep -ac "$1" "$HOME/objects" || :
    }
    configure() { mkdir -p "$P/.forkfs"; printf '%s\n' '[git]' "$@" >"$P/.forkfs/config.toml"; }
"#;

fn project() -> Project {
    Project::with(&[("a", "a\n"), ("d/b", "b\n")])
}

fn shell(p: &Project, script: &str) -> Invocation {
    let mut path = OsString::from(binary().parent().unwrap());
    path.extend([":".into(), std::env::var_os("PATH").unwrap()]);
    let shell = p.program("sh").current_dir(p.root().parent().unwrap());
    let shell = shell.arg("-ec").arg(format!("{PRELUDE}{script}")).env("PATH", path);
    let identity = ["AUTHOR_NAME", "AUTHOR_EMAIL", "COMMITTER_NAME", "COMMITTER_EMAIL"];
    let shell = identity.iter().fold(shell, |shell, key| shell.env(&format!("GIT_{key}"), "t"));
    // Nothing of git's may outlive the script.
    let shell = shell.env("GIT_CONFIG_PARAMETERS", "'maintenance.auto=false'");
    shell.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_TERMINAL_PROMPT", "0").env("P", p.root())
}

/// Runs a script on a project with the files `a` and `d/b`.
#[track_caller]
fn holds(script: &str) {
    shell(&project(), script).ok();
}
