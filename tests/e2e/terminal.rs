//! What a person at a terminal sees.

use std::fs::File;
use std::io::Read;
use std::process::{Child, Stdio};

use nix::pty::{Winsize, openpty};

use crate::holder::Holder;
use crate::invocation::Invocation;
use crate::project::Project;

/// A process whose standard output and error are a pseudo-terminal.
struct Terminal {
    child: Child,
    master: File,
    shown: Vec<u8>,
}

impl Terminal {
    fn start(invocation: Invocation) -> Self {
        let size = Winsize { ws_row: 50, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = openpty(&size, None).unwrap();
        let mut command = invocation.env("TERM", "xterm").into_command();
        command.stdin(Stdio::null()).stdout(pty.slave.try_clone().unwrap()).stderr(pty.slave);
        Self { child: command.spawn().unwrap(), master: pty.master.into(), shown: Vec::new() }
    }

    fn screen(&self) -> String {
        String::from_utf8_lossy(&self.shown).into_owned()
    }

    /// False at the end, which a terminal reports as an error.
    fn read_more(&mut self) -> bool {
        let mut buffer = [0; 4096];
        let length = self.master.read(&mut buffer).unwrap_or(0);
        self.shown.extend(&buffer[..length]);
        length > 0
    }

    #[track_caller]
    fn wait_for(&mut self, words: &str) {
        while !self.screen().contains(words) {
            assert!(self.read_more(), "{words:?} never came: {:?}", self.screen());
        }
    }

    /// Waits for the end, and returns all that was shown.
    #[track_caller]
    fn exits(mut self, code: i32) -> String {
        while self.read_more() {}
        let status = self.child.wait().unwrap();
        assert_eq!(status.code(), Some(code), "{:?}", self.screen());
        self.screen()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn held_base() -> (Project, Holder) {
    let p = Project::with(&[("a", "old\n")]);
    p.fork_with("a", "draft", "new\n");
    let holder = Holder::appending(&p, "a");
    (p, holder)
}

#[test]
fn refusal_names_the_holder() {
    let (p, holder) = held_base();
    let screen = Terminal::start(p.forkfs("commit a draft")).exits(3);
    assert!(screen.contains(&format!("sh (pid {})", holder.pid())), "{screen}");
}

#[test]
fn refusal_names_the_holder_in_json_too() {
    let (p, holder) = held_base();
    Terminal::start(p.forkfs("commit a draft --json").after_shell("exec >out")).exits(3);
    let document: serde_json::Value = serde_json::from_slice(&p.bytes("out")).unwrap();
    assert_eq!(document["error"]["holders"][0]["pid"], holder.pid());
}

#[test]
fn waiting_commit_shows_for_whom_and_goes_on_when_the_file_is_free() {
    for mode in ["interactive", "force"] {
        let (p, holder) = held_base();
        let mut commit = Terminal::start(p.forkfs("commit a draft --timeout 5m --mode").arg(mode));
        commit.wait_for(&format!("pid {}", holder.pid()));
        assert_eq!(p.read("a"), "old\n");
        drop(holder);
        commit.exits(0);
        assert_eq!(p.read("a"), "new\n");
    }
}

#[test]
fn write_by_the_holder_that_a_commit_waited_for_is_a_conflict() {
    let (p, holder) = held_base();
    let mut commit = Terminal::start(p.forkfs("commit a draft --timeout 5m --mode interactive"));
    commit.wait_for(&format!("pid {}", holder.pid()));
    holder.write_and_exit("theirs");
    commit.exits(4);
    assert_eq!(p.read("a"), "old\ntheirs\n");
}

#[test]
fn control_characters_in_names_are_escaped() {
    let name = "odd\x1b]0;title\x07\u{9b}name";
    let p = Project::with(&[(name, "old\n")]);
    let shows_safely = |arguments: &str, code| {
        let screen = Terminal::start(p.forkfs(&arguments.replace("FILE", name))).exits(code);
        assert!(screen.contains("title"), "{arguments}: {screen:?}");
        let raw = screen.contains("\x1b]") || screen.contains(['\x07', '\u{9b}']);
        assert!(!raw, "{arguments}: {screen:?}");
    };
    shows_safely("fork FILE other", 0);
    p.fork_with(name, "draft", "new\n");
    for arguments in ["list", "show draft", "path draft", "diff draft", "diff draft --stat"] {
        shows_safely(arguments, 0);
    }
    let holder = Holder::reading(&p, name);
    shows_safely("holders .", 0);
    shows_safely("commit draft", 3);
    drop(holder);
    shows_safely("commit draft", 0);
    shows_safely("log", 0);
    shows_safely("commit other", 4);
    shows_safely("fork FILE.missing draft", 5);
    shows_safely("list --title-FILE", 2);
}

#[test]
fn colour_appears_only_on_a_terminal_and_no_color_turns_it_off() {
    let p = Project::new();
    let failure = || p.forkfs("fork missing draft");
    assert!(Terminal::start(failure()).exits(5).contains("\x1b["));
    assert!(!Terminal::start(failure().env("NO_COLOR", "1")).exits(5).contains('\x1b'));
    assert!(!failure().env("TERM", "xterm").exits(5).stderr.contains('\x1b'));
}
