//! What crosses a boundary: messages on the service's socket, the layouts of the BPF maps, the
//! kernel module's upcalls, and git's variables.
//!
//! Without the default feature `std`, only [`maps`] is left.

#![cfg_attr(not(feature = "std"), no_std)]

#[cfg(feature = "std")]
pub mod git;
pub mod maps;
#[cfg(feature = "std")]
pub mod module;
#[cfg(feature = "std")]
pub mod socket;
#[cfg(feature = "std")]
pub mod worker;

#[cfg(feature = "std")]
pub use socket::{connection::*, message::*};
