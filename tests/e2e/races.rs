//! Other processes act while a commit runs: none of their writes is lost, and nobody hangs.

mod appender;
mod late;
mod rivals;
pub mod stopped;
