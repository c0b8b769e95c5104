//! Has a C compiler compare the module's header with what this side believes.

use std::fmt::Write as _;
use std::io::Write as _;
use std::process::{Command, Stdio};

use forkfs::mount::{self, Mark};
use forkfs_proto::module::{CONSTANTS, LAYOUTS, Request};

const HEADER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/uapi.h");

/// A condition for each definition, after its name.
fn beliefs() -> Vec<(String, String)> {
    let mark = Mark { filled: true, size: 2, mtime: 0, id: Vec::new() }.encode();
    let offset = |byte| mark.iter().position(|&it| it == byte).unwrap() as u32;
    let of_mark =
        [("MARK_FILLED", offset(1)), ("MARK_SIZE", offset(2)), ("MARK_MIN", mark.len() as u32)];
    let numbers =
        CONSTANTS.iter().chain(&of_mark).map(|&(name, value)| (format!("FORKFS_{name}"), value));
    let ioctls = [
        ("FIGETMAXVERSIONS", crate::FIGETMAXVERSIONS),
        ("FISETMAXVERSIONS", crate::FISETMAXVERSIONS),
    ];
    let numbers = numbers.chain(ioctls.map(|(name, value)| (name.to_owned(), value)));
    let mut all: Vec<_> =
        numbers.map(|(name, value)| (name.clone(), format!("{name} == {value}U"))).collect();
    let texts = [
        ("STORE_NAME", mount::STORE_NAME),
        ("STORE_XATTR", str::from_utf8(mount::STORE_XATTR).unwrap()),
        ("MARK_XATTR", mount::MARK),
        ("ASK_LOWER", mount::ASK_LOWER),
        ("ASK_FILL", mount::ASK_FILL),
        ("ASK_SETTLE", mount::ASK_SETTLE),
        ("ASK_REFRESH", mount::ASK_REFRESH),
    ];
    all.extend(texts.map(|(name, text)| {
        (format!("FORKFS_{name}"), format!("!__builtin_strcmp(FORKFS_{name}, {text:?})"))
    }));
    for (name, size, members) in LAYOUTS {
        let name = format!("forkfs_{}", name.to_lowercase());
        let mut condition = format!("sizeof(struct {name}) == {size}");
        for (member, offset, size) in *members {
            write!(condition, " && __builtin_offsetof(struct {name}, {member}) == {offset}")
                .unwrap();
            write!(condition, " && sizeof(((struct {name} *)0)->{member}) == {size}").unwrap();
        }
        all.push((name, condition));
    }
    all
}

#[test]
fn each_definition_of_the_header_is_the_same_here() {
    let (beliefs, header) = (beliefs(), std::fs::read_to_string(HEADER).unwrap());
    let defined =
        header.lines().filter_map(|it| it.strip_prefix("#define ").or(it.strip_prefix("struct ")));
    for name in
        defined.filter_map(|it| it.split_whitespace().next()).filter(|it| !it.starts_with('_'))
    {
        assert!(beliefs.iter().any(|it| it.0 == name), "nothing checks {name}");
    }
    let mut compiler = Command::new("cc");
    compiler.args(["-fsyntax-only", "-include", HEADER, "-x", "c", "-"]).stdin(Stdio::piped());
    let mut compiler = compiler.spawn().unwrap();
    for (name, condition) in &beliefs {
        writeln!(compiler.stdin.as_ref().unwrap(), "_Static_assert({condition}, \"{name}\");")
            .unwrap();
    }
    assert!(compiler.wait().unwrap().success());
}

#[test]
fn request_whose_lengths_do_not_add_up_is_refused() {
    let mut bytes = [vec![0; size_of::<Request>()], b"ab".to_vec()].concat();
    assert_eq!(Request::parse(&bytes), None);
    assert_eq!(Request::parse(&bytes[..9]), None);
    let length = std::mem::offset_of!(Request, names)
        + std::mem::offset_of!(forkfs_proto::module::Name, length);
    bytes[length..][..4].copy_from_slice(&2_u32.to_ne_bytes());
    assert_eq!(Request::parse(&bytes).unwrap().1, [&b"ab"[..], b""]);
}
