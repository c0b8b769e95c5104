//! The functions of `forkfs.h`, which states what each asks of its caller.
//!
//! Pointers come in as the types of [`pointer`], whose promises the C caller keeps. So the functions
//! here have no unsafe code but their exported names.

#![allow(unsafe_code)]

mod boundary;
mod options;
mod pointer;
mod report;

use std::ffi::{c_char, c_int};
use std::ptr;

use forkfs_bindings::{Call, Failure, Request};

use crate::boundary::{LAST_ERROR, call, call_for_path};
use crate::options::OptionsPointer as Options;
use crate::pointer::{List, PathBuffer, Text};
use crate::report::Report;

/// `forkfs_report **`.
type Out<'a> = Option<&'a mut std::mem::MaybeUninit<Box<Report>>>;

/// `FORKFS_ALL`.
const ALL: usize = usize::MAX;
/// `FORKFS_NEWEST`.
const NEWEST: u64 = u64::MAX;

fn of_one(call: Call, base: Text, name: Text) -> Result<Request, Failure> {
    let paths = Some(vec![base.path("base")?]);
    Ok(Request { call, paths, name: name.text("name")?, ..Request::default() })
}

fn of_many(request: Request, bases: List, count: usize, name: Text) -> Result<Request, Failure> {
    let all = count == ALL && request.call != Call::Fork;
    let paths = if all { None } else { Some(bases.paths(count, "bases")?) };
    Ok(Request { paths, name: name.text("name")?, ..request })
}

fn of_file(request: Request, file: Text) -> Result<Request, Failure> {
    Ok(Request { paths: Some(vec![file.path("file")?]), ..request })
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_fork(base: Text, name: Text, out: PathBuffer) -> c_int {
    call_for_path(out, || of_one(Call::Fork, base, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_resolve(base: Text, name: Text, out: PathBuffer) -> c_int {
    call_for_path(out, || of_one(Call::Path, base, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_commit(base: Text, name: Text) -> c_int {
    call(None, || of_one(Call::Commit, base, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_commit_ex(base: Text, name: Text, mode: c_int) -> c_int {
    call(None, || {
        Ok(Request { mode: Some(options::mode(mode)?), ..of_one(Call::Commit, base, name)? })
    })
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_discard(base: Text, name: Text) -> c_int {
    call(None, || of_one(Call::Discard, base, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_recover() -> c_int {
    call(None, || Ok(Request { call: Call::Recover, ..Request::default() }))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_close() -> c_int {
    call(None, || Ok(Request { call: Call::Close, ..Request::default() }))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_last_error() -> *const c_char {
    let last = LAST_ERROR.try_with(|last| last.borrow().as_ref().map(|text| text.as_ptr()));
    last.ok().flatten().unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_fork_many(
    bases: List,
    count: usize,
    name: Text,
    how: Options,
    out: Out,
) -> c_int {
    call(out, || of_many(how.request(Call::Fork)?, bases, count, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_commit_many(
    bases: List,
    count: usize,
    name: Text,
    how: Options,
    out: Out,
) -> c_int {
    call(out, || of_many(how.request(Call::Commit)?, bases, count, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_discard_many(
    bases: List,
    count: usize,
    name: Text,
    how: Options,
    out: Out,
) -> c_int {
    call(out, || of_many(how.request(Call::Discard)?, bases, count, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_diff(bases: List, count: usize, name: Text, how: Options, out: Out) -> c_int {
    call(out, || of_many(how.request(Call::Diff)?, bases, count, name))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_list(how: Options, out: Out) -> c_int {
    call(out, || how.request(Call::List))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_log(most: usize, how: Options, out: Out) -> c_int {
    call(out, || Ok(Request { number: Some(most as u64), ..how.request(Call::Log)? }))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_undo(id: u64, how: Options, out: Out) -> c_int {
    call(out, || match id {
        0 => Err(Failure::usage(
            "0 is the id of no commit; for the newest, use FORKFS_NEWEST".into(),
        )),
        _ => Ok(Request { number: (id != NEWEST).then_some(id), ..how.request(Call::Undo)? }),
    })
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_versions(file: Text, how: Options, out: Out) -> c_int {
    call(out, || of_file(how.request(Call::Versions)?, file))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_restore(file: Text, number: u64, how: Options, out: Out) -> c_int {
    call(out, || of_file(Request { number: Some(number), ..how.request(Call::Restore)? }, file))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_holders(paths: List, count: usize, how: Options, out: Out) -> c_int {
    call(out, || {
        Ok(Request { paths: Some(paths.paths(count, "paths")?), ..how.request(Call::Holders)? })
    })
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_gc(how: Options, out: Out) -> c_int {
    call(out, || how.request(Call::Gc))
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_report_get(
    report: Option<&Report>,
    list: c_int,
    index: usize,
) -> *const c_char {
    report.and_then(|report| report.get(list, index)).map_or(ptr::null(), |it| it.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_report_id(report: Option<&Report>) -> u64 {
    report.and_then(Report::id).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_report_json(report: Option<&Report>) -> *const c_char {
    report.and_then(Report::json).map_or(ptr::null(), |it| it.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn forkfs_report_free(report: Option<Box<Report>>) {
    drop(report);
}
