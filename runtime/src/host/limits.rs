//! The resource limits that the runtime needs for its own start, and the layout of addresses that follows from them.

use std::os::unix::process::CommandExt;

use bincode::{Decode, Encode};
use dex_dsm::GUEST_PAGES;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// With a much larger limit, Linux would put dexrun's own libraries in the guest range.
const RUNTIME_STACK_LIMIT: u64 = 8 << 20;
/// The limits that dexrun changes for its own start, and then gives back.
const BORROWED_LIMITS: [Resource; 4] =
    [Resource::RLIMIT_NOFILE, Resource::RLIMIT_STACK, Resource::RLIMIT_FSIZE, Resource::RLIMIT_MEMLOCK];
/// The runtime's mappings grow downwards, and must never reach the guest range.
const ROOM_FOR_THE_RUNTIME: u64 = 1 << 40;

#[derive(Clone, Copy, Encode, Decode)]
pub struct SoftLimits([u64; BORROWED_LIMITS.len()]);

impl SoftLimits {
    /// Notes the program's limits, and sets those that suit the runtime.
    pub fn borrow() -> Self {
        Self(BORROWED_LIMITS.map(|resource| {
            let (soft, hard) = getrlimit(resource).expect("Linux has this limit");
            let wanted = if resource == Resource::RLIMIT_STACK { RUNTIME_STACK_LIMIT.min(hard) } else { hard };
            setrlimit(resource, wanted, hard).expect("any soft limit up to the hard one is allowed");
            soft
        }))
    }

    pub fn give_back(self) {
        for (resource, soft) in BORROWED_LIMITS.into_iter().zip(self.0) {
            let (_, hard) = getrlimit(resource).expect("Linux has this limit");
            setrlimit(resource, soft, hard).expect("the limit was this before");
        }
    }
}

/// While it lasts, the soft limit on descriptors is the hard one.
pub struct AllDescriptors(u64, u64);

impl AllDescriptors {
    pub fn allow() -> nix::Result<Self> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map(|()| Self(soft, hard))
    }
}

impl Drop for AllDescriptors {
    fn drop(&mut self) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, self.0, self.1);
    }
}

/// The limits that the runtime keeps in the kernel's place. The real ones on what the program maps would count the
/// runtime's memory too.
#[derive(Clone, Copy, Encode, Decode)]
pub struct MappingLimits {
    pub address_space: [u64; 2],
    pub data: [u64; 2],
    /// The hard limits on descriptors and on the size of files, as far as the program has lowered them.
    most_descriptors: u64,
    largest_file: u64,
}

impl MappingLimits {
    /// Takes them over from the kernel, whose soft limits are then as high as they can be.
    pub fn take() -> Self {
        let [address_space, data] = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(|resource| {
            let (soft, hard) = getrlimit(resource).expect("Linux has this limit");
            setrlimit(resource, hard, hard).expect("any soft limit up to the hard one is allowed");
            [soft, hard]
        });
        Self { address_space, data, most_descriptors: libc::RLIM_INFINITY, largest_file: libc::RLIM_INFINITY }
    }

    /// `None` unless only the hard limit of this resource is kept here.
    pub fn hard_limit(&mut self, resource: u32) -> Option<&mut u64> {
        match resource {
            libc::RLIMIT_NOFILE => Some(&mut self.most_descriptors),
            libc::RLIMIT_FSIZE => Some(&mut self.largest_file),
            _ => None,
        }
    }

    pub fn are_lifted(self) -> bool {
        [self.address_space[0], self.data[0]] == [libc::RLIM_INFINITY; 2]
    }

    /// For a process that leaves the runtime. It allocates nothing.
    pub fn make_real(self) {
        for (resource, [soft, hard]) in [(Resource::RLIMIT_AS, self.address_space), (Resource::RLIMIT_DATA, self.data)]
        {
            if soft != libc::RLIM_INFINITY {
                let _ = setrlimit(resource, soft, hard);
            }
        }
        for (resource, most) in
            [(Resource::RLIMIT_NOFILE, self.most_descriptors), (Resource::RLIMIT_FSIZE, self.largest_file)]
        {
            let _ = getrlimit(resource).and_then(|(soft, hard)| setrlimit(resource, soft, hard.min(most)));
        }
    }
}

/// Whether this process could map so many `bytes` more, and leave the runtime what it needs to go on.
pub fn has_address_space_for(bytes: u64) -> bool {
    const HEADROOM_BYTES: u64 = 32 << 20;
    let (len, flags) = (bytes.saturating_add(HEADROOM_BYTES) as usize, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and is never accessed.
    unsafe {
        let probe = libc::mmap(std::ptr::null_mut(), len, libc::PROT_NONE, flags, -1, 0);
        probe != libc::MAP_FAILED && libc::munmap(probe, len) == 0
    }
}

/// Whether the runtime's libraries lie well above the guest range. A large `ulimit -s` pushes them down.
pub fn check_layout() -> Result<(), String> {
    let libraries = libc::gnu_get_libc_version as *const () as u64;
    if libraries < GUEST_PAGES.end.addr().0 + ROOM_FOR_THE_RUNTIME {
        return Err(
            "the legacy address-space layout leaves no room for the program; set vm.legacy_va_layout to 0".into()
        );
    }
    Ok(())
}

/// Strict accounting would charge each node for all of the program's mappings, and could refuse one on any node.
pub fn check_overcommit() -> Result<(), String> {
    if std::fs::read("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.starts_with(b"2")) {
        return Err("vm.overcommit_memory is 2, which could refuse a node memory halfway through a job; \
                    have root run `sysctl vm.overcommit_memory=0`, and limit memory with cgroups instead"
            .into());
    }
    Ok(())
}

/// Sets the runtime's limits for good, in a dexrun without a program. It starts over if the layout needs that.
pub fn adopt_runtime_limits() {
    let (stack_limit, _) = getrlimit(Resource::RLIMIT_STACK).expect("Linux has this limit");
    SoftLimits::borrow();
    MappingLimits::take();
    if stack_limit > RUNTIME_STACK_LIMIT && check_layout().is_err() {
        // If this fails, the layout stays as it is and is reported.
        let _ = std::process::Command::new("/proc/self/exe").arg0("dexrun").args(std::env::args_os().skip(1)).exec();
    }
}
