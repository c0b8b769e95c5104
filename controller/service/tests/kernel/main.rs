//! Tests of the BPF programs. They run only in guests: see `docs/internals/guest-tests.md`.

mod actor;
mod gate;
mod holders;
mod preempted;
mod random;
mod scene;
mod sys;
