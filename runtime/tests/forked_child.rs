//! A forked child's runtime starts afresh. This copies all statics, so it has a process to itself, and no harness.

#[path = "../src/host/statics.rs"]
mod statics;

use std::cell::Cell;
use std::collections::HashSet;
use std::thread;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

const THREADS: usize = 20;

thread_local! {
    static MARKS: (Cell<u8>, Cell<u64>) = const { (Cell::new(7), Cell::new(0)) };
}

fn abandon() -> ! {
    std::process::abort()
}

fn abandon_child(_line: &str) -> ! {
    abandon()
}

fn check_child() {
    let ids = (1..THREADS).map(|_| thread::spawn(|| thread::current().id()).join().unwrap());
    assert_eq!(ids.chain([thread::current().id()]).collect::<HashSet<_>>().len(), THREADS, "two threads have one id");
    assert_eq!(MARKS.with(|(set, zero)| (set.get(), zero.get())), (7, 0));
    // SAFETY: the child has nothing to flush.
    unsafe { libc::_exit(0) }
}

fn fork_and_wait() -> WaitStatus {
    MARKS.with(|(set, zero)| (set.set(1), zero.set(1)));
    // SAFETY: the child uses only what it makes itself.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => waitpid(child, None).unwrap(),
        // SAFETY: the same.
        ForkResult::Child => unsafe { statics::start_afresh(check_child) },
    }
}

fn main() {
    statics::remember_statics();
    let ended = thread::spawn(fork_and_wait).join().unwrap();
    assert!(matches!(ended, WaitStatus::Exited(_, 0)), "{ended:?}");
}
