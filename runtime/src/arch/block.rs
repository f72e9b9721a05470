//! What a host thread shares with its signal handlers and other threads.

use std::cell::UnsafeCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64};
use std::time::Duration;

use bytemuck::Zeroable;
use dex_comm::Event;
use dex_dsm::host_clock;
use dex_migrate::{Activity, PageWait};

use crate::host::{KICK, Meter, RESERVED_SIGNALS, SigInfo, SigSet, thread_cpu_time};

/// Tells a kick from the program's own use of the same signal.
const KICK_VALUE: u64 = u64::from_be_bytes(*b"dex-kick");

/// Why a thread must look up from what it is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attention {
    /// A signal has come. This interrupts a blocked call.
    Signal = 1,
    /// It is to move or to pause. This waits for a blocked call to end.
    Orders = 2,
    /// It is to see whether it spins. This lapses unless it is computing.
    Sample = 4,
}

/// A signal that the handler has taken from the kernel. Only the block's own thread touches it.
struct Slot {
    full: AtomicBool,
    info: UnsafeCell<SigInfo>,
}

pub struct HostBlock {
    pub(super) attention: AtomicU32,
    pub(super) in_guest: AtomicBool,
    kicks_in_flight: AtomicU32,
    /// The host thread's own id.
    pub host_tid: AtomicI32,
    /// Added to the host thread's CPU clock, gives the guest thread's, in nanoseconds.
    cpu_clock_offset: AtomicI64,
    /// What other host threads have spent on this one's guest, less what it has spent on theirs.
    carried_cpu: AtomicI64,
    /// The guest thread's latest CPU time. A ride is moved to its passenger's clock only when it ends.
    cpu_time_told: AtomicI64,
    /// The thread has given way, so `frame` may be out of date or another's.
    pub(super) is_parked: AtomicBool,
    /// One for each reserved signal, and a last one for whichever ordinary signal was caught.
    slots: [Slot; RESERVED_SIGNALS.len() + 1],
    pub meter: Meter,
    /// The signal of the last trap, or 0 for an interruption, its call number and its address.
    pub(super) last_trap: [AtomicU64; 3],
    /// Where the guest's registers are between traps. Zero while there is no guest thread.
    pub(super) frame: AtomicU64,
    /// What the thread sleeps on, whatever it waits for.
    pub event: Event,
}

// SAFETY: the slots are the only fields that are not atomic, and no other thread touches them.
unsafe impl Sync for HostBlock {}

impl HostBlock {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            attention: AtomicU32::new(0),
            in_guest: AtomicBool::new(false),
            kicks_in_flight: AtomicU32::new(0),
            host_tid: AtomicI32::new(0),
            cpu_clock_offset: AtomicI64::new(0),
            carried_cpu: AtomicI64::new(0),
            cpu_time_told: AtomicI64::new(0),
            is_parked: AtomicBool::new(false),
            slots: std::array::from_fn(|_| Slot {
                full: AtomicBool::new(false),
                info: UnsafeCell::new(SigInfo::zeroed()),
            }),
            meter: Meter::default(),
            last_trap: Default::default(),
            frame: AtomicU64::new(0),
            event: Event::new(),
        })
    }

    pub fn wants(&self, attention: Attention) -> bool {
        self.attention.load(SeqCst) & attention as u32 != 0
    }

    /// Clears one reason, and says whether it was set.
    pub fn take(&self, attention: Attention) -> bool {
        self.wants(attention) && self.attention.fetch_and(!(attention as u32), SeqCst) & attention as u32 != 0
    }

    /// From the thread itself, or its signal handler.
    pub fn note(&self, attention: Attention) {
        self.attention.fetch_or(attention as u32, SeqCst);
    }

    /// From another thread, which keeps this one from ending meanwhile. `in_kernel` also gets it out of a real call.
    pub fn demand(&self, attention: Attention, in_kernel: bool) {
        self.note(attention);
        self.event.notify();
        self.kick(in_kernel);
    }

    /// From another thread, which keeps this one from ending meanwhile.
    pub fn ask_for_sample(&self) {
        if self.in_guest.load(SeqCst) && !self.wants(Attention::Sample) {
            self.interrupt();
        }
    }

    /// Ends the present or the next run of guest code. From another thread, which keeps this one from ending meanwhile.
    pub fn interrupt(&self) {
        self.note(Attention::Sample);
        self.kick(false);
    }

    pub fn set_parked(&self, is_parked: bool) {
        self.is_parked.store(is_parked, SeqCst);
    }

    /// This host thread has spent so many nanoseconds on the code of `passenger`.
    pub fn pass_cpu_time(&self, passenger: &Self, time: Duration) {
        let nanos = time.as_nanos() as i64;
        self.carried_cpu.fetch_sub(nanos, Relaxed);
        passenger.carried_cpu.fetch_add(nanos, Relaxed);
    }

    fn kick(&self, in_kernel: bool) {
        self.kicks_in_flight.fetch_add(1, SeqCst);
        let info = SigInfo::from_self(KICK, libc::SI_QUEUE, KICK_VALUE);
        let kicked = (in_kernel || self.in_guest.load(SeqCst)) && info.queue_for_thread(self.host_tid.load(Relaxed));
        if !kicked {
            self.kicks_in_flight.fetch_sub(1, SeqCst);
        }
    }

    /// A kick meant for guest code must not cut a real system call short.
    pub(super) fn await_kicks(&self) {
        while self.kicks_in_flight.load(SeqCst) != 0 && !self.wants(Attention::Signal) {
            std::thread::yield_now();
        }
    }

    /// Notes an asynchronous signal, and says whether it was one for the guest. Async-signal-safe.
    pub(super) fn receive(&self, info: &SigInfo) -> bool {
        if info.signal == KICK && info.code == libc::SI_QUEUE && info.fields[1] == KICK_VALUE {
            self.kicks_in_flight.fetch_sub(1, SeqCst);
            return false;
        }
        let index = RESERVED_SIGNALS.iter().position(|reserved| *reserved == info.signal);
        let slot = &self.slots[index.unwrap_or(RESERVED_SIGNALS.len())];
        if !slot.full.load(Acquire) {
            // SAFETY: an empty slot is not being read.
            unsafe { *slot.info.get() = *info };
            slot.full.store(true, Release);
        }
        self.note(Attention::Signal);
        self.event.notify();
        true
    }

    /// Those whose slot is full, which must stay blocked until the runtime has emptied it. Traps cannot be.
    pub(super) fn signals_without_room(&self) -> SigSet {
        let is_full = |(signal, slot): (&i32, &Slot)| *signal == KICK && slot.full.load(Acquire);
        let kick = if RESERVED_SIGNALS.iter().zip(&self.slots).any(is_full) { SigSet::of(&[KICK]) } else { SigSet(0) };
        if self.caught().is_some() { kick.with(SigSet::ORDINARY) } else { kick }
    }

    /// The ordinary signal that was caught. All others stay blocked until it is taken.
    pub fn caught(&self) -> Option<SigInfo> {
        self.slots[RESERVED_SIGNALS.len()].peek()
    }

    pub fn clear_caught(&self) {
        self.slots[RESERVED_SIGNALS.len()].full.store(false, Release);
    }

    /// Takes the reserved signals that somebody has sent.
    pub fn take_reserved(&self) -> impl Iterator<Item = SigInfo> {
        self.slots[..RESERVED_SIGNALS.len()]
            .iter()
            .filter_map(|slot| slot.peek().inspect(|_| slot.full.store(false, Release)))
    }

    /// The CPU time of the guest thread that runs here.
    pub fn cpu_time(&self) -> Duration {
        let nanos = self.host_cpu_clock() + self.cpu_clock_offset.load(Relaxed);
        Duration::from_nanos(self.cpu_time_told.fetch_max(nanos, Relaxed).max(nanos) as u64)
    }

    pub fn sample(&self) -> (Activity, Vec<PageWait>) {
        self.meter.sample(|| Duration::from_nanos(self.host_cpu_clock().max(0) as u64))
    }

    fn host_cpu_clock(&self) -> i64 {
        // The kernel's encoding of a thread's scheduler clock.
        host_clock(!self.host_tid.load(Relaxed) << 3 | 6).unwrap_or(0) + self.carried_cpu.load(Relaxed)
    }

    /// From the thread itself.
    pub fn set_cpu_time(&self, so_far: Duration) {
        let own = thread_cpu_time().as_nanos() as i64 + self.carried_cpu.load(Relaxed);
        self.cpu_clock_offset.store(so_far.as_nanos() as i64 - own, Relaxed);
        self.cpu_time_told.store(so_far.as_nanos() as i64, Relaxed);
    }
}

impl Slot {
    fn peek(&self) -> Option<SigInfo> {
        // SAFETY: the handler leaves a full slot alone.
        self.full.load(Acquire).then(|| unsafe { *self.info.get() })
    }
}
