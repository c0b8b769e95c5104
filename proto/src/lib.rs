//! What crosses a boundary: messages on the service's socket, and the layouts of the BPF maps.

#![no_std]

pub mod maps;
