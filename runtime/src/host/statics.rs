//! Giving a forked child a runtime that is as good as new, without an exec that would take its memory.
//!
//! The child has one thread, and the locks and queues of the others are frozen in whatever state they had. Those on the
//! heap are simply never used again. What is left are the static variables of dexrun and its crates, among them
//! `parking_lot`'s table of waiters. The child sets them all back to what they were when `main` began, and its
//! thread's thread-locals with them. The two refer to each other: a `ThreadId` that outlived std's counter would be given to
//! a second thread. The C library looks after its own.

use std::ops::Range;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use memmap2::MmapMut;

const STACK_BYTES: usize = 8 << 20;

static PRISTINE: AtomicPtr<u8> = AtomicPtr::new(std::ptr::null_mut());

/// The executable's last segment of this kind, with the address at which it has been loaded.
fn segment(kind: u32) -> Option<libc::Elf64_Phdr> {
    // SAFETY: the auxiliary vector describes this executable's program headers, which stay mapped.
    let (address, headers) = unsafe {
        let (address, count) = (libc::getauxval(libc::AT_PHDR), libc::getauxval(libc::AT_PHNUM));
        (address, std::slice::from_raw_parts(address as *const libc::Elf64_Phdr, count as usize))
    };
    let last = |kind| headers.iter().rfind(|header| header.p_type == kind);
    let base = address - last(libc::PT_PHDR).expect("dexrun is linked dynamically").p_vaddr;
    last(kind).map(|header| libc::Elf64_Phdr { p_vaddr: base + header.p_vaddr, ..*header })
}

/// The executable's `.data` and `.bss`.
fn variables() -> Range<usize> {
    let (writable, end) =
        (segment(libc::PT_LOAD).expect("an executable has segments"), |it: libc::Elf64_Phdr| it.p_vaddr + it.p_memsz);
    let start = segment(libc::PT_GNU_RELRO).map_or(0, end).max(writable.p_vaddr);
    start as usize..end(writable) as usize
}

/// Gives the executable's thread-locals in this thread the values that they have in a new one.
///
/// # Safety
/// No reference to one is used again, and the thread never runs their destructors.
unsafe fn reset_thread_locals() {
    let Some(libc::Elf64_Phdr { p_vaddr, p_filesz, p_memsz, p_align, .. }) = segment(libc::PT_TLS) else { return };
    // SAFETY: on x86-64 they end just below the thread pointer, and are aligned as their image is.
    unsafe {
        let start = libc::pthread_self() - p_memsz;
        let start = (start - (start.wrapping_sub(p_vaddr) & (p_align - 1))) as *mut u8;
        std::ptr::write_bytes(start, 0, p_memsz as usize);
        std::ptr::copy_nonoverlapping(p_vaddr as *const u8, start, p_filesz as usize);
    }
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
/// been using. It does not call `pthread_exit`.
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
    // SAFETY: no reference to a static or a thread-local is used again, as the caller promises, and the stack is new and aligned.
    unsafe {
        std::ptr::copy_nonoverlapping(PRISTINE.load(Relaxed), variables.start as *mut u8, variables.len());
        reset_thread_locals();
        std::arch::asm!("mov rsp, {}", "xor ebp, ebp", "call {}", in(reg) top, sym enter, in("rdi") life, options(noreturn))
    }
}
