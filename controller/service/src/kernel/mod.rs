//! The BPF programs, and what they know.
