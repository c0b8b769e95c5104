//! All that is unsafe: the BPF machine, the kernel's memory, and the maps.

#![allow(unsafe_code)]

pub mod maps;
pub mod objects;
pub mod repeat;
pub mod typed;
pub mod word;

use aya_ebpf::helpers::{bpf_get_current_pid_tgid, bpf_ktime_get_ns};

/// Defines a program in a section for which aya has no attribute that returns a value.
macro_rules! program {
    ($section:literal, fn $name:ident($context:ident) $body:block) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        #[unsafe(link_section = $section)]
        fn $name(context: *mut core::ffi::c_void) -> u32 {
            let $context = aya_ebpf::programs::RawTracePointContext::new(context);
            $body
        }
    };
}
pub(crate) use program;

/// Nanoseconds of the monotonic clock.
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments and cannot fail.
    unsafe { bpf_ktime_get_ns() }
}

pub fn current_thread() -> u32 {
    bpf_get_current_pid_tgid() as u32
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects this loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
