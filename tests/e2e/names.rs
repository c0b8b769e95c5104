//! Odd names of files and forks, and lists of paths.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::project::{Project, items, path_of, paths_of};

pub const ODD_NAMES: [&[u8]; 12] = [
    b"with space",
    b" padded ",
    b"new\nline",
    b"tab\tand\rreturn",
    b"-dash",
    b"quote\"'and\\slash",
    b"*?[glob]%_",
    b"notes#1",
    b"\x1b[31mred",
    b"latin\xe9\xff",
    "日本語🦀".as_bytes(),
    &[b'n'; 255],
];

fn bases(document: &Value) -> Vec<PathBuf> {
    let forks = items(&document["forks"]).iter();
    forks.map(|fork| path_of(&fork["base"])).collect()
}

fn utf16(text: &str, encode: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(encode).collect()
}

#[test]
fn any_file_name_round_trips_through_json() {
    let p = Project::new();
    for name in ODD_NAMES.map(OsStr::from_bytes) {
        let base = p.path(name).join(name);
        p.write(&base, "old\n");
        p.fork_with(&base, "draft", "new\n");
        assert_eq!(bases(&p.forkfs("list").json(0)), [base.as_path()]);
        let document = p.forkfs("commit draft").json(0);
        assert_eq!(paths_of(&document["committed"]), [base.as_path()]);
        assert_eq!(p.versions(&base), ["old\n", "new\n"]);
    }
}

#[test]
fn path_that_is_not_utf8_has_a_readable_form_in_json() {
    let p = Project::new();
    let name = OsStr::from_bytes(b"caf\xe9");
    p.write(name, "old\n");
    let base = &p.forkfs("fork").arg(name).arg("draft").json(0)["forks"][0]["base"];
    assert!(base["lossy"].as_str().unwrap().ends_with("caf\u{fffd}"));
}

#[test]
fn paths_are_printed_byte_for_byte_when_not_on_a_terminal() {
    let p = Project::new();
    for name in ODD_NAMES.map(OsStr::from_bytes) {
        p.write(name, name.as_bytes());
        let output = p.forkfs("fork --").arg(name).arg("draft").ok().stdout;
        let fork = OsStr::from_bytes(output.strip_suffix(b"\n").unwrap());
        assert_eq!(p.bytes(fork), name.as_bytes());
    }
}

#[test]
fn deeply_nested_file_commits() {
    let base = format!("{}a", format!("{}/", "d".repeat(100)).repeat(35));
    let p = Project::with(&[(&base, "old\n")]);
    p.commit(&base, "new\n");
    assert_eq!(p.versions(&base), ["old\n", "new\n"]);
}

#[test]
fn bad_fork_name_is_a_usage_error_and_makes_no_store() {
    let p = Project::with(&[("a", "old\n")]);
    let too_many_bytes = "é".repeat(51);
    let names: [&[u8]; 11] = [
        b"",
        b".",
        b"..",
        b"x..y",
        b"x/y",
        b"/x",
        b"-x",
        b"x\ny",
        b"\xff",
        &[b'x'; 101],
        too_many_bytes.as_bytes(),
    ];
    for name in names.map(OsStr::from_bytes) {
        for command in ["fork", "commit"] {
            let outcome = p.forkfs(command).args(["--json", "--", "a"]).arg(name).exits(2);
            assert_eq!(outcome.document()["error"]["kind"], "usage");
        }
    }
    assert!(!p.path(".forkfs").exists());
}

#[test]
fn unusual_fork_names_work_and_stay_apart() {
    let p = Project::with(&[("a", "old\n")]);
    let longest = "x".repeat(100);
    let names = [&longest, "x", "X", "%", "_", "two words", "v1.2", ".x", "1", "草稿", "it's"];
    for name in names {
        p.fork_with("a", name, name);
    }
    for name in names {
        p.forkfs("commit --overwrite").arg(name).ok();
        assert_eq!(p.read("a"), name);
    }
}

#[test]
fn untidy_path_list_means_the_same_as_a_clean_one() {
    let p = Project::with(&[("a", ""), ("é b", "")]);
    let lists: [Vec<u8>; 8] = [
        "a\né b\n".into(),
        "a\né b".into(),
        "a\r\né b\r\n".into(),
        "a\ré b\r".into(),
        "\u{feff}a\né b\n".into(),
        "\n\r\na\n\né b\na\n./a\n\n".into(),
        utf16("\u{feff}a\r\né b\r\n", u16::to_le_bytes),
        utf16("\u{feff}a\né b\n", u16::to_be_bytes),
    ];
    for list in lists {
        p.write("list", &list);
        let document = p.forkfs("fork --files-from list draft").json(0);
        assert_eq!(bases(&document), [p.path("a"), p.path("é b")], "{list:?}");
        let document = p.forkfs("discard --files-from - draft").stdin(list).json(0);
        assert_eq!(items(&document["discarded"]).len(), 2);
    }
}

#[test]
fn spaces_in_a_path_list_are_not_trimmed() {
    let p = Project::with(&[("a", ""), (" a ", "")]);
    let document = p.forkfs("fork --files-from - draft").stdin(" a \n").json(0);
    assert_eq!(bases(&document), [p.path(" a ")]);
}

#[test]
fn nul_separated_list_is_taken_byte_for_byte() {
    let p = Project::new();
    let names = ODD_NAMES.map(OsStr::from_bytes);
    names.iter().for_each(|name| p.write(name, "old\n"));
    let listed = |command| {
        let command = p.forkfs(command).args(["-0", "--files-from", "-", "draft"]);
        command.stdin(ODD_NAMES.join(&0)).json(0)
    };
    assert_eq!(bases(&listed("fork")), names.map(|name| p.path(name)));
    for fork in items(&listed("reset")["forks"]) {
        p.write(path_of(&fork["path"]), "new\n");
    }
    listed("commit");
    assert!(names.iter().all(|name| p.read(name) == "new\n"));
}

#[test]
fn empty_path_list_selects_nothing() {
    let p = Project::with(&[("a", "old\n")]);
    let fork = p.fork_with("a", "draft", "new\n");
    for command in ["fork", "commit", "discard", "reset"] {
        p.forkfs(command).args(["--files-from", "-", "draft"]).stdin("\n").ok();
        assert_eq!([p.read("a"), p.read(&fork)], ["old\n", "new\n"], "{command}");
    }
}

#[test]
fn missing_path_list_is_named() {
    let p = Project::new();
    let outcome = p.forkfs("fork --files-from absent draft").run().says("absent");
    assert!(matches!(outcome.status.code(), Some(1 | 5)), "{outcome}");
}

#[test]
fn list_of_too_many_paths_is_refused() {
    let p = Project::with(&[("a", "old\n")]);
    let list: String = (0..=1_000_000).map(|n| format!("{n}\n")).collect();
    p.forkfs("fork --files-from - draft").stdin(list).exits(2);
    assert_eq!(p.forkfs("list").json(0)["forks"], json!([]));
}

#[test]
fn oversized_or_endless_path_list_is_refused() {
    let p = Project::new();
    File::create(p.path("list")).unwrap().set_len((256 << 20) + 1).unwrap();
    for list in ["list", "/dev/zero"] {
        p.forkfs("fork -0 draft --files-from").arg(list).exits(2).says("256 MiB");
    }
}
