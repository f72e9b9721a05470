//! The places in switch.rs that a signal is sent to, or redirected from.

/// What a call that has been cut short gives. These are the kernel's own numbers for the same ideas; it never returns them.
pub(super) const NOT_STARTED: i64 = -513;
pub(super) const RESTARTABLE: i64 = -512;

unsafe extern "C" {
    static dex_clock_by_syscall: u8;
    pub(super) static dex_signal_entry: u8;
    pub(super) static dex_restorer: u8;
    pub(super) static dex_enter_window: u8;
    pub(super) static dex_enter_abandon: u8;
    pub(super) static dex_syscall_window: u8;
    pub(super) static dex_syscall_done: u8;
    pub(super) static dex_guarded_window: u8;
    pub(super) static dex_guarded_done: u8;
    pub(super) static dex_guarded_end: u8;
}

pub(super) fn clock_by_syscall() -> usize {
    &raw const dex_clock_by_syscall as usize
}
