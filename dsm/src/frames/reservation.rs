//! How much of the guest range this process has reserved. That is all of it, unless `ulimit -v` forbids that. Each mapping
//! is then reserved when it is made, so the program has about the address space that it would have natively.

use nix::errno::Errno;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::{Frames, pointer};
use crate::address::{GUEST_PAGES, PageNumber, PageRange, byte_len, overlap};

pub(crate) enum Reservation {
    Whole,
    Parts(Mutex<RangeSet<PageNumber>>),
}

/// Whether this process must be sparing of addresses that it does not use.
pub fn is_address_space_limited() -> bool {
    getrlimit(Resource::RLIMIT_AS).is_ok_and(|(_, hard)| hard != RLIM_INFINITY)
}

impl Reservation {
    /// What a forked child has.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::Whole => Self::Whole,
            Self::Parts(parts) => Self::Parts(Mutex::new(parts.lock().clone())),
        }
    }

    /// Those of `range`.
    pub(crate) fn parts_of(&self, range: &PageRange) -> Vec<PageRange> {
        match self {
            Self::Whole => vec![range.clone()],
            Self::Parts(parts) => parts.lock().overlapping(range).map(|part| overlap(part, range)).collect(),
        }
    }
}

impl Frames {
    pub(super) fn make_reservation(&mut self) -> Result<(), Errno> {
        if is_address_space_limited() {
            self.reservation = Reservation::Parts(Mutex::default());
            return Ok(());
        }
        self.reserve_with(&GUEST_PAGES, libc::MAP_FIXED_NOREPLACE)
    }

    pub(crate) fn is_sparse(&self) -> bool {
        matches!(self.reservation, Reservation::Parts(_))
    }

    /// Before anything is mapped at `range`.
    pub(crate) fn cover(&self, range: &PageRange) -> Result<(), Errno> {
        let Reservation::Parts(parts) = &self.reservation else { return Ok(()) };
        let mut parts = parts.lock();
        for gap in Vec::from_iter(parts.gaps(range)) {
            self.reserve_with(&gap, libc::MAP_FIXED_NOREPLACE)?;
            parts.insert(gap);
        }
        Ok(())
    }

    /// Once nothing is mapped at `range`.
    pub(crate) fn uncover(&self, range: &PageRange) -> Result<(), Errno> {
        let Reservation::Parts(parts) = &self.reservation else { return Ok(()) };
        parts.lock().remove(range.clone());
        // SAFETY: no Rust object lives in the guest range.
        Errno::result(unsafe { libc::munmap(pointer(range), byte_len(range)) }).map(drop)
    }
}
