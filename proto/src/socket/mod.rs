//! The service's socket, from bytes up: [`wire`] encodes values, [`frame`] carries them with their
//! descriptors, [`message`] says what they mean, and [`connection`] is the client.

#[macro_use]
pub mod wire;
pub mod connection;
pub mod frame;
pub mod message;
