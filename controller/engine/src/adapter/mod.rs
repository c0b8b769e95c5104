//! What `forkfs-mcp` and the git adapter need of the engine. It is not for other programs.

mod records;

pub use self::records::{Placed, changed_by, forks, undoable};
