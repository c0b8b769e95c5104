//! Who is calling, and how much they may ask.

pub mod channel;
pub mod credentials;
pub mod peer;
pub mod pids;
pub mod users;
