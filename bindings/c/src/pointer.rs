//! The pointers that a C caller passes. Rust code can't make one, so each is null or keeps the promise
//! that `forkfs.h` asks for, until the call returns.

use std::ffi::{CStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use forkfs_bindings::{Bytes, Errno, Failure};

const PATH_MAX: usize = 4096;

/// A string that ends with a NUL.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Text(*const c_char);

/// An array of such strings: as many as its count says, or else up to a null pointer.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct List(*const Text);

/// `PATH_MAX` bytes to write to.
#[repr(transparent)]
pub struct PathBuffer(*mut u8);

fn null(what: &str) -> Failure {
    Failure::usage(format!("`{what}` is or holds a null pointer"))
}

impl Text {
    pub fn optional_path(self) -> Option<Bytes> {
        // SAFETY: it is a string, which is copied before the call returns.
        (!self.0.is_null()).then(|| Bytes(unsafe { CStr::from_ptr(self.0) }.to_bytes().into()))
    }

    pub fn optional_text(self, what: &str) -> Result<Option<String>, Failure> {
        let text = self.optional_path().map(|bytes| String::from_utf8(bytes.0)).transpose();
        text.map_err(|_| Failure::usage(format!("`{what}` is not UTF-8")))
    }

    pub fn path(self, what: &str) -> Result<Bytes, Failure> {
        self.optional_path().ok_or_else(|| null(what))
    }

    pub fn text(self, what: &str) -> Result<String, Failure> {
        self.optional_text(what)?.ok_or_else(|| null(what))
    }
}

impl List {
    /// `count` is the one that came with it.
    pub fn paths(self, count: usize, what: &str) -> Result<Vec<Bytes>, Failure> {
        if count > forkfs::MAX_PATHS {
            let most = forkfs::MAX_PATHS;
            return Err(Failure::usage(format!(
                "one call takes at most {most} paths, not {count}"
            )));
        } else if count > 0 && self.0.is_null() {
            return Err(null(what));
        }
        // SAFETY: the array has `count` entries.
        (0..count).map(|index| unsafe { self.0.add(index).read() }.path(what)).collect()
    }

    pub fn optional_texts(self, what: &str) -> Result<Option<Vec<String>>, Failure> {
        (!self.0.is_null()).then(|| self.texts(what)).transpose()
    }

    /// For a list that has no count.
    pub fn texts(self, what: &str) -> Result<Vec<String>, Failure> {
        if self.0.is_null() {
            return Ok(Vec::new());
        }
        // SAFETY: a null pointer ends the array, and nothing is read after it.
        let entries = (0..).map(|index| unsafe { self.0.add(index).read() });
        entries.map_while(|entry| entry.optional_text(what).transpose()).collect()
    }
}

impl PathBuffer {
    pub fn check(&self) -> Result<(), Failure> {
        if self.0.is_null() { Err(null("out")) } else { Ok(()) }
    }

    pub fn fill(&self, path: &Path) -> Result<(), Failure> {
        self.check()?;
        let bytes = [path.as_os_str().as_bytes(), b"\0"].concat();
        if bytes.len() > PATH_MAX {
            let failure = Failure::usage(format!("{} is longer than PATH_MAX", path.display()));
            return Err(Failure { errno: Errno::ENAMETOOLONG, ..failure });
        }
        // SAFETY: the buffer has room for them, and `bytes` is ours, so the two don't overlap.
        unsafe { self.0.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Ok(())
    }
}
