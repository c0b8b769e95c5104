//! Forks of whole directories.

pub mod fixture;
pub mod listing;

mod between_commits;
mod changes;
mod conflicts;
mod databases;
mod flags;
mod fork;
mod late;
mod lazy;
mod limits;
mod methods;
mod model;
mod mounts;
mod orphans;
mod overwrite;
mod places;
mod races;
mod status;
mod templates;
mod tools;
mod undo;
