//! A process appends numbered lines while commits run in a loop. It loses none.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{ChildStdin, ChildStdout, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use crate::faults::state::{assert_settled, observe};
use crate::project::{Project, path_of};

/// For each request, opens, writes and closes, then says whether that worked. It creates nothing: a
/// new file at the path of a fork that has gone is no fork.
const SCRIPT: &str = r#"
    while read -r number path; do
        echo "line $number" | dd of="$path" conv=nocreat,notrunc oflag=append &&
            echo written || echo failed
    done"#;

const COMMITS: usize = 15;
const LINES: usize = 100;
const ATTEMPTS: usize = 2000;

#[test]
fn no_line_appended_to_the_base_is_lost() {
    assert_no_line_is_lost(|project, orders| {
        orders.lock().unwrap().path = project.path("log");
        project.append(project.fork("log", "draft"), "edit\n");
        let committed = commit(project, "commit log draft");
        if !committed {
            project.forkfs("discard log draft").ok();
        }
        committed
    });
}

#[test]
fn no_line_appended_to_the_fork_is_lost() {
    assert_no_line_is_lost(|project, orders| commit_fork(project, orders, "commit log draft"));
}

#[test]
fn no_line_appended_to_a_kept_fork_is_lost() {
    assert_no_line_is_lost(|project, orders| {
        commit_fork(project, orders, "commit log draft --keep")
    });
}

/// What the loop of commits and the appender tell each other.
struct Orders {
    /// Where to append. It starts empty, so writes fail until the first cycle.
    path: PathBuf,
    /// The longest pause between bursts of lines.
    pause: Duration,
    acknowledged: Vec<usize>,
}

/// `cycle` forks, edits and commits, and says whether the commit went through.
fn assert_no_line_is_lost(cycle: fn(&Project, &Mutex<Orders>) -> bool) {
    let project = Project::with(&[("log", "")]);
    let (path, pause) = (PathBuf::new(), Duration::from_millis(20));
    let orders = Mutex::new(Orders { path, pause, acknowledged: Vec::new() });
    let mut command = project.program("sh").args(["-c", SCRIPT]).into_command();
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut appender = command.spawn().unwrap();
    let (requests, replies) = (appender.stdin.take().unwrap(), appender.stdout.take().unwrap());

    let commits = thread::scope(|scope| {
        let committer = scope.spawn(|| commit_in_a_loop(&orders, || cycle(&project, &orders)));
        drive(requests, replies, &orders, || committer.is_finished());
        committer.join().unwrap()
    });
    appender.wait().unwrap();

    let acknowledged = orders.into_inner().unwrap().acknowledged;
    let found = reported_lines(&project);
    let is_lost = |number: &&usize| !found.contains(&format!("line {number}"));
    let lost: Vec<_> = acknowledged.iter().filter(is_lost).collect();
    assert!(lost.is_empty(), "lost {lost:?} of {} lines in {commits} commits", acknowledged.len());
    assert_settled(&project);
}

/// Slows the appender after a refusal and hurries it after a success. On a machine of any speed,
/// that keeps it where commits get through and still meet it.
fn commit_in_a_loop(orders: &Mutex<Orders>, cycle: impl Fn() -> bool) -> usize {
    let mut commits = 0;
    for _ in 0..ATTEMPTS {
        let committed = cycle();
        commits += usize::from(committed);
        let mut orders = orders.lock().unwrap();
        let pause = orders.pause.mul_f64(if committed { 0.5 } else { 1.5 });
        orders.pause = pause.clamp(Duration::from_micros(100), Duration::from_secs(2));
        if commits >= COMMITS && orders.acknowledged.len() >= LINES {
            return commits;
        }
    }
    panic!("only {commits} of {ATTEMPTS} commits went through");
}

fn drive(
    mut requests: ChildStdin,
    replies: ChildStdout,
    orders: &Mutex<Orders>,
    done: impl Fn() -> bool,
) {
    let mut replies = BufReader::new(replies).lines();
    for number in (0..).take_while(|_| !done()) {
        let path = orders.lock().unwrap().path.clone();
        writeln!(requests, "{number} {}", path.display()).unwrap();
        if replies.next().unwrap().unwrap() == "written" {
            orders.lock().unwrap().acknowledged.push(number);
        }
        if fastrand::u8(..4) == 0 {
            // Waits for nothing: it scatters the writes over the steps of a commit.
            let pause = orders.lock().unwrap().pause;
            thread::sleep(pause.mul_f64(fastrand::f64()));
        }
    }
}

/// Points the appender at the fork, which is made anew if the last commit took it away.
fn commit_fork(project: &Project, orders: &Mutex<Orders>, command: &str) -> bool {
    let existing = project.forkfs("path log draft --json").run();
    let fork = match existing.status.success() {
        true => path_of(&existing.document()["forks"][0]["path"]),
        false => project.fork("log", "draft"),
    };
    project.append(&fork, "edit\n");
    orders.lock().unwrap().path = fork;
    commit(project, command)
}

fn commit(project: &Project, command: &str) -> bool {
    let outcome = project.forkfs(command).arg("--json").run();
    assert!(matches!(outcome.status.code(), Some(0 | 3 | 4)), "{outcome}");
    outcome.status.success() && !outcome.document()["id"].is_null()
}

/// The lines of the base, of its fork, and of the versions that `check` reports.
fn reported_lines(project: &Project) -> BTreeSet<String> {
    let seen = observe(project, &["log"]).remove(0);
    let contents = project.late_versions().into_iter().chain(seen.live).chain(seen.fork);
    contents.flat_map(|content| content.lines().map(str::to_owned).collect::<Vec<_>>()).collect()
}
