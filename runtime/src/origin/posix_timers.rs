//! The program's POSIX timers. The kernel runs them; this remembers how they were made, and the ids that the program has.

use std::collections::BTreeMap;

use nix::errno::Errno;
use parking_lot::Mutex;

use crate::host::{EINVAL, SysResult};
use crate::origin::Process;

#[derive(Clone, Copy)]
pub struct PosixTimer {
    pub real_id: i32,
    pub clock: i32,
    /// `struct sigevent`, with the program's id of any thread.
    pub event: [u64; 8],
    /// It was last set for a reading of its clock.
    pub is_absolute: bool,
}

#[derive(Default)]
pub struct PosixTimers(Mutex<BTreeMap<i32, PosixTimer>>);

impl PosixTimers {
    pub fn get(&self, id: i32) -> SysResult<PosixTimer> {
        self.0.lock().get(&id).copied().ok_or(EINVAL)
    }

    pub fn note_setting(&self, id: i32, is_absolute: bool) {
        self.0.lock().entry(id).and_modify(|timer| timer.is_absolute = is_absolute);
    }

    pub fn remove(&self, id: i32) {
        self.0.lock().remove(&id);
    }

    pub fn all(&self) -> BTreeMap<i32, PosixTimer> {
        self.0.lock().clone()
    }
}

impl Process {
    /// Gives the timer's id, which is `wanted` if that is given.
    pub fn create_timer(&self, clock: i32, event: Option<[u64; 8]>, wanted: Option<i32>) -> SysResult<i32> {
        let mut timers = self.posix_timers.0.lock();
        let id = wanted.or_else(|| (0..).find(|id| !timers.contains_key(id))).ok_or(EINVAL)?;
        let alarm = [id as u64, libc::SIGALRM as u64 | (libc::SIGEV_SIGNAL as u64) << 32, 0, 0, 0, 0, 0, 0];
        let (event, mut real_id) = (event.unwrap_or(alarm), 0);
        let mut real_event = event;
        if (event[1] >> 32) as i32 == libc::SIGEV_THREAD_ID {
            real_event[2] = self.real_id(event[2] as i32) as u64;
        }
        // SAFETY: the call reads a `struct sigevent`, and writes only the id.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_timer_create, self.real_clock(clock), &raw const real_event, &raw mut real_id)
        })?;
        timers.insert(id, PosixTimer { real_id, clock, event, is_absolute: false });
        Ok(id)
    }
}
