//! From reports to text and JSON.

mod diff;
pub mod json;
pub mod messages;
pub mod screen;
mod table;
pub mod text;
