//! Resource limits that the runtime must apply itself, because the kernel sees the guest range as one mapping.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dex_dsm::space::Protection;
use dex_dsm::{GUEST_PAGES, PAGE_BYTES, byte_len};

use super::Syscall;
use crate::failure::{EINVAL, ENOMEM, EPERM, SysResult, require};
use crate::loader::stack_pages;
use crate::node::node;
use crate::node_memory::pool;
use crate::shadow::Shadow;

/// The soft and hard `RLIMIT_AS` that the program has set. The real one must stay out of the way of the guest range.
static ADDRESS_SPACE: [AtomicU64; 2] = [const { AtomicU64::new(libc::RLIM_INFINITY) }; 2];

static ALWAYS_OVERCOMMITS: LazyLock<bool> =
    LazyLock::new(|| std::fs::read("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.starts_with(b"1")));

/// Before the program runs, while opening a file cannot disturb its descriptors.
pub fn read_overcommit_mode() {
    LazyLock::force(&ALWAYS_OVERCOMMITS);
}

/// Linux's heuristic refuses a mapping that is larger than all memory and swap. Here that is all of the nodes'.
static LARGEST_COMMITMENT: LazyLock<u64> = LazyLock::new(|| {
    let one_machine = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |info| info.ram_total() + info.swap_total());
    match node().settings.node_memory {
        _ if *ALWAYS_OVERCOMMITS => u64::MAX,
        Some(_) => pool().total,
        None => pool().total.max(one_machine),
    }
});

pub fn mapped_bytes() -> u64 {
    node().memory.with_space(|space| space.regions(&GUEST_PAGES)).iter().map(|(range, _)| byte_len(range) as u64).sum()
}

/// Whether the program may map `pages` more.
pub fn check_growth(pages: u64, is_committed: bool) -> SysResult<()> {
    let (bytes, limit) = (pages.saturating_mul(PAGE_BYTES as u64), ADDRESS_SPACE[0].load(Relaxed));
    // Small mappings need no census of the pool.
    require(!is_committed || bytes < 1 << 24 || bytes <= *LARGEST_COMMITMENT, ENOMEM)?;
    require(limit == libc::RLIM_INFINITY || mapped_bytes().saturating_add(bytes) <= limit, ENOMEM)
}

/// For a process that leaves the runtime. It allocates nothing.
pub fn make_address_space_limit_real() {
    let [soft, hard] = [0, 1].map(|index| ADDRESS_SPACE[index].load(Relaxed));
    if soft != libc::RLIM_INFINITY {
        let _ = nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_AS, soft, hard);
    }
}

/// The memory that it shows is the pool's.
pub fn sysinfo(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let mut words = [0u64; 14];
    // SAFETY: the buffer is a `struct sysinfo`.
    unsafe { shadow.syscall(call.number, call.with(0, &raw mut words as u64).args) }?;
    // Total, free, shared and buffer memory, in bytes on a 64-bit machine.
    let pool = pool();
    words[4..8].copy_from_slice(&[pool.total, pool.free, 0, 0]);
    shadow.memory.put(call.addr(0), &words).map(|()| 0)
}

/// `getrlimit`, `setrlimit` and `prlimit64`.
pub fn prlimit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let call = match call.number {
        libc::SYS_getrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], 0, call.args[1]]),
        libc::SYS_setrlimit => Syscall::new(libc::SYS_prlimit64, &[0, call.args[0], call.args[1], 0]),
        _ => call,
    };
    let is_own = shadow.vfork_child.is_none() && [0, node().pid].contains(&call.int(0));
    match call.args[1] as u32 {
        libc::RLIMIT_AS if is_own => address_space_limit(shadow, call),
        libc::RLIMIT_STACK if is_own && !call.addr(2).is_null() => {
            shadow.forward_as_listed(call).inspect(|_| grow_stack())
        }
        _ => shadow.forward_as_listed(call),
    }
}

fn address_space_limit(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let old = [0, 1].map(|index| ADDRESS_SPACE[index].load(Relaxed));
    if let Some([soft, hard]) = shadow.memory.get_optional::<[u64; 2]>(call.addr(2))? {
        require(soft <= hard, EINVAL)?;
        require(hard <= old[1], EPERM)?;
        ADDRESS_SPACE.iter().zip([soft, hard]).for_each(|(limit, value)| limit.store(value, Relaxed));
    }
    shadow.memory.put_optional(call.addr(3), &old).map(|()| 0)
}

/// A program that raises its stack limit expects its first thread to be able to use it.
fn grow_stack() {
    let mut change = node().memory.change();
    if let Some(below) = change.with_space(|space| space.holes(&stack_pages()).pop()) {
        // If this fails the stack stays as it was, as it would natively with something in the way.
        let _ = change.map_labelled(below, Protection::READ_WRITE, "stack");
    }
}
