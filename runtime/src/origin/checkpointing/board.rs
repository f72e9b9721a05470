//! The memory that all processes of a job with `--checkpoint` share. Any of them may be killed at any instant, so it has
//! no lock.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use bincode::{Decode, Encode};
use dex_dsm::{Inode, host_clock};
use memmap2::MmapRaw;
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::{Aliases, StreamMeter};
use crate::durations::{STREAM_CLOSE_TIMEOUT, TIME_TO_OBEY};
use crate::host::{SigInfo, SigSet, decode, encode, poll_at_most, wait_for_change, wake_all};

const REQUESTS_TO_END: SigSet = SigSet::of(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGXCPU]);
const SEQUELS: [Sequel; 4] = [Sequel::MakeRoom, Sequel::GoOn, Sequel::Resume, Sequel::Stop];
const MOST_ALIAS_BYTES: usize = 256 << 20;
const NEVER: i64 = i64::MAX;

/// What follows a checkpoint. A later one overrides an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sequel {
    /// The job goes on, with an undo log that has room again.
    MakeRoom = 1,
    GoOn,
    /// For tests: the job is resumed from it at once.
    Resume,
    Stop,
}

/// The signals that ask for a checkpoint.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Triggers {
    pub going_on: Option<i32>,
    pub stopping: Option<i32>,
}

impl Triggers {
    pub fn signals(self) -> SigSet {
        self.going_on.into_iter().chain(self.stopping).collect()
    }
}

/// In the file, a [`StreamMeter`] for each stream follows it, and then the encoded [`Aliases`] of a resumed job.
#[repr(C)]
pub struct Notices {
    /// The real id.
    pub program: AtomicI32,
    /// It names the socket at which the saver waits for the other processes.
    pub meeting_place: AtomicU64,
    /// It changes whenever the deputies are to look, and is odd during a cut.
    summons: AtomicU32,
    /// A [`Sequel`], or zero.
    request: AtomicU32,
    triggers: [AtomicI32; 2],
    /// Calls at the origin until the next drill. It is not positive if there is to be none.
    pub calls_until_drill: AtomicI64,
    /// From when the undo log may ask for a checkpoint.
    may_make_room_from: AtomicI64,
    obeying_until: AtomicI64,
    /// Before Linux 6.5, nothing shows whether an eventfd is one.
    pub has_semaphores: AtomicBool,
    /// Those on streams that have begun, and have not been counted yet.
    transfers: AtomicU32,
    is_closed: AtomicBool,
    streams: AtomicU32,
}

pub struct Board {
    notices: &'static Notices,
    pub meters: &'static [StreamMeter],
    aliases: OnceLock<Aliases>,
}

impl std::ops::Deref for Board {
    type Target = Notices;

    fn deref(&self) -> &Notices {
        self.notices
    }
}

pub struct Transfer<'a>(&'a AtomicU32);

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

fn now() -> i64 {
    host_clock(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

fn fixed_bytes(streams: usize) -> u64 {
    (size_of::<Notices>() + streams * size_of::<StreamMeter>()) as u64
}

impl Board {
    /// In the program.
    pub fn create(triggers: Triggers, streams: usize) -> io::Result<File> {
        let file = File::from(memfd_create(c"dexrun-board", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(fixed_bytes(streams))?;
        let memory = MmapRaw::map_raw(&file)?;
        // SAFETY: it has been sized, and is made of atomics for which zeros are valid.
        let notices: &Notices = unsafe { &*memory.as_ptr().cast() };
        notices.program.store(std::process::id() as i32, SeqCst);
        notices.streams.store(streams as u32, SeqCst);
        notices.triggers[0].store(triggers.going_on.unwrap_or(0), SeqCst);
        notices.triggers[1].store(triggers.stopping.unwrap_or(0), SeqCst);
        Ok(file)
    }

    pub fn map(file: &File) -> io::Result<&'static Self> {
        let memory = Box::leak(Box::new(MmapRaw::map_raw(file)?));
        // SAFETY: `create` has sized it, and it is made of atomics for which zeros are valid.
        let (notices, meters) = unsafe {
            let notices: &Notices = &*memory.as_ptr().cast();
            let first = memory.as_ptr().add(size_of::<Notices>()).cast();
            (notices, std::slice::from_raw_parts(first, notices.streams.load(SeqCst) as usize))
        };
        let board = Box::leak(Box::new(Self { notices, meters, aliases: OnceLock::new() }));
        if memory.len() as u64 > fixed_bytes(meters.len()) {
            board.learn_aliases(file)?;
        }
        Ok(board)
    }

    pub fn aliases(&self) -> &Aliases {
        self.aliases.get().unwrap_or(Aliases::NONE)
    }

    /// Once, before a resumed job runs.
    pub fn post_aliases(&self, file: &File, aliases: &Aliases) -> io::Result<()> {
        file.write_all_at(&encode(aliases).ok_or(io::ErrorKind::InvalidData)?, fixed_bytes(self.meters.len()))
    }

    pub fn learn_aliases(&self, file: &File) -> io::Result<()> {
        let start = fixed_bytes(self.meters.len());
        let mut bytes = vec![0; (file.metadata()?.len() - start) as usize];
        file.read_exact_at(&mut bytes, start)?;
        let aliases = decode::<_, MOST_ALIAS_BYTES>(&bytes[..]).ok_or(io::ErrorKind::InvalidData)?;
        self.aliases.get_or_init(|| aliases);
        Ok(())
    }

    /// The first of several streams that are the same file keeps the count for all.
    pub fn meter_of(&self, inode: Inode) -> Option<&'static StreamMeter> {
        self.meters.iter().find(|meter| meter.inode() == inode)
    }
}

impl Notices {
    pub fn request(&self, sequel: Sequel) {
        self.request.fetch_max(sequel as u32, SeqCst);
        wake_all(&self.request);
    }

    /// `None` if there was none in time. The request stays until it is taken, so an exec of the program cannot lose it.
    pub fn await_request(&self, timeout: Duration) -> Option<Sequel> {
        let started = Instant::now();
        while self.request.load(SeqCst) == 0 {
            wait_for_change(&self.request, 0, timeout.checked_sub(started.elapsed())?);
        }
        SEQUELS.into_iter().find(|sequel| *sequel as u32 == self.request.load(SeqCst))
    }

    /// One that overrides it stays.
    pub fn take_request(&self, sequel: Sequel) {
        let _ = self.request.compare_exchange(sequel as u32, 0, SeqCst, SeqCst);
    }

    pub fn triggers(&self) -> Triggers {
        let [going_on, stopping] = self.triggers.each_ref().map(|it| Some(it.load(SeqCst)).filter(|it| *it != 0));
        Triggers { going_on, stopping }
    }

    /// What the signal asks for, if it is dexrun's. One that is aimed at a thread is always the program's.
    pub fn meaning_of(&self, info: &SigInfo) -> Option<Sequel> {
        let triggers = self.triggers();
        let sequel = if triggers.stopping == Some(info.signal) { Sequel::Stop } else { Sequel::GoOn };
        (triggers.signals().contains(info.signal) && info.code != libc::SI_TKILL).then_some(sequel)
    }

    pub fn is_request_to_end(&self, signal: i32) -> bool {
        REQUESTS_TO_END.without(self.triggers().signals()).contains(signal)
    }

    /// Some process is getting this signal from outside.
    pub fn note_outside_signal(&self, signal: i32) {
        if self.is_request_to_end(signal) {
            self.obeying_until.store(now() + TIME_TO_OBEY.as_nanos() as i64, SeqCst);
        }
    }

    pub fn was_told_to_end(&self) -> bool {
        now() < self.obeying_until.load(SeqCst)
    }

    /// For an undo log that wants a checkpoint. Says whether the caller is the one to ask for it.
    pub fn claim_making_room(&self) -> bool {
        self.may_make_room_from.fetch_update(SeqCst, SeqCst, |from| (from <= now()).then_some(NEVER)).is_ok()
    }

    pub fn allow_making_room_after(&self, respite: Duration) {
        self.may_make_room_from.store(now() + respite.as_nanos() as i64, SeqCst);
    }

    /// Says whether the call that has just been made is the one after which to drill.
    pub fn is_drill_due(&self) -> bool {
        self.calls_until_drill.load(SeqCst) > 0 && self.calls_until_drill.fetch_sub(1, SeqCst) == 1
    }

    /// Calls a cut, or ends the call.
    pub fn toggle_summons(&self) {
        self.summons.fetch_add(1, SeqCst);
        wake_all(&self.summons);
    }

    /// A number that changes with each call and each end of one, and whether a cut has been called.
    pub fn summons(&self) -> (u32, bool) {
        let number = self.summons.load(SeqCst);
        (number, number % 2 == 1)
    }

    pub fn await_summons_after(&self, number: u32) {
        wait_for_change(&self.summons, number, Duration::MAX);
    }

    /// It never returns once the streams are closed.
    pub fn begin_transfer(&self) -> Transfer<'_> {
        self.transfers.fetch_add(1, SeqCst);
        let transfer = Transfer(&self.transfers);
        if self.is_closed() {
            drop(transfer);
            loop {
                std::thread::park();
            }
        }
        transfer
    }

    /// While all processes stand still. One that was killed in a transfer has left it open.
    pub fn forget_transfers(&self) {
        self.transfers.store(0, SeqCst);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Lets no transfer begin, and waits for those under way. The caller has interrupted its own, and the deputies
    /// interrupt theirs. Says whether the counts are final.
    pub fn close_streams(&self) -> bool {
        self.is_closed.store(true, SeqCst);
        self.summons.fetch_add(2, SeqCst);
        wake_all(&self.summons);
        poll_at_most(STREAM_CLOSE_TIMEOUT, || self.transfers.load(SeqCst) == 0)
    }
}
