//! The BPF programs: which files under watched paths are open, and the gate.
//!
//! This file has the entry points. `docs/internals/ebpf.md` explains the design.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod filter;
mod gate;
mod list;
mod moves;
mod opens;
mod passes;
mod request;
mod sys;
mod table;
mod watches;

use aya_ebpf::macros::{fentry, fexit, lsm};
use aya_ebpf::programs::{FEntryContext, FExitContext, LsmContext};
use forkfs_proto::maps::{FAILED, Field};
use sys::objects::{Dentry, File, Task};
use sys::typed::Typed;

/// Every open comes here, whoever asked for it. A hook at a function's entry costs half as much as
/// one at its exit, so this runs before the open is known to succeed.
#[fentry(function = "security_file_open")]
fn opened(context: FEntryContext) {
    opens::notice(Typed::argument(&context, 0), Task::current);
}

/// The last reference to a file has gone, or its open has failed.
#[fentry(function = "security_file_free")]
fn closed(context: FEntryContext) {
    table::remove(File(Typed::argument(&context, 0).address()));
}

/// A file that waited in a socket during a pass was in no task, so the pass did not see it.
#[fentry(function = "security_file_receive")]
fn received(context: FEntryContext) {
    opens::notice(Typed::argument(&context, 0), Task::current);
}

#[fentry(function = "__d_move")]
fn moving(context: FEntryContext) {
    moves::before(Dentry(Typed::argument(&context, 0).address()));
}

#[fexit(function = "__d_move")]
fn moved(context: FExitContext) {
    let dentry = |index| Dentry(Typed::argument(&context, index).address());
    let is_exchange = context.arg::<u8>(2) != 0;
    moves::after(dentry(0), dentry(1), is_exchange);
}

/// Runs after an opener has waited for a lease, and before it truncates or gets its descriptor.
#[lsm(hook = "file_post_open")]
fn gate(context: LsmContext) -> i32 {
    const ESTALE: i32 = 116;
    if gate::refuses(Typed::argument(&context, 0)) { -ESTALE } else { 0 }
}

// The context of `task_file` is the iterator, a task, a descriptor and its file.
sys::program!("iter/task_file", fn pass_descriptors(context) {
    let (task, file) = (Typed::argument(&context, 1), Typed::argument(&context, 3));
    if !task.is_null() && !file.is_null() {
        opens::notice(file, || Task(task.address()));
    }
    0
});

// The context of `task_vma` is the iterator, a task and a mapping. A running program is mapped.
sys::program!("iter/task_vma", fn pass_mappings(context) {
    let (task, mapping) = (Typed::argument(&context, 1), Typed::argument(&context, 2));
    if !task.is_null() && !mapping.is_null() {
        let file = mapping.follow(Field::MappingFile.into());
        if !file.is_null() {
            opens::notice(file, || Task(task.address()));
        }
    }
    0
});

// Attached to nothing: the service runs it, in its own thread, and one request at a time.
sys::program!("raw_tp/request", fn request(context) {
    request::answer(context.arg(0), context.arg(1), context.arg(2)).unwrap_or(FAILED)
});
