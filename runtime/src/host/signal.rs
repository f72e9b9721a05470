//! The kernel's signal types, and the host's own signal calls. They bypass libc, which hides two signals of its own.

use bincode::{Decode, Encode};
use bytemuck::{Pod, Zeroable};
use dex_dsm::GuestAddr;

pub const LAST_SIGNAL: i32 = 64;
/// Sent between runtime threads to get one out of guest code. Real-time, so that it never merges with another signal.
pub const KICK: i32 = 64;
/// The signals that the runtime needs, and so never really blocks or ignores. For the guest they are emulated.
pub const RESERVED_SIGNALS: [i32; 7] =
    [libc::SIGILL, libc::SIGTRAP, libc::SIGBUS, libc::SIGFPE, libc::SIGSEGV, libc::SIGSYS, KICK];
/// libc unblocks its cancellation signal in every thread that it starts, whatever the creator's mask.
pub const LIBC_CANCEL: i32 = 32;
pub const SA_RESTORER: u64 = 0x0400_0000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, Pod, Zeroable)]
#[repr(transparent)]
pub struct SigSet(pub u64);

impl SigSet {
    pub const ALL: Self = Self(u64::MAX);
    pub const RESERVED: Self = Self::of(&RESERVED_SIGNALS);
    /// Never really ignored: the kernel would drop one that the program has blocked and the host has not.
    pub const ALWAYS_CAUGHT: Self = Self::RESERVED.with(Self::of(&[LIBC_CANCEL]));
    /// What is blocked while a thread has caught a signal and not yet dealt with it.
    pub const ORDINARY: Self = Self::ALL.without(Self::RESERVED);
    /// What a user sends who no longer wants to wait.
    pub const INTERRUPTS: Self = Self::of(&[libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGHUP]);
    pub const UNBLOCKABLE: Self = Self::of(&[libc::SIGKILL, libc::SIGSTOP]);

    pub const fn of(signals: &[i32]) -> Self {
        match signals {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << (*first - 1) | Self::of(rest).0),
        }
    }

    pub const fn contains(self, signal: i32) -> bool {
        signal >= 1 && signal <= LAST_SIGNAL && self.0 >> (signal - 1) & 1 == 1
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<i32> for SigSet {
    fn from_iter<I: IntoIterator<Item = i32>>(signals: I) -> Self {
        signals.into_iter().fold(Self(0), |set, signal| set.with(Self::of(&[signal])))
    }
}

/// `siginfo_t`.
#[derive(Clone, Copy, Debug, Encode, Decode, Pod, Zeroable)]
#[repr(C)]
pub struct SigInfo {
    pub signal: i32,
    errno: i32,
    pub code: i32,
    padding: i32,
    pub fields: [u64; 14],
}

impl SigInfo {
    pub fn fault(signal: i32, code: i32, addr: GuestAddr) -> Self {
        let mut info = Self { signal, code, ..Self::zeroed() };
        info.fields[0] = addr.0;
        info
    }

    pub fn is_from_int3(&self) -> bool {
        (self.signal, self.code) == (libc::SIGTRAP, libc::SI_KERNEL)
    }

    /// A signal from this process to itself.
    pub fn from_self(signal: i32, code: i32, value: u64) -> Self {
        let mut info = Self { signal, code, ..Self::zeroed() };
        // SAFETY: the call cannot fail.
        info.fields[0] = u64::from(std::process::id()) | u64::from(unsafe { libc::getuid() }) << 32;
        info.fields[1] = value;
        info
    }

    pub fn for_signal(self, signal: i32) -> Self {
        Self { signal, ..self }
    }

    /// The process that has sent it, if one has.
    pub fn sender(&self) -> Option<i32> {
        [libc::SI_USER, libc::SI_QUEUE, libc::SI_TKILL].contains(&self.code).then_some(self.fields[0] as i32)
    }

    /// With another id for the process that has sent it, or for the child that it tells of.
    pub fn map_pid(mut self, convert: impl FnOnce(i32) -> i32) -> Self {
        let is_of_child = self.signal == libc::SIGCHLD && (libc::CLD_EXITED..=libc::CLD_CONTINUED).contains(&self.code);
        if is_of_child || self.sender().is_some() {
            self.fields[0] = self.fields[0] >> 32 << 32 | u64::from(convert(self.fields[0] as i32) as u32);
        }
        self
    }

    /// Makes it pending for a thread of this process. False if that has ended, or its queue is full.
    pub fn queue_for_thread(&self, tid: i32) -> bool {
        // SAFETY: `self` is a siginfo_t.
        unsafe { libc::syscall(libc::SYS_rt_tgsigqueueinfo, libc::getpid(), tid, self.signal, self) == 0 }
    }

    /// Makes it pending for this process, which any of its threads' ids can name. Only the caller's own allows every
    /// code. False if the queue is full.
    pub fn queue_for_process(&self) -> bool {
        // SAFETY: `self` is a siginfo_t.
        unsafe { libc::syscall(libc::SYS_rt_sigqueueinfo, libc::gettid(), self.signal, self) == 0 }
    }

    pub fn addr(&self) -> GuestAddr {
        GuestAddr(self.fields[0])
    }

    /// Whether the processor raised it for the instruction that was running.
    pub fn is_synchronous(&self) -> bool {
        self.code > 0 && self.signal != KICK && SigSet::RESERVED.contains(self.signal)
    }
}

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Debug, Default, Encode, Decode, Pod, Zeroable)]
#[repr(C)]
pub struct SigAction {
    pub handler: u64,
    pub flags: u64,
    pub restorer: u64,
    pub mask: SigSet,
}

/// What becomes of a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Handle,
    Ignore,
    Stop,
    Terminate,
}

impl SigAction {
    pub const IGNORE: Self = Self { handler: libc::SIG_IGN as u64, flags: 0, restorer: 0, mask: SigSet(0) };

    pub fn has(&self, flag: i32) -> bool {
        self.flags & u64::from(flag as u32) != 0
    }

    pub fn disposition(&self, signal: i32) -> Disposition {
        match (self.handler as usize, signal) {
            (libc::SIG_IGN, _) | (libc::SIG_DFL, libc::SIGCHLD | libc::SIGCONT | libc::SIGURG | libc::SIGWINCH) => {
                Disposition::Ignore
            }
            (libc::SIG_DFL, libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) => Disposition::Stop,
            (libc::SIG_DFL, _) => Disposition::Terminate,
            _ => Disposition::Handle,
        }
    }
}

/// Sets the calling thread's real mask, and gives the old one.
pub fn set_host_mask(mask: SigSet) -> SigSet {
    let mut old = SigSet(0);
    // SAFETY: both pointers are to sets of the stated size.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &mask, &mut old, 8) };
    old
}

/// Holds back the signals with which a terminal or a shell ends a whole process group. One that came while a fork was being
/// prepared would end the parent and miss the child.
pub struct HeldEndings {
    mask_before: SigSet,
}

impl HeldEndings {
    const SIGNALS: SigSet = SigSet::of(&[libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM]);

    pub fn hold() -> Self {
        let mask_before = set_host_mask(SigSet::ALL);
        set_host_mask(mask_before.with(Self::SIGNALS));
        Self { mask_before }
    }

    /// Whether one waits that the thread itself has not blocked.
    pub fn has_any(&self) -> bool {
        pending_signals().0 & Self::SIGNALS.without(self.mask_before).0 != 0
    }
}

impl Drop for HeldEndings {
    fn drop(&mut self) {
        set_host_mask(self.mask_before);
    }
}

/// Sets a signal's real action if one is given, and gives the old one.
pub fn host_action(signal: i32, action: Option<&SigAction>) -> SigAction {
    let mut old = SigAction::default();
    let action = action.map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: both pointers are to the kernel's structure. A handler is the trap's, or the guest's in a native child.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, action, &mut old, 8) };
    old
}

/// Lets the kernel do to this process what `signal` does by default. Returns only if that was to stop it.
pub fn take_default_action(signal: i32) {
    let mask = set_host_mask(SigSet::ALL);
    let action = host_action(signal, Some(&SigAction::default()));
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), libc::gettid(), signal) };
    set_host_mask(SigSet::ALL.without(SigSet::of(&[signal])));
    host_action(signal, Some(&action));
    set_host_mask(mask);
}

/// Sends a signal to this process.
pub fn signal_self(signal: i32) {
    // SAFETY: the calls take no pointer.
    unsafe { libc::kill(libc::getpid(), signal) };
}

/// Waits for one of `wanted`, which the calling thread blocks. `None` if none has come in time.
pub fn await_signal(wanted: SigSet, timeout: Option<libc::timespec>) -> Option<SigInfo> {
    let (mut info, timeout) = (SigInfo::zeroed(), timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref));
    // SAFETY: the call reads a set of the stated size and a time, and writes only `info`.
    (unsafe { libc::syscall(libc::SYS_rt_sigtimedwait, &wanted, &raw mut info, timeout, 8) } > 0).then_some(info)
}

/// Takes all of `wanted` that are pending for the calling thread or its process.
pub fn take_pending(wanted: SigSet) -> Vec<SigInfo> {
    std::iter::from_fn(|| await_signal(wanted, Some(libc::timespec { tv_sec: 0, tv_nsec: 0 }))).collect()
}

/// Those that are pending for the calling thread or its process, and that it blocks.
pub fn pending_signals() -> SigSet {
    let mut pending = SigSet(0);
    // SAFETY: the call writes a set of the stated size.
    unsafe { libc::syscall(libc::SYS_rt_sigpending, &mut pending, 8) };
    pending
}
