//! Thin helpers over the operating system.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::Error;
use crate::error::OsContext;
use crate::tuning::SERVICE_SLICE;

/// Locks `mutex`, ignoring poison: a panic in user code leaves the library's state consistent.
///
/// The standard mutex is used because it never yields the core while it spins.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// Repeats `call` while a signal interrupts it.
pub fn restart<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

/// A close-on-exec copy of `descriptor`, numbered `lowest` or above.
pub fn duplicate(descriptor: impl AsFd, lowest: RawFd) -> Result<OwnedFd, Error> {
    match fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(lowest)) {
        // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
        Ok(copy) => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
        Err(cause) => {
            Err(Error::Config(format!("no descriptor is free from {lowest} up ({cause}): raise `ulimit -n`")))
        }
    }
}

/// Moves `descriptor` to `lowest` or above.
pub fn lift(descriptor: impl Into<OwnedFd>, lowest: RawFd) -> Result<OwnedFd, Error> {
    let descriptor = descriptor.into();
    if descriptor.as_raw_fd() >= lowest { Ok(descriptor) } else { duplicate(descriptor, lowest) }
}

pub fn new_epoll(lowest: RawFd) -> Result<Epoll, Error> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).to("create an epoll set")?;
    lift(epoll.0, lowest).map(Epoll)
}

/// The ready members of `epoll`. With `block` it waits until there is one.
pub fn ready<'a>(epoll: &Epoll, events: &'a mut [EpollEvent], block: bool) -> &'a [EpollEvent] {
    let timeout = if block { EpollTimeout::NONE } else { EpollTimeout::ZERO };
    let count = restart(|| epoll.wait(events, timeout)).expect("the endpoint's epoll descriptor was closed");
    &events[..count]
}

/// An eventfd. Watched edge-triggered, it never needs to be read.
pub struct Doorbell(pub OwnedFd);

impl Doorbell {
    pub fn new(lowest: RawFd) -> Result<Self, Error> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        lift(EventFd::from_flags(flags).to("create an eventfd")?, lowest).map(Self)
    }

    pub fn ring(&self) {
        restart(|| nix::unistd::write(&self.0, &1u64.to_ne_bytes())).expect("the endpoint's eventfd was closed");
    }
}

/// Private zeroed memory that costs nothing until it is touched.
pub fn map_private(bytes: usize) -> Result<MmapRaw, Error> {
    let memory: MmapRaw = MmapOptions::new().len(bytes).no_reserve_swap().map_anon().to("map a buffer")?.into();
    // One huge page would make a barely used ring cost 2 MiB. Kernels without them refuse the advice.
    let _ = memory.advise(Advice::NoHugePage);
    Ok(memory)
}

/// Asks that the calling thread preempt computing threads when it wakes. Kernels before 6.12 ignore it.
pub fn shorten_time_slice() {
    // SAFETY: all zeroes are a valid `sched_attr`, and both calls stay within the size that they are given.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let size = size_of::<libc::sched_attr>();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_runtime = SERVICE_SLICE.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Runs `sleep` without the 50 microseconds by which the kernel may otherwise delay a timer.
pub fn without_timer_slack<T>(sleep: impl FnOnce() -> T) -> T {
    // SAFETY: these options read and set one number of the calling thread.
    let timer_slack =
        |option: libc::c_int, value: libc::c_long| unsafe { libc::syscall(libc::SYS_prctl, option, value, 0, 0, 0) };
    let usual = timer_slack(libc::PR_GET_TIMERSLACK, 0);
    timer_slack(libc::PR_SET_TIMERSLACK, 1);
    let result = sleep();
    timer_slack(libc::PR_SET_TIMERSLACK, usual.max(0));
    result
}
