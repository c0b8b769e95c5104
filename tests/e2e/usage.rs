//! The command line itself: help, wrong arguments, the flags of every command, and `doctor`.

use crate::project::{Project, items, path_of};

const MANUAL: &str = include_str!("../../docs/reference/crash-points.md");

const COMMANDS: &str = "fork path commit discard reset list show diff log undo versions restore \
    purge dirmaxv holders recover check gc doctor set-mode crash-points completions mcp serve";

#[test]
fn every_command_has_help_with_an_example() {
    let p = Project::new();
    let overview = p.forkfs("--help").ok().text();
    for command in COMMANDS.split(' ') {
        assert!(overview.contains(&format!("  {command} ")), "{command}");
        let help = p.forkfs(command).arg("--help").ok().text();
        let (_, examples) = help.split_once("Example").expect(command);
        assert!(examples.contains(&format!("forkfs {command}")), "{help}");
    }
}

#[test]
fn help_lists_the_everyday_commands_first_however_it_is_asked_for() {
    let p = Project::new();
    let help = p.forkfs("--help").ok().text();
    let first_group = help.split("\n\n").nth(2).unwrap();
    let words: Vec<_> = first_group.lines().flat_map(|it| it.split_whitespace().next()).collect();
    assert_eq!(words, ["Everyday", "fork", "run", "list", "diff", "commit", "discard", "undo"]);
    assert_eq!(help.matches("\n  commit ").count(), 1, "{help}");
    assert_eq!(p.forkfs("help").ok().text(), help);
    p.program(crate::project::binary()).exits(2).says("Everyday commands:");
}

#[test]
fn version_is_the_packages() {
    let version = Project::new().forkfs("--version").ok().text();
    assert_eq!(version, concat!("forkfs ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn wrong_arguments_are_a_usage_error_in_text_and_in_json() {
    let p = Project::with(&[("a", "old\n")]);
    let wrong = [
        "",
        "frobnicate",
        "fork",
        "commit",
        "list --frobnicate",
        "commit a draft --mode sometimes",
        "commit a draft --timeout soon",
        "commit a draft --timeout=-1",
        "commit a draft --timeout nan",
        "diff a draft --stat --name-status",
        "undo latest",
        "completions csh",
    ];
    for arguments in wrong {
        let outcome = p.forkfs(arguments).exits(2);
        assert!(outcome.stdout.is_empty() && !outcome.stderr.is_empty(), "{outcome}");
        assert_eq!(p.forkfs(arguments).json(2)["error"]["kind"], "usage");
    }
}

#[test]
fn fork_with_a_forgotten_name_is_refused() {
    let p = Project::with(&[("a", "old\n")]);
    p.forkfs("fork a").exits(2);
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn every_document_has_notices() {
    let p = Project::with(&[("a", "old\n")]);
    p.fork_with("a", "draft", "new\n");
    let commands = "fork a other, path draft, list, show draft, diff draft, diff draft --stat, \
        reset other, discard other, commit draft, log, versions a, undo, restore a 1, purge a, \
        dirmaxv ., holders a, recover, check, gc, doctor, set-mode agent, crash-points";
    for command in commands.split(", ") {
        let outcome = p.forkfs(&format!("--json {command}")).ok();
        assert!(outcome.document()["notices"].is_array(), "{outcome}");
    }
}

#[test]
fn failure_document_has_every_field() {
    let error = &Project::new().forkfs("commit draft").json(5)["error"];
    for field in ["kind", "message", "hint", "paths", "holders"] {
        assert!(error.get(field).is_some(), "no {field} in {error}");
    }
}

#[test]
fn quiet_drops_notices_and_confirmations_but_not_results_or_errors() {
    let p = Project::with(&[("a", "old\n")]);
    std::fs::hard_link(p.path("a"), p.path("b")).unwrap();
    p.write(p.forkfs("fork a draft --quiet").ok().text().trim_end(), "new\n");
    let commit = p.forkfs("commit a draft --quiet").ok();
    assert!(commit.stdout.is_empty() && commit.stderr.is_empty(), "{commit}");
    p.forkfs("commit a draft --quiet").exits(5).says("error");
}

#[test]
fn service_may_be_declined_but_not_required() {
    let p = Project::with(&[("a", "old\n")]);
    p.forkfs("fork a one --service auto").ok();
    p.forkfs("fork a two --service off").ok();
    p.forkfs_locally("fork a three --service always")
        .env("FORKFS_SOCKET", crate::daemon::NO_SOCKET)
        .exits(1)
        .says("service");
    p.forkfs("path a three").exits(5);
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let p = Project::new();
    p.forkfs("crash-points").after_shell("exec >/dev/full").exits(1).says("space");
}

#[test]
fn reader_that_went_away_causes_no_noise() {
    let p = Project::new();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = p.forkfs("crash-points").into_command().stdout(writer).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn crash_points_are_those_of_the_manual() {
    let p = Project::new();
    let rows = MANUAL.split("| step | action |").nth(1).unwrap().lines().skip(2);
    let cells = rows.take_while(|row| !row.is_empty()).flat_map(|row| row.split('|').nth(1));
    let mut documented: Vec<_> =
        cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    let output = p.forkfs("crash-points").ok().text();
    let mut listed: Vec<_> = output.lines().collect();
    assert_eq!(items(&p.forkfs("crash-points").json(0)["steps"]), listed);
    documented.sort_unstable();
    listed.sort_unstable();
    assert_eq!(listed, documented);
}

#[test]
fn completions_know_the_commands() {
    let p = Project::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(p.forkfs("completions").arg(shell).ok().text().contains("dirmaxv"));
    }
}

#[test]
fn doctor_tells_the_truth_about_the_store_and_reflinks() {
    let p = Project::with(&[("d/a", &"x".repeat(100_000))]);
    let method = p.forkfs("fork d/a draft").json(0)["forks"][0]["method"].clone();
    let document = p.forkfs("doctor d").json(0);
    assert_eq!(path_of(&document["store"]), p.path(".forkfs"));
    assert!(document["filesystem"].is_string());
    let features = items(&document["features"]);
    assert!(features.iter().all(|feature| feature["detail"].is_string()));
    let reflink = features.iter().find(|feature| feature["name"] == "reflink");
    assert_eq!(reflink.unwrap()["available"], method == "reflink");
    assert_eq!(p.files_under("d").len(), 1);
    p.forkfs("doctor missing").exits(5);
}
