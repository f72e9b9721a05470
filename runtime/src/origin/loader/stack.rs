//! The first thread's stack: arguments, environment and auxiliary vector, as the x86-64 ABI lays them out.

use std::ffi::CString;
use std::ops::Range;

use dex_dsm::space::Protection;
use dex_dsm::{GuestAddr, PAGE_BYTES, PageRange};
use nix::sys::resource::{Resource, getrlimit};

use super::{Program, vdso};
use crate::host::{E2BIG, SysResult, require};
use crate::node::GuestMemory;

const TOP: GuestAddr = GuestAddr(vdso::BASE.0 - (1 << 20));
/// What an unlimited stack gets. Untouched pages cost nothing.
const LARGEST_BYTES: u64 = 64 << 30;
/// Untouched pages do count against a hard `ulimit -v`, so the stack gets at most one part in so many of that.
const ADDRESS_SPACE_PER_STACK: u64 = 16;
const SMALLEST_BYTES: u64 = 256 << 10;
/// Linux's limit on arguments and environment together, whatever the stack's.
pub const MOST_ARGUMENT_BYTES: u64 = 6 << 20;
const AT_MINSIGSTKSZ: u64 = 51;

#[derive(Clone)]
pub struct StackLayout {
    pub pointer: GuestAddr,
    pub arguments: Range<GuestAddr>,
    pub environment: Range<GuestAddr>,
    /// Pairs of key and value, ending with zeros.
    pub auxiliary: Vec<u64>,
}

/// The stack that `ulimit -s` now allows. It is mapped whole, and does not grow by faults.
pub fn stack_pages() -> PageRange {
    let limit = getrlimit(Resource::RLIMIT_STACK).map_or(0, |(soft, _)| soft);
    let share = getrlimit(Resource::RLIMIT_AS).map_or(u64::MAX, |(_, hard)| hard / ADDRESS_SPACE_PER_STACK);
    GuestAddr(TOP.0 - limit.min(share).clamp(SMALLEST_BYTES, LARGEST_BYTES)).page_up()..TOP.page()
}

pub(super) fn build(
    memory: &mut GuestMemory,
    program: &Program,
    environment: &[CString],
    facts: &[(u64, u64)],
    executable: bool,
) -> SysResult<StackLayout> {
    let mut random = [0u8; 16];
    // SAFETY: the call writes at most the buffer's length.
    unsafe { libc::getrandom(random.as_mut_ptr().cast(), random.len(), 0) };
    let texts = program.arguments.iter().chain(environment).chain([&program.name]).map(|text| text.as_bytes_with_nul());
    let pieces: Vec<&[u8]> = [&random[..], b"x86_64\0"].into_iter().chain(texts).chain([&[0u8; 8][..]]).collect();
    let strings = pieces.concat();
    let strings_at = GuestAddr(TOP.0 - strings.len() as u64);
    let addresses: Vec<u64> = pieces
        .iter()
        .scan(strings_at.0, |next, piece| Some(std::mem::replace(next, *next + piece.len() as u64)))
        .collect();
    let (arguments, rest) = addresses[2..].split_at(program.arguments.len());
    let (variables, name_at) = (&rest[..environment.len()], rest[environment.len()]);

    let own = [(libc::AT_RANDOM, addresses[0]), (libc::AT_PLATFORM, addresses[1]), (libc::AT_EXECFN, name_at)];
    let entries = facts.iter().copied().chain(own).chain(inherited_facts()).chain([(0, 0)]);
    let auxiliary: Vec<u64> = entries.flat_map(|(key, value)| [key, value]).collect();
    let words = [&[arguments.len() as u64], arguments, &[0], variables, &[0], &auxiliary].concat();
    let pointer = GuestAddr((strings_at.0 - 8 * words.len() as u64) & !15);

    let pages = stack_pages();
    require(pointer.0 > pages.start.addr().0 + PAGE_BYTES as u64, E2BIG)?;
    let protection = Protection(Protection::READ_WRITE.0 | if executable { libc::PROT_EXEC } else { 0 });
    memory.shared.mappings.change().map_labelled(pages, protection, "stack")?;
    memory.write(strings_at, &strings)?;
    memory.write(pointer, bytemuck::cast_slice(&words))?;
    let (arguments, environment) =
        (GuestAddr(addresses[2])..GuestAddr(rest[0]), GuestAddr(rest[0])..GuestAddr(name_at));
    Ok(StackLayout { pointer, arguments, environment, auxiliary })
}

/// What the kernel told dexrun that is as true for the guest. Read from /proc, because libc edits `AT_HWCAP`.
fn inherited_facts() -> Vec<(u64, u64)> {
    use libc::{AT_CLKTCK, AT_EGID, AT_EUID, AT_FLAGS, AT_GID, AT_HWCAP, AT_HWCAP2, AT_PAGESZ, AT_SECURE, AT_UID};
    let kernels: Vec<[u64; 2]> = std::fs::read("/proc/self/auxv")
        .unwrap_or_default()
        .chunks_exact(16)
        .map(bytemuck::pod_read_unaligned)
        .collect();
    let value = |key: u64| match kernels.iter().find(|[known, _]| *known == key) {
        Some([_, value]) => *value,
        // SAFETY: the call only reads the auxiliary vector.
        None => unsafe { libc::getauxval(key) },
    };
    [AT_HWCAP, AT_HWCAP2, AT_PAGESZ, AT_CLKTCK, AT_FLAGS, AT_UID, AT_EUID, AT_GID, AT_EGID, AT_SECURE, AT_MINSIGSTKSZ]
        .map(|key| (key, value(key)))
        .into()
}
