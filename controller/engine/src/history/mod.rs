//! What commits leave behind: the log and the versions, and the ways back through them.

pub mod keeper;
pub mod last_commit;
mod left_alone;
pub mod limit;
pub mod log;
pub mod purge;
pub mod restore;
pub mod undo;
pub mod versions;
