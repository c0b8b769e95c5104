//! The system service.

pub mod kernel;
