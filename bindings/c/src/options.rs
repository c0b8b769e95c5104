//! `struct forkfs_options`, which may come from a newer header.

use std::ffi::c_int;

use forkfs_bindings::{Call, Errno, Failure, Request};

use crate::pointer::{List, Text};

const NO_SYNC: u32 = 0x01;
const SKIP_BUSY: u32 = 0x02;
const MERGE: u32 = 0x04;
const KEEP: u32 = 0x08;
const OVERWRITE: u32 = 0x10;
const IN_PLACE: u32 = 0x20;
const DRY_RUN: u32 = 0x40;
const FORCE: u32 = 0x80;

/// No header will come near it, so more is a `size` that was never set.
const LARGEST_SIZE: usize = 4096;

#[repr(C)]
struct Options {
    size: u32,
    flags: u32,
    mode: i32,
    timeout_ms: u32,
    directory: Text,
    store: Text,
    parent: Text,
    at: Text,
    method: Text,
    exclude: List,
    share: List,
    only: List,
}

/// Null, or as many bytes as the first field says.
#[repr(transparent)]
pub struct OptionsPointer(*const Options);

impl OptionsPointer {
    pub fn request(&self, call: Call) -> Result<Request, Failure> {
        let Some(it) = self.read()? else { return Ok(Request { call, ..Request::default() }) };
        // A dry run that was ignored would do real work.
        let strays = it.flags & !flags_of(call);
        if strays != 0 {
            return Err(Failure::usage(format!("this call does not take the flags {strays:#x}")));
        }
        let has = |flag| it.flags & flag != 0;
        Ok(Request {
            call,
            directory: it.directory.optional_path(),
            store: it.store.optional_path(),
            no_sync: has(NO_SYNC),
            mode: Some(mode(it.mode)?),
            timeout: (it.timeout_ms != 0).then(|| f64::from(it.timeout_ms) / 1000.0),
            parent: it.parent.optional_text("parent")?,
            at: it.at.optional_path(),
            exclude: it.exclude.texts("exclude")?,
            share: it.share.texts("share")?,
            method: it.method.optional_text("method")?,
            skip_busy: has(SKIP_BUSY),
            merge: has(MERGE),
            overwrite: has(OVERWRITE),
            in_place: has(IN_PLACE),
            keep: has(KEEP),
            only: if call == Call::Commit { it.only.optional_texts("only")? } else { None },
            dry_run: has(DRY_RUN),
            force: has(FORCE),
            ..Request::default()
        })
    }

    fn read(&self) -> Result<Option<&Options>, Failure> {
        if self.0.is_null() {
            return Ok(None);
        }
        // SAFETY: every version of the struct starts with its size.
        let size = unsafe { self.0.cast::<u32>().read() } as usize;
        if !(size_of::<Options>()..=LARGEST_SIZE).contains(&size) {
            let message = format!("the options' size is {size}; start from FORKFS_OPTIONS_INIT");
            return Err(Failure::usage(message));
        }
        // SAFETY: there are `size` bytes, which cover the fields that this library knows.
        let (known, unknown) = unsafe {
            let rest = size - size_of::<Options>();
            (&*self.0, std::slice::from_raw_parts(self.0.add(1).cast::<u8>(), rest))
        };
        if unknown.iter().any(|byte| *byte != 0) {
            let failure = Failure::usage("an option is newer than this library; upgrade it".into());
            return Err(Failure { errno: Errno::E2BIG, ..failure });
        }
        Ok(Some(known))
    }
}

fn flags_of(call: Call) -> u32 {
    const OF_ANY_TRANSACTION: u32 = NO_SYNC | OVERWRITE | IN_PLACE | DRY_RUN;
    match call {
        Call::Commit => OF_ANY_TRANSACTION | SKIP_BUSY | MERGE | KEEP,
        Call::Undo | Call::Restore => OF_ANY_TRANSACTION,
        Call::Discard => NO_SYNC | FORCE,
        _ => NO_SYNC,
    }
}

pub fn mode(number: c_int) -> Result<String, Failure> {
    match number {
        0 => Ok("agent".into()),
        1 => Ok("interactive".into()),
        2 => Ok("force".into()),
        _ => Err(Failure::usage(format!("{number} is not a mode: use a COMMIT_MODE_ constant"))),
    }
}
