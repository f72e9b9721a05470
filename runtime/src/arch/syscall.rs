//! A system call as the registers give it.

use bincode::{Decode, Encode};
use dex_dsm::GuestAddr;
use syscalls::Sysno;

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Syscall {
    pub number: i64,
    pub args: [u64; 6],
}

impl Syscall {
    pub fn new(number: i64, given: &[u64]) -> Self {
        let mut args = [0; 6];
        args[..given.len()].copy_from_slice(given);
        Self { number, args }
    }

    pub fn addr(&self, index: usize) -> GuestAddr {
        GuestAddr(self.args[index])
    }

    /// An argument of C type `int`, whose register may have anything in its upper half.
    pub fn int(&self, index: usize) -> i32 {
        self.args[index] as i32
    }

    #[must_use]
    pub fn with(mut self, index: usize, value: u64) -> Self {
        self.args[index] = value;
        self
    }
}

pub fn syscall_name(number: i64) -> String {
    Sysno::new(number as usize).map_or_else(|| number.to_string(), |call| call.name().into())
}
