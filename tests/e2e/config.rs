//! Settings: where they come from, which wins, and what a bad one does.

use std::fs;
use std::path::PathBuf;

use crate::holder::Holder;
use crate::invocation::Invocation;
use crate::project::{Project, binary, path_of};

const STORE_CONFIG: &str = ".forkfs/config.toml";

/// A project in which [`probe`] exits 4 in agent mode and 0 in the others.
fn mode_sensitive() -> Project {
    let p = Project::with(&[("a", "good\n")]);
    p.fork("a", "backup");
    p.write("a", "broken\n");
    p
}

fn probe(p: &Project) -> Invocation {
    p.forkfs("commit a backup --dry-run")
}

fn user_config(p: &Project) -> PathBuf {
    p.outside("home").join(".config/forkfs/config.toml")
}

#[test]
fn flag_beats_variable_beats_store_beats_user() {
    let p = mode_sensitive();
    probe(&p).exits(4);
    p.write(user_config(&p), "mode = 'interactive'");
    probe(&p).ok();
    p.write(STORE_CONFIG, "mode = 'agent'");
    probe(&p).exits(4);
    probe(&p).env("FORKFS_MODE", "force").ok();
    probe(&p).env("FORKFS_MODE", "force").arg("--mode=agent").exits(4);
}

#[test]
fn keys_are_inherited_one_by_one() {
    let p = Project::with(&[("a", "old\n")]);
    p.fork_with("a", "draft", "new\n");
    p.write(user_config(&p), "mode = 'force'\ntimeout = '24h'\n");
    p.write(STORE_CONFIG, "timeout = 0\n");
    let _holder = Holder::reading(&p, "a");
    p.forkfs("commit a draft").ok();
}

#[test]
fn user_config_is_under_xdg_config_home_or_else_home() {
    let p = mode_sensitive();
    p.write(user_config(&p), "mode = 'force'");
    probe(&p).env("XDG_CONFIG_HOME", p.outside("elsewhere")).exits(4);
    probe(&p).env("XDG_CONFIG_HOME", "").ok();
    probe(&p).after_shell("unset XDG_CONFIG_HOME").ok();
}

#[test]
fn empty_variables_count_as_unset() {
    let p = mode_sensitive();
    probe(&p).env("FORKFS_MODE", "").env("FORKFS_STORE", "").fault("").exits(4);
}

#[test]
fn documented_config_is_accepted_even_as_saved_on_windows() {
    let p = mode_sensitive();
    let config = "mode = \"force\" # why not\ntimeout = \"45s\"\nundo_window = \"7d\"\nfork_max_age = \"30d\"\n";
    p.write(STORE_CONFIG, format!("\u{feff}{}", config.replace('\n', "\r\n")));
    probe(&p).ok();
}

#[test]
fn bad_config_is_an_error_that_names_the_file() {
    let oversized = vec![b'#'; (1 << 20) + 1];
    let configs: [&[u8]; 11] = [
        b"mode = ",
        b"mode = 'sometimes'",
        b"mode = 3",
        b"undo_windw = '7d'",
        b"undo_window = -1",
        b"undo_window = '100000000years'",
        b"fork_max_age = 9223372036854775807",
        b"timeout = nan",
        b"timeout = 'soon'",
        b"\xff\xfe\0",
        &oversized,
    ];
    let p = mode_sensitive();
    for file in [p.path(STORE_CONFIG), user_config(&p)] {
        for config in configs {
            p.write(&file, config);
            let error = &p.forkfs("commit a backup --overwrite").json(1)["error"];
            assert_eq!(error["kind"], "config", "{error}");
            assert!(error["message"].as_str().unwrap().contains("config.toml"), "{error}");
        }
        fs::remove_file(file).unwrap();
    }
    assert_eq!(p.read("a"), "broken\n");
}

#[test]
fn config_that_is_a_fifo_reads_as_empty_and_does_not_hang() {
    let p = mode_sensitive();
    nix::unistd::mkfifo(&p.path(STORE_CONFIG), nix::sys::stat::Mode::S_IRWXU).unwrap();
    probe(&p).exits(4);
}

#[test]
fn longest_times_do_not_overflow() {
    let p = Project::with(&[("a", "old\n")]);
    p.write(user_config(&p), "undo_window = '199years'\nfork_max_age = '199years'\n");
    p.fork_with("a", "draft", "new\n");
    p.forkfs("commit a draft --mode interactive --timeout 199years").ok();
    p.forkfs("gc").ok();
    assert_eq!(p.versions("a"), ["old\n", "new\n"]);
}

#[test]
fn bad_variable_is_an_error_that_names_it() {
    let p = mode_sensitive();
    for variable in ["FORKFS_MODE", "FORKFS_FAULT"] {
        let outcome = probe(&p).env(variable, "sometimes").run().says(variable);
        assert!(matches!(outcome.status.code(), Some(1 | 2)), "{outcome}");
    }
}

#[test]
fn set_mode_changes_the_default() {
    let p = mode_sensitive();
    let document = p.forkfs("set-mode interactive").json(0);
    assert_eq!(document["mode"], "interactive");
    assert_eq!(path_of(&document["path"]), user_config(&p));
    probe(&p).ok();
    p.forkfs("set-mode sometimes").exits(2);
    p.forkfs("set-mode agent").ok();
    probe(&p).exits(4);
}

#[test]
fn set_mode_keeps_other_keys_comments_and_a_symlink() {
    let p = Project::with(&[("dotfile", "# mine\nundo_window = '30d'\nmode = 'agent'\n")]);
    fs::create_dir_all(user_config(&p).parent().unwrap()).unwrap();
    std::os::unix::fs::symlink(p.path("dotfile"), user_config(&p)).unwrap();
    p.forkfs("set-mode force").ok();
    assert_eq!(p.read("dotfile"), "# mine\nundo_window = '30d'\nmode = \"force\"\n");
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn set_mode_leaves_a_config_that_it_cannot_parse() {
    let p = Project::new();
    p.write(user_config(&p), "mode = [");
    p.forkfs("set-mode force").exits(1);
    assert_eq!(p.read(user_config(&p)), "mode = [");
}

#[test]
fn set_mode_is_also_a_program_of_its_own() {
    let p = mode_sensitive();
    p.program(binary().with_file_name("forkfs-set-mode")).arg("force").ok();
    probe(&p).ok();
}
