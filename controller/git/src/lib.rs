//! A directory and its forks as the branches of a git remote. It is for `git-remote-forkfs`.
//!
//! The directories are the truth. A private bare `repository` in the store holds their history, and each
//! fetch and push first brings it up to date with a `snapshot` of all that the `policy` lets out. Stock
//! `git upload-pack` serves fetches from it. A `push` is checked in quarantine and applied by the engine
//! before any ref moves. Git arrives through the remote [`helper`], or over [`http`].

mod branch;
mod dump;
mod error;
pub mod helper;
pub mod http;
mod listing;
mod packet;
mod policy;
mod push;
mod remote;
mod repository;
mod snapshot;
mod tables;

pub use error::{Error, Result, printable};
pub use remote::Settings;
