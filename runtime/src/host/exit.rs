//! Speaking to the user, and ending this process.
//!
//! The state here is global because it belongs to the process as a whole, and because a panic hook and a forked child
//! have no other way to reach it.

use std::collections::BTreeSet;
use std::fmt::Arguments;
use std::fs::File;
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use dex_lifecycle::{Ending, Failure, OWN_FAILURE};
use parking_lot::Mutex;

use crate::durations::{THREAD_END_PAUSE, THREAD_END_TIMEOUT};
use crate::host::{
    LIBC_CANCEL, SA_RESTORER, SigAction, SigSet, await_signal, host_action, set_host_mask, signal_self,
    take_default_action,
};

/// A program that tries every call number must not fill the screen.
const MOST_WARNINGS: usize = 50;

type FailureHandler = &'static (dyn Fn(Failure) + Sync);

static ERROR_STREAM: OnceLock<Option<File>> = OnceLock::new();
static WARNINGS_GIVEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
static FAILURE_HANDLER: Mutex<Option<FailureHandler>> = Mutex::new(None);
/// Set once the life cycle has given a thread the turn. It says what becomes of the others.
static CLOSING: OnceLock<Halting> = OnceLock::new();
static FAILURE_FLAG: OnceLock<&AtomicBool> = OnceLock::new();

/// What [`halt`] does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Halting {
    Parks,
    /// The process is going to go on natively, so the thread must go.
    EndsThread,
}

/// Ends this process alone.
pub fn exit_as(ending: Ending) -> ! {
    let status = match ending {
        Ending::Exit(status) => status,
        Ending::Signal(signal) => {
            take_default_action(signal);
            // The first process of a namespace is immune to its own signals.
            128 + signal
        }
    };
    // SAFETY: nothing of the runtime's needs to be flushed.
    unsafe { libc::_exit(status) }
}

/// From now on dexrun's own messages go here, or nowhere, whatever the program does with its descriptor 2.
pub fn set_error_stream(stream: Option<File>) {
    ERROR_STREAM.get_or_init(|| stream);
}

pub fn error_stream() -> Option<&'static File> {
    ERROR_STREAM.get()?.as_ref()
}

/// Prints one line of dexrun's own.
pub fn say(message: Arguments<'_>) {
    let line = format!("dexrun: {message}\n");
    // There is nowhere to report that this failed.
    let _ = match ERROR_STREAM.get() {
        Some(stream) => stream.as_ref().map_or(Ok(()), |mut stream| stream.write_all(line.as_bytes())),
        None => std::io::stderr().write_all(line.as_bytes()),
    };
}

/// On the origin: tells the user, once, of something that the program will find different.
pub fn warn_once(message: String) {
    let mut given = WARNINGS_GIVEN.lock();
    if given.len() < MOST_WARNINGS && given.insert(message.clone()) {
        drop(given);
        say(format_args!("warning: {message}"));
    }
}

/// Says what [`fail`] does before it ends the process, in place of printing the cause. A panic then fails too, so that
/// it does not look like the program's abort.
pub fn on_failure(handler: impl Fn(Failure) + Sync + 'static) {
    *FAILURE_HANDLER.lock() = Some(Box::leak(Box::new(handler)));
    std::panic::set_hook(Box::new(|panic| {
        fail_with(Failure::Bug(format!("internal error, please report it: {}", panic.to_string().replace('\n', " "))))
    }));
}

/// What a failure comes to in a process that has nothing to tidy up.
pub fn complain(failure: Failure) {
    say(format_args!("{failure}"));
}

/// On any node: ends the job, or takes it back to its checkpoint.
pub fn fail_with(failure: Failure) -> ! {
    let handler = *FAILURE_HANDLER.lock();
    handler.unwrap_or(&complain)(failure);
    abandon()
}

/// On any node: ends the job for lack of something.
pub fn fail(cause: Arguments<'_>) -> ! {
    fail_with(Failure::Other(cause.to_string()))
}

/// The `flag` lies in memory that the job's processes share, and is raised when dexrun itself ends one of them.
pub fn set_failure_flag(flag: &'static AtomicBool) {
    FAILURE_FLAG.get_or_init(|| flag);
}

pub fn raise_failure_flag() {
    FAILURE_FLAG.get().inspect(|flag| flag.store(true, SeqCst));
}

pub fn is_failure_flag_raised() -> bool {
    FAILURE_FLAG.get().is_some_and(|flag| flag.load(SeqCst))
}

/// Ends this process at once.
pub fn abandon() -> ! {
    raise_failure_flag();
    exit_as(Ending::Exit(OWN_FAILURE))
}

/// Ends a forked child, which may not allocate, with a whole line.
pub fn abandon_child(line: &str) -> ! {
    if let Some(mut stream) = error_stream() {
        let _ = stream.write_all(line.as_bytes());
    }
    abandon()
}

pub fn note_closing(halting: Halting) {
    CLOSING.get_or_init(|| halting);
}

/// Stops the calling thread for good, while another ends the process.
pub fn halt() -> ! {
    set_host_mask(SigSet::ALL);
    if CLOSING.get() == Some(&Halting::EndsThread) {
        end_thread();
    }
    loop {
        std::thread::park();
    }
}

extern "C" fn end_thread() -> ! {
    loop {
        // SAFETY: nothing waits for the runtime's threads, or uses what they leave.
        unsafe { libc::syscall(libc::SYS_exit, 0) };
    }
}

/// Ends the runtime's own threads wherever they are, until only so many are `left`. Those block every signal, and the
/// others cannot block libc's. It allocates nothing.
pub fn end_other_threads(left: usize) {
    let count = || nix::sys::stat::stat(c"/proc/self/task").map_or(0, |status| status.st_nlink as usize - 2);
    let handler = end_thread as *const () as u64;
    host_action(LIBC_CANCEL, Some(&SigAction { handler, flags: SA_RESTORER, restorer: handler, mask: SigSet::ALL }));
    let started = Instant::now();
    // One that stays matters only to calls that want a process with one thread, and the kernel refuses those.
    while count() > left && started.elapsed() < THREAD_END_TIMEOUT {
        signal_self(LIBC_CANCEL);
        std::thread::sleep(THREAD_END_PAUSE);
    }
    while await_signal(SigSet::of(&[LIBC_CANCEL]), Some(libc::timespec { tv_sec: 0, tv_nsec: 0 })).is_some() {}
}

pub fn is_closing() -> bool {
    CLOSING.get().is_some()
}

/// Natively the other threads would be dead by now, so they must have no more effect.
pub fn halt_if_closing() {
    if is_closing() {
        halt();
    }
}
