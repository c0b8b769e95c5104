//! From reports to text and JSON.

mod diff;
mod forks;
mod history;
pub mod json;
pub mod messages;
pub mod screen;
mod service;
mod store;
mod table;
pub mod text;
mod volume;
mod words;
