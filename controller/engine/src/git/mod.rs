//! The git repositories of a forked tree.
//!
//! A fork's repository is one of its own ([`detach`]), and holds a note of its state at fork time.
//! A commit compares the note, the fork and the base ([`Planner`]), copies objects before its intent
//! ([`transfer`]), and moves refs, settings and index entries after its end ([`apply`]).
//!
//! Git's files are copied, and compared to see that nothing changed, so neither takes git. Where
//! they differ, the `git` command says what they mean.

mod apply;
mod assemble;
mod command;
mod config;
mod detach;
mod draft;
mod files;
mod includes;
mod index;
mod leftovers;
mod merge;
mod modules;
mod note;
mod park;
mod plan;
mod query;
mod reach;
mod ref_locks;
mod refs;
mod repository;
mod restage;
mod restamp;
mod settings;
mod sides;
mod staged_only;
mod strays;
mod transfer;
mod update;

pub use apply::apply;
pub use command::path_of;
pub use detach::{borrow, detach, is_contained};
pub use files::{link as link_object, link_all as link_objects};
pub use leftovers::leftovers;
pub use modules::{Checkouts, Pointer};
pub use note::{Snapshot, rebase, snapshot};
pub use plan::{Planner, can_mirror, has_work};
pub use query::{ancestors, ignored, is_repository, is_trusted_by_path, object_format};
pub use repository::ObjectFormat;
pub use restamp::Written;
pub use sides::Scope;
pub use transfer::transfer;
pub use update::Update;
