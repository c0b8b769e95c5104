//! Loops that are too long for the verifier to follow step by step.

use core::ffi::c_void;
use core::ops::ControlFlow;

use aya_ebpf::helpers::bpf_loop;

use super::word::Word;

/// Calls `body` with 0, 1, … up to `times`, or until it breaks.
///
/// Every variable that `body` changes must start as a value that the verifier does not know, such
/// as [`unknown_zero`]. Linux 6.1 follows only the first round, and deletes what that cannot reach.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> ControlFlow<()>>(times: u32, mut body: F) {
    extern "C" fn round<F: FnMut(u32) -> ControlFlow<()>>(index: u32, body: &mut F) -> u64 {
        u64::from(body(index).is_break())
    }
    // SAFETY: the helper calls `round` with the given pointer, and only until it returns.
    unsafe { bpf_loop(times, round::<F> as *mut c_void, (&raw mut body).cast(), 0) };
}

/// Zero, though neither the compiler nor the verifier can tell.
pub fn unknown_zero() -> u64 {
    static ZERO: Word = Word::zero();
    ZERO.get()
}
