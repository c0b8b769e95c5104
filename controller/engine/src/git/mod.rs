//! The git repositories of a forked tree.
//!
//! A fork's repository is one of its own ([`detach`]), and holds a note of its state at fork time.
//! A commit compares the note, the fork and the base ([`plan`]), copies objects before its intent
//! ([`transfer`]), and moves refs and index entries after its end ([`apply`]).
//!
//! Forking needs no git, nor does seeing that nothing changed. The rest drives the `git` command.

mod apply;
mod command;
mod config;
mod detach;
mod files;
mod index;
mod leftovers;
mod merge;
mod note;
mod park;
mod plan;
mod query;
mod ref_locks;
mod refs;
mod repository;
mod restage;
mod restamp;
mod strays;
mod transfer;
mod update;

pub use apply::apply;
pub use detach::{borrow, detach, is_contained};
pub use files::{link as link_object, link_all as link_objects};
pub use leftovers::leftovers;
pub use note::{Snapshot, rebase, snapshot};
pub use plan::plan;
pub use query::{ancestors, ignored, is_repository};
pub use transfer::transfer;
pub use update::Update;
