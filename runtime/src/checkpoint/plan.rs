//! What a job with `--checkpoint` carries from its start to its end, through execs and through the loss of nodes.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bincode::{Decode, Encode};
use dex_checkpoint::Folder;
use dex_checkpoint::format::{Setting, Traffic};

use super::{CheckpointOptions, Result, children};
use crate::host::{PROCESS_SETTINGS, THREAD_SETTINGS, read_settings, say};
use crate::origin::{Board, Checkpointing, Home, Streams, Triggers, inherited_descriptors};

#[derive(Clone, Copy, Encode, Decode)]
pub struct Schedule {
    pub interval: Option<Duration>,
    pub triggers: Triggers,
    pub most_losses: u8,
    pub undo_limit: Option<u64>,
    pub replays_output: bool,
    pub sets_back_anyway: bool,
    pub drill_seed: Option<u64>,
}

/// `F` is an open file, or its number while it is handed over.
#[derive(Clone, Encode, Decode)]
pub struct Plan<F = File> {
    /// As the user wrote it.
    pub name: PathBuf,
    pub schedule: Schedule,
    pub losses: u8,
    /// The checkpoint that the user's command has found.
    pub resumed_from: Option<u64>,
    /// The job is going back to its last checkpoint, and this is the line that says why. A drill has an empty one.
    pub rollback: Option<String>,
    pub(super) home: Home,
    pub(super) command: Vec<Vec<u8>>,
    /// Those that dexrun had before the program ran, as after a shell's `>(tee log)`.
    pub(super) foreign_children: Vec<i32>,
    /// What dexrun was started with. Only what differs from this is the program's doing.
    pub(super) baseline: Vec<Setting>,
    /// The folder's, in the order of its fields, and then the streams'.
    pub(super) files: Vec<F>,
    /// The number of each stream, its traffic and the bytes that it has passed on.
    pub(super) streams: Vec<(RawFd, Traffic, u64)>,
}

pub type PlanHandover = Plan<RawFd>;

impl<F> Plan<F> {
    pub fn map_files<G>(mut self, convert: impl FnMut(F) -> io::Result<G>) -> io::Result<Plan<G>> {
        let files = std::mem::take(&mut self.files).into_iter().map(convert).collect::<io::Result<_>>()?;
        Ok(self.with_files(files))
    }

    fn with_files<G>(&self, files: Vec<G>) -> Plan<G> {
        Plan {
            name: self.name.clone(),
            schedule: self.schedule,
            losses: self.losses,
            resumed_from: self.resumed_from,
            rollback: self.rollback.clone(),
            home: self.home.clone(),
            command: self.command.clone(),
            foreign_children: self.foreign_children.clone(),
            baseline: self.baseline.clone(),
            files,
            streams: self.streams.clone(),
        }
    }

    /// It ties an undo log to its job.
    pub(super) fn command_checksum(&self) -> u64 {
        dex_checkpoint::checksum(&self.command.join(&0))
    }
}

impl Plan {
    /// In the program's first working folder. `path` leads from there to the folder that `options` name.
    pub fn new(options: &CheckpointOptions, path: &Path, command: &[CString], seed: u64) -> Result<Self> {
        let numbers = inherited_descriptors();
        let (Folder { directory, pages, stamps }, was_open) = Folder::open(path)?;
        // A duplicate never takes the number of a closed standard descriptor.
        let own = [directory, pages, stamps].into_iter().map(|file| file.try_clone());
        // SAFETY: they were open just now, and this process has one thread.
        let inherited =
            numbers.iter().map(|it| unsafe { BorrowedFd::borrow_raw(*it) }.try_clone_to_owned().map(File::from));
        let files = own.chain(inherited).collect::<io::Result<_>>()?;
        let name = options.checkpoint.clone().unwrap_or_default();
        if was_open && !std::fs::read_dir(path)?.flatten().all(|entry| Folder::is_own_name(&entry.file_name())) {
            say(format_args!("{name:?} is now private to you, since checkpoints hold all of the program's memory"));
        }
        Ok(Self {
            name,
            schedule: options.schedule(seed),
            losses: 0,
            resumed_from: None,
            rollback: None,
            home: Home(std::env::current_dir()?),
            command: command.iter().map(|word| word.as_bytes().to_vec()).collect(),
            foreign_children: children::all(),
            baseline: [PROCESS_SETTINGS, THREAD_SETTINGS].map(|knobs| read_settings(knobs, &[])).concat(),
            files,
            streams: numbers.into_iter().map(|number| (number, Traffic::default(), 0)).collect(),
        })
    }

    /// For a job that cannot start.
    pub fn clear_folder(&self) {
        let _ = self.duplicate().and_then(|(folder, _)| folder.clear().map(|()| folder.end_leases()));
    }

    pub(super) fn duplicate(&self) -> io::Result<(Folder, Streams)> {
        let files = self.files.iter().map(File::try_clone).collect::<io::Result<_>>()?;
        self.split(files, Board::map(&self.make_board()?)?)
    }

    /// For a run of the job. It lasts through the program's execs.
    pub fn make_board(&self) -> io::Result<File> {
        let file = Board::create(self.schedule.triggers, self.streams.len())?;
        for (meter, (_, traffic, passed)) in Board::map(&file)?.meters.iter().zip(&self.streams) {
            meter.set_traffic(*traffic);
            meter.bytes_passed.store(*passed, SeqCst);
        }
        Ok(file)
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.files.iter().map(File::as_raw_fd)
    }

    fn split(&self, mut files: Vec<File>, board: &Board) -> io::Result<(Folder, Streams)> {
        let inherited = files.split_off(3);
        let [directory, pages, stamps] = files.try_into().expect("a folder has three files");
        let streams = Streams::new(self.streams.iter().map(|(number, ..)| *number).zip(inherited).collect(), board)?;
        Ok((Folder { directory, pages, stamps }, streams))
    }

    /// Gives the files to the running program's side. What is left of the plan has none.
    pub fn enact(mut self, board: &File) -> io::Result<(Self, &'static Checkpointing)> {
        let (files, board) = (std::mem::take(&mut self.files), Board::map(board)?);
        let (folder, streams) = self.split(files, board)?;
        let (folder, home) = (Box::leak(Box::new(folder)), self.home.clone());
        let checkpointing = Checkpointing { folder, home, board, streams, last_number: 0.into() };
        Ok((self, Box::leak(Box::new(checkpointing))))
    }

    /// The reverse of [`Self::enact`], for the next dexrun.
    pub fn retract(&self, checkpointing: &Checkpointing) -> PlanHandover {
        let Folder { directory, pages, stamps } = checkpointing.folder;
        let files = [directory, pages, stamps].into_iter().chain(checkpointing.streams.iter().map(|it| &it.file));
        let streams =
            checkpointing.streams.iter().map(|it| (it.number, it.meter.traffic(), it.meter.bytes_passed.load(SeqCst)));
        Plan { rollback: None, streams: streams.collect(), ..self.with_files(files.map(File::as_raw_fd).collect()) }
    }
}
