//! One open file: what it holds, whether it has changed, and how to copy it.

pub mod content;
pub mod flags;
pub mod mark;
pub mod mend;
pub mod meta;
pub mod state;
