//! A process's side of the undo log. Each process of a job with `--checkpoint` has a connection to the recorder, which is
//! a process of its own, and asks it before every change that the log does not cover yet.

mod protocol;

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bincode::{Decode, Encode};
use dex_checkpoint::KeptOutput;
use dex_checkpoint::undo::{Alteration, Cell, Header, Id, Leave, Permit, Stamps, Target};
use dex_dsm::Inode;
use nix::sys::socket::{Shutdown, shutdown};
use parking_lot::{Mutex, MutexGuard};
use rangemap::RangeSet;

pub use protocol::{Hello, Note, Reply, Request, Standing, Topic};

use super::{Aliases, Board, DescriptorWindow};
use crate::durations::{HELPER_TIMEOUT, RECORDER_ANSWER_SPIN, RECORDER_TURN_TIMEOUT};
use crate::host::{
    datagram_pair, fail, is_readable_within, receive_datagram, send_datagram, spin_for_datagram, wait_at_most,
};

/// Beyond this many files, a process forgets what it knows and asks again.
const MOST_KNOWN_FILES: usize = 1 << 16;

/// What a process needs in order to reach the recorder. `F` is an open file, or its number while it is handed over.
#[derive(Encode, Decode)]
pub struct UndoAccess<F = File> {
    /// A socket that all processes share, on which each sends its [`Hello`].
    pub control_socket: F,
    pub stamps: F,
    pub board: F,
    /// With `--replay-output`.
    pub output: Option<F>,
    /// The pipes whose contents are kept there, with the numbers under which dexrun has inherited them.
    pub kept_streams: Vec<(Inode, RawFd)>,
    /// That of the first log of the run that has started a child. One that outlives the job is a daemon, and no longer part of it.
    pub epoch: Option<u64>,
}

impl<F> UndoAccess<F> {
    pub fn map_files<G>(self, mut convert: impl FnMut(F) -> io::Result<G>) -> io::Result<UndoAccess<G>> {
        Ok(UndoAccess {
            control_socket: convert(self.control_socket)?,
            stamps: convert(self.stamps)?,
            board: convert(self.board)?,
            output: self.output.map(convert).transpose()?,
            kept_streams: self.kept_streams,
            epoch: self.epoch,
        })
    }

    pub fn files(&self) -> impl Iterator<Item = &F> {
        [&self.control_socket, &self.stamps, &self.board].into_iter().chain(&self.output)
    }
}

/// What the recorder has allowed for one file.
struct Known {
    /// `None` for a file that is never set back.
    object: Option<Id>,
    is_new: bool,
    former_size: u64,
    saved: RangeSet<u64>,
}

#[derive(Default)]
struct Memo {
    epoch: u64,
    files: HashMap<Inode, Known>,
    /// Those that the process has mapped for writing.
    held: HashSet<Inode>,
}

/// Whether a process may go ahead with an alteration as it is, and what it must do about it.
#[derive(Clone, Copy)]
pub enum Clearance {
    Logged {
        object: Id,
        is_new: bool,
    },
    Exempt,
    /// If it succeeds, the log has a gap.
    Unlogged,
}

pub struct UndoLink {
    access: UndoAccess<RawFd>,
    pub output: Option<KeptOutput>,
    pub board: &'static Board,
    board_file: &'static File,
    is_let_go: AtomicBool,
    connection: File,
    stamps: Stamps,
    /// Held from a request until its reply.
    asking: Mutex<()>,
    memo: Mutex<Memo>,
    /// Held while a write uses a descriptor's offset to overwrite, so that the offset stays what was saved for.
    pub overwriting: Mutex<()>,
    /// Held while shared mappings of files change.
    pub mapping: Mutex<()>,
}

impl UndoLink {
    /// The most that a process holds: those of its access, and its connection.
    pub const DESCRIPTORS: RawFd = 5;

    /// The files of `access` lie in the `window` already, and stay open for good.
    pub fn connect(access: UndoAccess, window: &DescriptorWindow) -> io::Result<&'static Self> {
        let (connection, recorders_end) = datagram_pair()?;
        let pid = std::process::id() as i32;
        let hello = Hello { pid, enrolment: Note::process(pid, Standing::UnderDexrun), epoch: access.epoch };
        // If the recorder has gone, the first request shows that.
        let _ = send_datagram(&access.control_socket, &hello, &[recorders_end.into()]);
        let (stamps, connection) = (Stamps::map(&access.stamps)?, window.lift(connection)?);
        let UndoAccess { control_socket, stamps: stamps_file, board, output, kept_streams, epoch } = access;
        let board_file = &*Box::leak(Box::new(board));
        let leak = |file: File| Box::leak(Box::new(file)).as_raw_fd();
        let (control_socket, output_number) = (leak(control_socket), output.as_ref().map(File::as_raw_fd));
        Ok(Box::leak(Box::new(Self {
            access: UndoAccess {
                control_socket,
                stamps: leak(stamps_file),
                board: board_file.as_raw_fd(),
                output: output_number,
                kept_streams,
                epoch,
            },
            output: output.map(KeptOutput),
            board: Board::map(board_file)?,
            board_file,
            is_let_go: AtomicBool::new(false),
            connection,
            stamps,
            asking: Mutex::default(),
            memo: Mutex::default(),
            overwriting: Mutex::default(),
            mapping: Mutex::default(),
        })))
    }

    /// For this process's next program.
    pub fn access(&self) -> UndoAccess<RawFd> {
        UndoAccess { kept_streams: self.access.kept_streams.clone(), ..self.access }
    }

    pub fn access_for_child(&self) -> UndoAccess<RawFd> {
        UndoAccess { epoch: self.access.epoch.or(Some(self.header().released_epoch.load(SeqCst) + 1)), ..self.access() }
    }

    /// In the program, once all processes and threads of a resumed job exist.
    pub fn post_aliases(&self, aliases: &Aliases) -> io::Result<()> {
        self.board.post_aliases(self.board_file, aliases)
    }

    /// In each of those processes, after that.
    pub fn learn_aliases(&self) -> io::Result<()> {
        self.board.learn_aliases(self.board_file)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.access.files().copied().chain([self.connection.as_raw_fd()])
    }

    pub fn header(&self) -> &Header {
        self.stamps.header()
    }

    pub fn cell(&self, object: Id) -> &Cell {
        self.stamps.cell(object)
    }

    pub fn is_part_of_the_job(&self) -> bool {
        !self.is_let_go.load(SeqCst)
            && self.access.epoch.is_none_or(|epoch| epoch > self.header().released_epoch.load(SeqCst))
    }

    /// For a daemon that no checkpoint can hold.
    pub fn note_let_go(&self) {
        self.is_let_go.store(true, SeqCst);
    }

    pub fn list(&self, topic: Topic) -> Vec<Note> {
        let requests = [Request::List(topic)].into_iter().chain(std::iter::repeat_with(|| Request::ListMore));
        let part = |request| if let Reply::Notes(notes) = self.ask(&request) { notes } else { Vec::new() };
        requests.map(part).take_while(|notes| !notes.is_empty()).flatten().collect()
    }

    /// Whether this process's changes go into a log now.
    pub fn is_recording(&self) -> bool {
        let header = self.header();
        self.is_part_of_the_job() && header.incomplete_epoch.load(SeqCst) != header.epoch.load(SeqCst)
    }

    /// The number under which dexrun has inherited this pipe, if what is written to it is kept.
    pub fn kept_stream(&self, pipe: Inode) -> Option<RawFd> {
        self.access.kept_streams.iter().find(|(inode, _)| *inode == pipe).map(|(_, number)| *number)
    }

    /// `None` if the recorder has gone, or is stopped. One that waits for the disk is waited for.
    fn exchange(&self, request: &Request, _asking: MutexGuard<'_, ()>) -> Option<Reply> {
        send_datagram(&self.connection, request, &[]).ok()?;
        let has_come = spin_for_datagram(&self.connection, RECORDER_ANSWER_SPIN);
        let has_answer = |slice| is_readable_within(&self.connection, slice).then_some(());
        let mut pulse = self.header().pulse.load(SeqCst);
        while !has_come && wait_at_most(HELPER_TIMEOUT, has_answer).is_none() {
            let before = std::mem::replace(&mut pulse, self.header().pulse.load(SeqCst));
            if before == pulse {
                // A late answer must not be taken for that to the next request.
                let _ = shutdown(self.connection.as_raw_fd(), Shutdown::Both);
                return None;
            }
        }
        receive_datagram(&self.connection).map(|(reply, _)| reply)
    }

    /// Without a recorder, a process of the job must not change anything more.
    pub fn ask(&self, request: &Request) -> Reply {
        self.exchange(request, self.asking.lock()).unwrap_or_else(|| match self.is_part_of_the_job() {
            true => fail(format_args!(
                "the process dexrun-undo has been killed or stopped; the same command resumes the job"
            )),
            false => Reply::Done,
        })
    }

    /// For a request that has no reply.
    pub fn tell(&self, notice: &Request) {
        // If the recorder has gone, a resumption judges by what is on the disk.
        let _ = send_datagram(&self.connection, notice, &[]);
    }

    /// The program is ending, with [`Request::Farewell`] or [`Request::Stop`]. If no other process is left, this returns
    /// when the log is final.
    pub fn take_leave(&self, request: &Request) {
        // SAFETY: no child is started any more.
        unsafe { libc::close(self.access.control_socket) };
        // A thread that has been halted may be in the middle of a change. The recorder then finishes alone.
        self.asking.try_lock_for(RECORDER_TURN_TIMEOUT).and_then(|asking| self.exchange(request, asking));
    }

    fn memo(&self) -> MutexGuard<'_, Memo> {
        let (mut memo, epoch) = (self.memo.lock(), self.header().epoch.load(SeqCst));
        if memo.epoch != epoch {
            *memo = Memo { epoch, ..Memo::default() };
        } else if memo.files.len() >= MOST_KNOWN_FILES {
            memo.files.clear();
        }
        memo
    }

    /// Runs `look` on what is known of the file. The kernel may have given its number to another since.
    fn recall<T>(&self, inode: Inode, look: impl FnOnce(&Known) -> T) -> Option<T> {
        let is_current = |known: &&Known| known.object.is_none_or(|object| self.cell(object).inode() == inode);
        self.memo().files.get(&inode).filter(is_current).map(look)
    }

    /// The process has made this file.
    pub fn note_made(&self, inode: Inode, object: Id) {
        self.memo()
            .files
            .insert(inode, Known { object: Some(object), is_new: true, former_size: 0, saved: RangeSet::new() });
    }

    /// Whether a write from `offset` on could overwrite what the checkpoint had.
    pub fn may_displace(&self, inode: Inode, offset: u64) -> bool {
        self.recall(inode, |known| offset < known.former_size).unwrap_or(true)
    }

    /// For a file that has just been cleared: whether the log has all that it needs of these bytes.
    pub fn covers(&self, inode: Inode, bytes: &Range<u64>) -> bool {
        self.recall(inode, |known| known.covers(bytes)) != Some(false)
    }

    /// Returns once what the `alteration` displaces is safe. `target` is called only if the recorder must be asked.
    pub fn clear(&self, inode: Inode, alteration: Alteration, target: impl FnOnce() -> Target) -> Clearance {
        let suffices = |known: &Known| match &alteration {
            Alteration::Contents(bytes) => known.covers(bytes),
            _ => known.is_new,
        };
        let clearance =
            |it: &Known| it.object.map_or(Clearance::Exempt, |object| Clearance::Logged { object, is_new: it.is_new });
        if let Some(known) = self.recall(inode, |known| suffices(known).then(|| clearance(known))).flatten() {
            return known;
        }
        let is_of_contents = matches!(alteration, Alteration::Contents(_));
        self.learn(inode, self.ask(&Request::Alter(target(), alteration)), is_of_contents)
    }

    /// The same for a file that the process can from now on change without a call.
    pub fn hold(&self, target: Target, alteration: Alteration) -> Clearance {
        let inode = target.inode;
        self.memo().held.insert(inode);
        self.learn(inode, self.ask(&Request::Hold(target, alteration)), false)
    }

    /// Lets go of the files that no longer are `mapped`.
    pub fn release_unless(&self, is_mapped: impl Fn(Inode) -> bool) {
        let released: Vec<_> = self.memo().held.extract_if(|inode| !is_mapped(*inode)).collect();
        released.into_iter().for_each(|inode| self.tell(&Request::Release(inode)));
    }

    fn learn(&self, inode: Inode, reply: Reply, is_of_contents: bool) -> Clearance {
        match reply {
            Reply::Leave(Leave::Granted(Permit { object, is_new, former_size, saved })) => {
                if is_of_contents || is_new {
                    let mut memo = self.memo();
                    let earlier = memo.files.remove(&inode).filter(|known| known.object == Some(object));
                    let mut known =
                        earlier.unwrap_or(Known { object: Some(object), is_new, former_size, saved: RangeSet::new() });
                    known.saved.extend((!saved.is_empty()).then_some(saved));
                    memo.files.insert(inode, known);
                }
                Clearance::Logged { object, is_new }
            }
            Reply::Leave(Leave::NotFound) => Clearance::Unlogged,
            Reply::NeverSetBack => {
                self.memo()
                    .files
                    .insert(inode, Known { object: None, is_new: true, former_size: 0, saved: RangeSet::new() });
                Clearance::Exempt
            }
            _ => Clearance::Exempt,
        }
    }
}

impl Known {
    fn covers(&self, bytes: &Range<u64>) -> bool {
        let displaced = bytes.start..bytes.end.min(self.former_size);
        displaced.is_empty() || self.saved.gaps(&displaced).next().is_none()
    }
}
