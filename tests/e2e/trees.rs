//! Forks of whole directories.

pub mod fixture;
pub mod listing;

mod changes;
mod conflicts;
mod databases;
mod flags;
mod fork;
mod limits;
mod model;
mod mounts;
mod races;
mod status;
mod templates;
mod tools;
mod undo;
