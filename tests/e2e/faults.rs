//! Whatever strikes at whichever step, every path is left old or every path new.

mod after_crash;
mod large;
pub mod state;
pub mod sweep;
mod trees;
mod workloads;
