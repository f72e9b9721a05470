//! AMX. Linux lets a process use the tiles once it has asked, and adds their 8 KiB to a thread's signal frames when that
//! thread first uses one. So frames of two sizes move between host threads that may each have either.

use std::arch::asm;

use nix::errno::Errno;

pub const ARCH_REQ_XCOMP_PERM: i32 = 0x1023;
const DATA_COMPONENT: u32 = 18;
/// Bits of an XSAVE mask.
pub(super) const CONFIGURATION: u64 = 1 << 17;
pub(super) const DATA: u64 = 1 << DATA_COMPONENT;

/// For the whole process. Where there are no tiles, nothing will use them.
pub fn permit_tiles() {
    // SAFETY: the call takes no pointer.
    let _ =
        Errno::result(unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_REQ_XCOMP_PERM, u64::from(DATA_COMPONENT)) });
}

/// Without this, `rt_sigreturn` would take a frame with tiles for a damaged one, and drop most of its registers.
///
/// # Safety
/// The processor has tiles, and this thread's hold nothing.
pub(super) unsafe fn enlarge_frames() {
    permit_tiles();
    // The first palette, in which tile 0 has one row of four bytes.
    let mut configuration = [0u8; 64];
    (configuration[0], configuration[16], configuration[48]) = (1, 4, 1);
    // SAFETY: as the caller promises; the instructions only read the configuration.
    unsafe {
        asm!("ldtilecfg [{}]", "tilezero tmm0", "tilerelease", in(reg) &configuration, options(nostack, readonly))
    };
}

/// Whether some tile is not zero. Linux has then enlarged this thread's frames.
///
/// # Safety
/// The processor has tiles.
pub(super) unsafe fn are_in_use() -> bool {
    const COMPONENTS_IN_USE: u32 = 1;
    // SAFETY: a processor with tiles has this register.
    unsafe { std::arch::x86_64::_xgetbv(COMPONENTS_IN_USE) & DATA != 0 }
}

/// Adds this thread's tiles to the XSAVE area at the start of `area`, and gives where they end.
///
/// # Safety
/// The processor has tiles, and `area` is aligned to 64 bytes.
pub(super) unsafe fn save_into(area: &mut [u8]) -> usize {
    #[allow(unused_unsafe, reason = "older compilers need it")]
    // SAFETY: a processor with tiles has this leaf.
    let place = unsafe { std::arch::x86_64::__cpuid_count(0xd, DATA_COMPONENT) };
    let end = (place.ebx + place.eax) as usize;
    // SAFETY: the instruction writes the header and this one component, which lie in the slice.
    unsafe {
        asm!("xsave64 [{}]", in(reg) area[..end].as_mut_ptr(), in("eax") DATA as u32, in("edx") 0, options(nostack))
    };
    end
}
