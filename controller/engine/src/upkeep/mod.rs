//! Looking after a store: recovery, collection, checks and repair.

pub mod check;
pub mod collect;
mod expire;
pub mod layers;
mod orphans;
pub mod rebuild;
pub mod recover;
mod retired;
pub mod storage;
pub mod trash;
