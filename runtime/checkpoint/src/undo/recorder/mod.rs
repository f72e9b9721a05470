//! Writing the log. The job's processes ask before each change, and go ahead once what it displaces is safe.
//!
//! Nothing that goes wrong here stops the job. The log is marked as incomplete instead, and a resumption then refuses.

mod contents;
mod names;
mod upkeep;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::statvfs::fstatvfs;

pub use contents::{Alteration, Leave, Permit, Target};
pub use names::{NameChange, Ticket};

use super::history::{Anchors, History};
use super::log::{Log, make_room_for_cell};
use super::record::{Id, Inode, Record};
use super::stamps::{MOST_OBJECTS, Stamps};
use crate::Folder;
use crate::folder::{JOURNAL, KEPT, LOG};

/// Unless the user names another, or a quarter of the free space is less.
const USUAL_LIMIT_BYTES: u64 = 16 << 30;

/// Why a request cannot be granted now.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    /// Ask again when another change has ended.
    #[error("another change of the same name is under way")]
    Busy,
    #[error("it has reached its limit of {} MiB (raise --undo-limit)", .0 >> 20)]
    Full(u64),
    #[error("it has reached its limit of {MOST_OBJECTS} files")]
    Crowded,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Unknown(String),
}

/// What is known since one checkpoint.
struct Interval {
    log: Log,
    history: History,
    /// Of each object, as it is now.
    inodes: Vec<Inode>,
    by_inode: HashMap<Inode, Id>,
    open_changes: BTreeMap<u64, names::OpenChange>,
    kept_bytes: u64,
    limit: u64,
    is_unsynced: bool,
    has_unsynced_bytes: bool,
    /// Files that may have changed since their last digest.
    undigested: VecDeque<Id>,
    /// Those that have ever been among them.
    watched: HashSet<Id>,
}

/// What outlasts a checkpoint.
struct Surroundings {
    folder: Folder,
    stamps: Stamps,
    stamps_len: u64,
    anchors: Anchors,
    /// The folder's path, to tell dexrun's own files.
    own_path: PathBuf,
    /// Names that `link` has given. The kernel goes on showing an open file's first name, even once that is deleted.
    linked: HashMap<Inode, PathBuf>,
    next_ticket: u64,
}

pub struct Recorder {
    around: Surroundings,
    /// It stays the job's home if somebody moves it.
    home: File,
    limit: Option<u64>,
    /// `None` before the first checkpoint, and while the log is incomplete.
    interval: Option<Interval>,
    warning: Option<String>,
}

/// An interval with its surroundings, which is what serves a request.
struct Scribe<'a> {
    interval: &'a mut Interval,
    around: &'a mut Surroundings,
}

fn path_of(file: &File) -> io::Result<PathBuf> {
    fs::read_link(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))
}

impl Recorder {
    pub fn new(folder: Folder, home: &Path, limit: Option<u64>) -> io::Result<Self> {
        let around = Surroundings {
            stamps: Stamps::map(&folder.stamps)?,
            stamps_len: folder.stamps.metadata()?.len(),
            anchors: Anchors { home: home.into(), kept: folder.path(KEPT) },
            own_path: path_of(&folder.directory)?,
            folder,
            linked: HashMap::new(),
            next_ticket: 0,
        };
        let home = nix::fcntl::open(
            home,
            nix::fcntl::OFlag::O_PATH | nix::fcntl::OFlag::O_CLOEXEC,
            nix::sys::stat::Mode::empty(),
        )?
        .into();
        Ok(Self { around, home, limit, interval: None, warning: None })
    }

    pub fn stamps(&self) -> &Stamps {
        &self.around.stamps
    }

    /// Starts the log that follows this checkpoint. No process of the job is changing a file.
    pub fn begin(&mut self, checkpoint: u64, command: u64) {
        let (folder, header) = (&self.around.folder, self.around.stamps.header());
        let epoch = header.epoch.load(SeqCst) + 1;
        self.interval = None;
        header.wants_checkpoint.store(false, SeqCst);
        let created = Log::create(folder, &Record::Start { checkpoint, command, epoch });
        header.epoch.store(epoch, SeqCst);
        header.beat();
        let _ = folder.remove_file(JOURNAL);
        let log = match created {
            Ok(log) => log,
            Err(error) => {
                // The last log would pass for one that has been made obsolete by a checkpoint with no changes after it.
                let _ = folder.remove_file(LOG);
                return self.give_up(&error.into());
            }
        };
        let free = fstatvfs(&folder.directory).map_or(u64::MAX, |it| it.blocks_available() * it.fragment_size());
        let history = History::default();
        self.interval = Some(Interval {
            log,
            inodes: vec![(0, 0); history.next_id() as usize],
            history,
            by_inode: HashMap::new(),
            open_changes: BTreeMap::new(),
            kept_bytes: 0,
            limit: self.limit.unwrap_or(USUAL_LIMIT_BYTES.min(free / 4)),
            is_unsynced: false,
            has_unsynced_bytes: false,
            undigested: VecDeque::new(),
            watched: HashSet::new(),
        });
    }

    /// The job has ended, and its folder is about to be cleared or set aside.
    pub fn stop(&mut self) {
        self.settle();
        self.interval = None;
        let header = self.around.stamps.header();
        header.released_epoch.store(header.epoch.load(SeqCst), SeqCst);
    }

    /// A process has left dexrun, so its changes will not be in the log.
    pub fn note_native(&mut self, name: String) {
        let _ = self.serve(|scribe| {
            if !scribe.interval.history.natives.contains(&name) {
                scribe.add(Record::Native(name));
            }
            Ok(())
        });
    }

    /// Some change has been made that the log lacks.
    pub fn note_gap(&mut self, cause: String) {
        let _ = self.serve::<()>(|_| Err(Trouble::Unknown(cause)));
    }

    /// Shows that the job still runs.
    pub fn beat(&self) {
        if self.interval.is_some() {
            self.around.stamps.header().beat();
        }
    }

    /// A line for the user, once.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }

    /// `Ok(None)` lets the job go ahead without a record. The only error is [`Trouble::Busy`].
    fn serve<T>(&mut self, work: impl FnOnce(&mut Scribe<'_>) -> Result<T, Trouble>) -> Result<Option<T>, Trouble> {
        let Some(interval) = &mut self.interval else { return Ok(None) };
        let mut scribe = Scribe { interval, around: &mut self.around };
        let result = work(&mut scribe).and_then(|value| Ok(scribe.interval.log.flush().map(|()| value)?));
        if scribe.used_bytes() > scribe.interval.limit / 2 || scribe.interval.history.next_id() > MOST_OBJECTS / 2 {
            self.around.stamps.header().wants_checkpoint.store(true, SeqCst);
        }
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Trouble::Busy) => Err(Trouble::Busy),
            Err(trouble) => {
                self.give_up(&trouble);
                Ok(None)
            }
        }
    }

    fn follow_moves(&mut self) {
        if let Ok(home) = path_of(&self.home)
            && home != self.around.anchors.home
        {
            self.around.anchors.home = home;
            self.around.own_path = path_of(&self.around.folder.directory).unwrap_or_default();
        }
    }

    fn give_up(&mut self, trouble: &Trouble) {
        let header = self.around.stamps.header();
        header.incomplete_epoch.store(header.epoch.load(SeqCst), SeqCst);
        header.wants_checkpoint.store(true, SeqCst);
        let _ = self.around.folder.stamps.sync_data();
        if let Some(interval) = self.interval.take() {
            interval.log.abandon(&self.around.folder);
        }
        self.warning = Some(format!(
            "cannot write the undo log: {trouble}; the job goes on, but cannot be resumed until it has taken another checkpoint"
        ));
    }
}

impl Scribe<'_> {
    fn add(&mut self, record: Record) {
        self.interval.log.add(&record);
        self.interval.history.apply(record);
        self.interval.is_unsynced = true;
    }

    fn used_bytes(&self) -> u64 {
        self.interval.log.len() + self.interval.kept_bytes
    }

    /// Whether the log may grow by `bytes`.
    fn require_room(&self, bytes: u64) -> Result<(), Trouble> {
        let limit = self.interval.limit;
        if self.used_bytes() + bytes <= limit { Ok(()) } else { Err(Trouble::Full(limit)) }
    }

    /// The number for an object that is about to be recorded. Its cell is ready, and shows no file.
    fn next_object(&mut self) -> Result<Id, Trouble> {
        let id = self.interval.history.next_id();
        if id == MOST_OBJECTS {
            return Err(Trouble::Crowded);
        }
        self.require_room(0)?;
        self.around.stamps_len = make_room_for_cell(&self.around.folder.stamps, self.around.stamps_len, id)?;
        self.around.stamps.cell(id).adopt((0, 0), Default::default());
        self.interval.inodes.push((0, 0));
        Ok(id)
    }

    /// dexrun's own files, and those that the kernel makes up.
    fn is_exempt(&self, path: &Path) -> bool {
        let within = path.strip_prefix(&self.around.own_path).ok().and_then(|rest| rest.iter().next());
        within.is_some_and(Folder::is_own_name) || path.starts_with("/proc") || path.starts_with("/sys")
    }
}
