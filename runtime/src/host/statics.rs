//! Giving a forked child a runtime that is as good as new, without an exec that would take its memory.
//!
//! The child has one thread, and the locks and queues of the others are frozen in whatever state they had. Those on the
//! heap are simply never used again. What is left are the static variables of dexrun and its crates, among them
//! `parking_lot`'s table of waiters. The child sets them all back to what they were when `main` began. The C library
//! looks after its own.

use std::ops::Range;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use memmap2::MmapMut;

const STACK_BYTES: usize = 8 << 20;

static PRISTINE: AtomicPtr<u8> = AtomicPtr::new(std::ptr::null_mut());

/// The executable's `.data` and `.bss`.
fn variables() -> Range<usize> {
    // SAFETY: the auxiliary vector describes this executable's program headers, which stay mapped.
    let (address, headers) = unsafe {
        let (address, count) = (libc::getauxval(libc::AT_PHDR), libc::getauxval(libc::AT_PHNUM));
        (address, std::slice::from_raw_parts(address as *const libc::Elf64_Phdr, count as usize))
    };
    let last =
        |kind| headers.iter().rfind(|header| header.p_type == kind).map(|it| it.p_vaddr..it.p_vaddr + it.p_memsz);
    let base = address - last(libc::PT_PHDR).expect("dexrun is linked dynamically").start;
    let writable = last(libc::PT_LOAD).expect("an executable has segments");
    let start = last(libc::PT_GNU_RELRO).map_or(writable.start, |constant| constant.end.max(writable.start));
    (base + start) as usize..(base + writable.end) as usize
}

/// The first thing that `main` does.
pub fn remember_statics() {
    let variables = variables();
    let copy = vec![0u8; variables.len()].leak().as_mut_ptr();
    PRISTINE.store(copy, Relaxed);
    // SAFETY: both are as long, and the process has one thread.
    unsafe { std::ptr::copy_nonoverlapping(variables.start as *const u8, copy, variables.len()) };
}

/// Runs `life` on a new stack, so that generations of forks do not pile up on one.
///
/// # Safety
/// The caller is the child of the C library's `fork`, and `life` uses nothing that a thread of the parent could have
/// been using.
pub unsafe fn start_afresh(life: impl FnOnce() + 'static) -> ! {
    extern "C" fn enter(life: *mut Box<dyn FnOnce()>) -> ! {
        // SAFETY: it is the box from below.
        unsafe { Box::from_raw(life)() };
        super::abandon()
    }
    let (variables, life) = (variables(), Box::into_raw(Box::new(Box::new(life) as Box<dyn FnOnce()>)));
    let Ok(stack) = MmapMut::map_anon(STACK_BYTES) else {
        super::abandon_child("dexrun: a forked child has no memory\n")
    };
    let top = Box::leak(Box::new(stack)).as_mut_ptr_range().end;
    // SAFETY: no reference to a static is used again, as the caller promises, and the stack is new and aligned.
    unsafe {
        std::ptr::copy_nonoverlapping(PRISTINE.load(Relaxed), variables.start as *mut u8, variables.len());
        std::arch::asm!("mov rsp, {}", "xor ebp, ebp", "call {}", in(reg) top, sym enter, in("rdi") life, options(noreturn))
    }
}
