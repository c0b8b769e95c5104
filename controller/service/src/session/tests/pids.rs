//! Pids are given as the client sees them.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use super::*;
use crate::client::pids::{Process, Seen, View};

/// A shell that is `depth` new pid namespaces down, and lives until its input closes.
struct Nested {
    child: Child,
    /// From the outermost process to the shell.
    pids: Vec<u32>,
}

impl Nested {
    fn start(depth: usize) -> Option<Self> {
        let mut command = Command::new("env");
        command.args(["unshare", "--pid", "--fork"].repeat(depth)).args([
            "sh",
            "-c",
            "echo; read -r x",
        ]);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut nested = Self { pids: vec![child.id()], child };
        BufReader::new(nested.child.stdout.as_mut()?).lines().next()?.unwrap();
        for level in 0..depth {
            let pid = nested.pids[level];
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).ok()?;
            nested.pids.push(children.trim().parse().unwrap());
        }
        Some(nested)
    }
}

impl Drop for Nested {
    fn drop(&mut self) {
        self.child.wait().unwrap();
    }
}

fn start_of(pid: u32) -> u64 {
    Process::open(pid).unwrap().start().unwrap()
}

fn view_of(pid: u32) -> View {
    View::of(&Process::open(pid).unwrap(), &Process::own().unwrap()).unwrap()
}

fn lacks_initial_namespace() -> bool {
    lacks("the initial pid namespace", matches!(view_of(std::process::id()), View::All))
}

#[test]
fn an_opener_that_is_gone_is_marked_even_if_its_pid_is_in_use_again() {
    if lacks_initial_namespace() {
        return;
    }
    let rig = Rig::new();
    let (file, own, gone) =
        (rig.make("file", 0o644), std::process::id(), Nested::start(0).unwrap());
    let openers =
        [(own, start_of(own)), (own, start_of(own) - 1), (gone.pids[0], start_of(gone.pids[0]))];
    drop(gone);
    let holder = opener(0, Some("")).holder;
    rig.hold(
        &file,
        openers.map(|(pid, started)| Opener { holder: Holder { pid, ..holder.clone() }, started }),
    );

    let list = holders(&mut rig.connect(), &file).unwrap().list;
    let seen: Vec<_> = list.iter().map(|it| (it.pid, it.exited, it.foreign)).collect();
    assert_eq!(seen, [(own, false, false), (own, true, false), (openers[2].0, true, false)]);
}

#[test]
fn a_client_in_a_namespace_sees_only_what_is_in_or_under_it_as_root() {
    if lacks_root() || lacks_initial_namespace() {
        return;
    }
    let (Some(own), Some(beside)) = (Nested::start(2), Nested::start(1)) else {
        lacks("new pid namespaces", false);
        return;
    };
    let view = view_of(own.pids[1]);
    let seen = [own.pids[0], own.pids[1], own.pids[2], beside.pids[1]]
        .map(|pid| view.see(pid, start_of(pid)));
    assert_eq!(seen, [None, Some(1), Some(2), None].map(|pid| Seen { pid, exited: false }));
}
