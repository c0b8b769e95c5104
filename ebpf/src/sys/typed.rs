//! Pointers whose type the verifier knows: a hook's arguments, and what they lead to.
//!
//! These are read with plain loads, which is what makes an unwatched open cheap. Rust has no CO-RE
//! relocations, but offsets in read-only data are constants to the verifier, and serve as well.

use core::arch::asm;

use aya_ebpf::EbpfContext;
use forkfs_proto::maps::Field;

use super::maps::OFFSETS;

#[derive(Clone, Copy)]
pub struct Offset(pub u64);

impl From<Field> for Offset {
    #[inline(always)]
    fn from(field: Field) -> Self {
        // SAFETY: a reference is valid to read. Volatile, because the loader sets the value.
        Offset(unsafe { core::ptr::read_volatile(&OFFSETS[field as usize]) }.into())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Typed(*const u8);

impl Typed {
    #[inline(always)]
    pub fn argument(context: &impl EbpfContext, index: usize) -> Self {
        // SAFETY: the verifier rejects the program unless the hook has this argument.
        Typed(unsafe { context.as_ptr().cast::<*const u8>().add(index).read_volatile() })
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    #[inline(always)]
    pub fn read<T: Copy>(self, offset: Offset) -> T {
        // SAFETY: the verifier checks the load against the structure, and a fault reads as zero.
        unsafe { self.0.add(offset.0 as usize).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn follow(self, offset: Offset) -> Typed {
        Typed(self.read(offset))
    }

    /// The pointer as a number. The verifier forbids multiplying a pointer, but not negating it,
    /// and takes the result for a number.
    #[inline(always)]
    pub fn address(self) -> u64 {
        let mut address = self.0 as u64;
        // SAFETY: this changes only its register.
        unsafe { asm!("{0} = -{0}", "{0} = -{0}", inout(reg) address, options(pure, nomem)) };
        address
    }
}
