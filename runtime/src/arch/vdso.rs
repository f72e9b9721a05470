//! The guest's vDSO, built from `runtime/vdso`. It is ordinary guest memory; what differs between nodes is behind GS.

use dex_dsm::{GUEST_PAGES, GuestAddr};

pub static IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/vdso.so"));
/// Fixed by layout.lds.
const RESTART_OFFSET: u64 = 0x800;

pub const BASE: GuestAddr = GuestAddr(GUEST_PAGES.end.addr().0 - (1 << 20));
/// Where a thread that was reading a clock starts over.
pub(super) const CLOCK_RESTART: GuestAddr = GuestAddr(BASE.0 + RESTART_OFFSET);
