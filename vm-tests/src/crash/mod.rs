//! Power cuts.
//!
//! A *trial* runs a workload once in a guest, over dm-log-writes. Its *recording* holds each write
//! and flush that reached the disk, and among them *marks* that say how far the workload had got.
//! From it come the *states* in which a power cut could have left the disk. Each is written to an
//! image, which is mounted and judged by what the marks before it promise.

mod campaign;
pub mod forkfs;
pub mod inside;
mod recording;
pub mod replay;
mod report;
mod rig;
pub mod script;
mod state;
mod trial;
