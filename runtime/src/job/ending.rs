//! Ending the job, once, whichever thread gets there first and for whatever reason.
//!
//! An orderly end has two steps. Closing stops the program's calls and saves its shared mappings, for which the nodes
//! are still needed, so a failure can still take over. The last word, which only one thread gets, ends the nodes.
//!
//! Any other thread that fails is halted, perhaps with a lock held. So the thread with the last word runs no message
//! handler, and waits for others only through [`wait_unless_failing`].

use std::collections::BTreeSet;
use std::fmt::Arguments;
use std::fs::File;
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use dex_dsm::{GUEST_PAGES, ORIGIN};
use nix::errno::Errno;
use parking_lot::Mutex;

use super::cluster;
use super::supervisor::Supervisor;
use super::stats::Stats;
use crate::loader::LoadError;
use crate::messages::Failed;
use crate::node::{node, try_node};
use crate::signal::{SigSet, set_host_mask, take_default_action};

const OWN_FAILURE: i32 = 125;
const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;
/// How long a node that has reported a failure waits to be ended, in case the origin is gone too.
const WORKER_LINGER: Duration = Duration::from_secs(2);
/// After a failure a node may never answer, and the job must still end promptly.
const TIMEOUT_AFTER_FAILURE: Duration = Duration::from_millis(400);
const AGENT_TIMEOUT: Duration = Duration::from_millis(250);

/// How the program ended.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Exit(i32),
    Signal(i32),
}

/// What the origin must tidy up.
pub(super) struct Job {
    pub errors: Option<File>,
    pub stats_file: Option<File>,
    pub supervisor: OnceLock<Supervisor>,
    earlier: Stats,
}

static JOB: OnceLock<Job> = OnceLock::new();
static AGENTS_ACCOUNT: OnceLock<String> = OnceLock::new();
static FIRST_LOSS: OnceLock<String> = OnceLock::new();
static WORKER_NAME: OnceLock<String> = OnceLock::new();
static CLOSING: AtomicBool = AtomicBool::new(false);
static HAS_FAILED: AtomicBool = AtomicBool::new(false);
static LAST_WORD_TAKEN: AtomicBool = AtomicBool::new(false);

impl Job {
    pub(super) fn install(errors: Option<File>, stats_file: Option<File>, earlier: Stats) -> &'static Self {
        fail_on_panic();
        JOB.get_or_init(|| Self { errors, stats_file, supervisor: OnceLock::new(), earlier })
    }

    /// Ends the other nodes. Their statistics are for the `--stats` file, and for the CPU clocks of a next program.
    fn end_nodes(&self, has_successor: bool) -> Stats {
        let mut stats = self.earlier.clone();
        if let Some(node) = try_node() {
            if has_successor || self.stats_file.is_some() {
                stats.add_current(node);
            }
            crate::tracing::finish();
        }
        if let Some(supervisor) = self.supervisor.get() {
            supervisor.end_nodes();
        }
        stats
    }

    fn write_stats(&self, stats: &Stats) -> bool {
        let written = self.stats_file.as_ref().map_or(Ok(()), |file| stats.write(file));
        written.map_err(|error| say(format_args!("cannot write the --stats file: {error}"))).is_ok()
    }
}

impl Ending {
    /// Ends this process alone.
    pub fn take_effect(self) -> ! {
        let status = match self {
            Self::Exit(status) => status,
            Self::Signal(signal) => {
                take_default_action(signal);
                // The first process of a namespace is immune to its own signals.
                128 + signal
            }
        };
        // SAFETY: nothing of the runtime's needs to be flushed.
        unsafe { libc::_exit(status) }
    }
}

/// Prints one line of dexrun's own.
pub fn say(message: Arguments<'_>) {
    let line = format!("dexrun: {message}\n");
    // There is nowhere to report that this failed.
    let _ = match JOB.get() {
        Some(job) => job.errors.as_ref().map_or(Ok(()), |mut errors| errors.write_all(line.as_bytes())),
        None => std::io::stderr().write_all(line.as_bytes()),
    };
}

/// On the origin: tells the user, once, of something that the program will find different.
pub fn warn_once(message: String) {
    /// A program that tries every call number must not fill the screen.
    const MOST_WARNINGS: usize = 50;
    static GIVEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut given = GIVEN.lock();
    if given.len() < MOST_WARNINGS && given.insert(message.clone()) {
        drop(given);
        say(format_args!("warning: {message}"));
    }
}

fn halt() -> ! {
    set_host_mask(SigSet::ALL);
    loop {
        std::thread::park();
    }
}

/// Natively the other threads would be dead by now, so they must have no more effect.
pub fn halt_if_closing() {
    if CLOSING.load(SeqCst) {
        halt();
    }
}

/// Repeats `wait`, which is given a time limit, until it says yes. Gives up soon after the job has failed.
pub fn wait_unless_failing(mut wait: impl FnMut(Duration) -> bool) -> bool {
    loop {
        let is_last_try = HAS_FAILED.load(SeqCst);
        let is_done = wait(TIMEOUT_AFTER_FAILURE);
        if is_done || is_last_try {
            return is_done;
        }
    }
}

fn take_last_word() {
    CLOSING.store(true, SeqCst);
    if LAST_WORD_TAKEN.swap(true, SeqCst) {
        halt();
    }
    set_host_mask(SigSet::ALL);
}

/// The orderly end of a program. Afterwards only the origin is left.
pub(super) fn wind_down(has_successor: bool) -> (&'static Job, Stats) {
    if CLOSING.swap(true, SeqCst) {
        halt();
    }
    set_host_mask(SigSet::ALL);
    if let Err(errno) = node().memory.change().write_back(&GUEST_PAGES) {
        fail(format_args!("cannot write a shared mapping back to its file: {errno}"));
    }
    take_last_word();
    let job = JOB.get().expect("the job has started");
    (job, job.end_nodes(has_successor))
}

/// On the origin: ends the job as the program has ended.
pub fn end(ending: Ending) -> ! {
    let (job, stats) = wind_down(false);
    if job.write_stats(&stats) { ending.take_effect() } else { abandon() }
}

/// On any node: ends the job for a failure of dexrun's own.
pub fn fail(cause: Arguments<'_>) -> ! {
    let Some(name) = WORKER_NAME.get() else { end_abnormally(OWN_FAILURE, cause) };
    let line = FIRST_LOSS.get().cloned().unwrap_or_else(|| format!("{name}: {cause}"));
    let is_posted = try_node().is_some_and(|node| node.endpoint.post(ORIGIN, &Failed(line.clone())).is_ok());
    if is_posted || cluster::tell_supervisor(line) {
        std::thread::sleep(WORKER_LINGER);
    }
    abandon()
}

/// On the origin: ends the job for what the supervisor has learnt from an agent or a launcher.
pub(super) fn fail_as_told(line: String) -> ! {
    let line = AGENTS_ACCOUNT.get_or_init(|| line);
    fail(format_args!("{line}"))
}

/// On a worker: a peer is gone, which will be the real cause of whatever fails next.
pub(super) fn note_loss(cause: String) {
    FIRST_LOSS.get_or_init(|| cause);
}

/// A panic is one of dexrun's own failures, and must not look like the program's abort.
pub(super) fn fail_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        fail(format_args!("internal error, please report it: {}", panic.to_string().replace('\n', " ")))
    }));
}

/// Ends the job because its program cannot be run.
pub fn refuse(error: &LoadError) -> ! {
    end_abnormally(if error.errno == Errno::ENOENT { NOT_FOUND } else { CANNOT_RUN }, format_args!("{error}"))
}

fn end_abnormally(status: i32, cause: Arguments<'_>) -> ! {
    HAS_FAILED.store(true, SeqCst);
    take_last_word();
    say(cause);
    finish_abnormally(status)
}

/// [`fail`] for the origin's message handlers. It returns, so that the polling thread can still receive statistics.
/// A lost node's agent knows more than the mesh does, so its account is preferred if it comes in time.
pub(super) fn fail_soon(cause: String, has_agents: bool) {
    HAS_FAILED.store(true, SeqCst);
    CLOSING.store(true, SeqCst);
    if LAST_WORD_TAKEN.swap(true, SeqCst) {
        return;
    }
    let finish = move || {
        let started = Instant::now();
        while has_agents && AGENTS_ACCOUNT.get().is_none() && started.elapsed() < AGENT_TIMEOUT {
            std::thread::sleep(Duration::from_millis(1));
        }
        say(format_args!("{}", AGENTS_ACCOUNT.get().unwrap_or(&cause)));
        finish_abnormally(OWN_FAILURE)
    };
    let mask = set_host_mask(SigSet::ALL);
    if std::thread::Builder::new().spawn(finish.clone()).is_err() {
        finish();
    }
    set_host_mask(mask);
}

fn finish_abnormally(status: i32) -> ! {
    if let Some(job) = JOB.get() {
        job.write_stats(&job.end_nodes(false));
    }
    Ending::Exit(status).take_effect()
}

/// Ends this process at once.
pub(super) fn abandon() -> ! {
    Ending::Exit(OWN_FAILURE).take_effect()
}

/// Ends a forked child, which may not allocate, with a whole line.
pub fn abandon_child(line: &str) -> ! {
    if let Some(mut errors) = JOB.get().and_then(|job| job.errors.as_ref()) {
        let _ = errors.write_all(line.as_bytes());
    }
    abandon()
}

/// This process is a node other than the origin, and leaves the ending to it.
pub(super) fn become_worker(name: String) {
    WORKER_NAME.get_or_init(|| name);
}

/// The CPU time that the other nodes spent on earlier programs of the job.
pub fn earlier_remote_cpu() -> Duration {
    JOB.get().map_or(Duration::ZERO, |job| job.earlier.remote_cpu())
}
