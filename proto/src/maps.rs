//! The layouts that the BPF programs and the service share.
