//! Whatever strikes at whichever step, every path is left old or every path new.

mod after_crash;
pub mod crash_matrix;
mod large;
pub mod state;
mod trees;
mod workloads;
