//! What commits leave behind: the log and the versions, and the ways back through them.

mod exempt;
pub mod last_commit;
pub mod limit;
pub mod log;
pub mod purge;
pub mod restore;
pub mod undo;
pub mod versions;
