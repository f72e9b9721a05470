//! Building the tables of descriptors. The program opens every description, and hands each process its own.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::format::{Channel, Checkpoint, Description, DescriptionOption, Descriptor, Member, Object, Target};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::{channels, epoll, events, locks, options};
use crate::checkpoint::files::{Restored, open_as_before};
use crate::checkpoint::{Result, checkpoint_error};
use crate::origin::{Checkpointing, DescriptorTable, Note, Process, Request, UndoLink};

/// Moves a descriptor to a number that this process has no use for.
pub fn lifter(saved: &Member) -> impl Fn(File) -> Result<File> + Copy {
    let first_gap = saved.table.iter().zip(0..).take_while(|(descriptor, number)| descriptor.number == *number).count();
    move |file| {
        let mut lowest = first_gap as i32;
        loop {
            let lifted = fcntl(&file, FcntlArg::F_DUPFD_CLOEXEC(lowest)).map_err(|errno| {
                checkpoint_error!("the program's descriptors do not fit ({}); raise `ulimit -n`", errno.desc())
            })?;
            // SAFETY: the descriptor is new.
            let lifted = unsafe { File::from_raw_fd(lifted) };
            match saved.table.binary_search_by_key(&lifted.as_raw_fd(), |descriptor| descriptor.number) {
                Err(_) => return Ok(lifted),
                Ok(index) => {
                    let taken = saved.table[index..].iter().zip(lifted.as_raw_fd()..);
                    lowest = lifted.as_raw_fd() + taken.take_while(|(it, number)| it.number == *number).count() as i32;
                }
            }
        }
    }
}

pub fn require_room(saved: &Member, own: &DescriptorTable) -> Result<()> {
    match saved.table.iter().find(|descriptor| own.is_runtime(descriptor.number)) {
        Some(Descriptor { number, .. }) => {
            Err(checkpoint_error!("the program's descriptor {number} is among dexrun's own here; raise `ulimit -n`"))
        }
        None => Ok(()),
    }
}

/// `source` has been lifted, and nothing of the runtime's has the descriptor's number.
pub fn install(descriptor: &Descriptor, source: RawFd) -> Result<()> {
    let flags = if descriptor.closes_on_exec { libc::O_CLOEXEC } else { 0 };
    // SAFETY: see above.
    Ok(Errno::result(unsafe { libc::dup3(source, descriptor.number, flags) }).map(drop)?)
}

/// In the program. Each is open from its first descriptor to its last.
pub struct Descriptions<'a> {
    saved: &'a Checkpoint,
    files: &'a [Restored],
    checkpointing: &'a Checkpointing,
    ends: Vec<[File; 2]>,
    open: HashMap<u32, File>,
    descriptors_left: Vec<usize>,
}

impl<'a> Descriptions<'a> {
    pub fn new(
        saved: &'a Checkpoint,
        files: &'a [Restored],
        checkpointing: &'a Checkpointing,
        undo: &UndoLink,
    ) -> Result<Self> {
        let (lift, mut ends) = (lifter(&saved.members[0]), Vec::new());
        for channel in &saved.descriptors.channels {
            let [first, second] = channels::restore(channel, &checkpointing.home)?;
            if matches!(channel, Channel::SocketPair { .. }) {
                undo.tell(&Request::Note(Note::SocketPair([first.metadata()?.ino(), second.metadata()?.ino()])));
            }
            ends.push([lift(first)?, lift(second)?]);
        }
        let mut descriptors_left = vec![0; saved.descriptors.descriptions.len()];
        saved.members.iter().flat_map(described).for_each(|(index, _)| descriptors_left[index as usize] += 1);
        Ok(Self { saved, files, checkpointing, ends, open: HashMap::new(), descriptors_left })
    }

    fn open(&self, description: &Description) -> Result<File> {
        let mut file = match &description.object {
            Object::File(index) => self.files[*index as usize].open(description.flags)?,
            Object::Path(path) => open_as_before(&self.checkpointing.home.expand(path), description.flags)?,
            Object::ChannelEnd(index, end) => channels::open_end(
                &self.saved.descriptors.channels[*index as usize],
                &self.ends[*index as usize][usize::from(*end)],
                description.flags,
            )?,
            other => events::restore(other)?,
        };
        if matches!(description.object, Object::Counter { is_semaphore: true, .. }) {
            self.checkpointing.board.has_semaphores.store(true, SeqCst);
        }
        if description.flags & libc::O_PATH == 0 {
            fcntl(&file, FcntlArg::F_SETFL(OFlag::from_bits_retain(description.flags)))?;
        }
        if description.offset != 0 {
            file.seek(SeekFrom::Start(description.offset))?;
        }
        lifter(&self.saved.members[0])(file)
    }

    /// Calls `take` with what each descriptor of a process is to be a duplicate of.
    pub fn hand_out(&mut self, member: &Member, take: impl Fn(&Descriptor, RawFd) -> Result<()>) -> Result<()> {
        for descriptor in &member.table {
            match descriptor.target {
                Target::Stream(number) => match self.checkpointing.streams.numbered(number) {
                    Some(stream) => take(descriptor, stream.file.as_raw_fd())?,
                    // The job has never used it.
                    None => {
                        let null = open_as_before("/dev/null".as_ref(), libc::O_RDWR)?;
                        take(descriptor, lifter(&self.saved.members[0])(null)?.as_raw_fd())?;
                    }
                },
                Target::Description(index) => {
                    let description = &self.saved.descriptors.descriptions[index as usize];
                    let file = self.open.remove(&index).map_or_else(|| self.open(description), Ok)?;
                    take(descriptor, file.as_raw_fd())?;
                    self.descriptors_left[index as usize] -= 1;
                    self.open.extend((self.descriptors_left[index as usize] > 0).then_some((index, file)));
                }
            }
        }
        Ok(())
    }
}

/// The index of the description and the number of each descriptor that has one.
fn described(member: &Member) -> impl Iterator<Item = (u32, RawFd)> {
    member
        .table
        .iter()
        .filter_map(|it| if let Target::Description(index) = it.target { Some((index, it.number)) } else { None })
}

/// Once the process with this `index` has all its threads, and has closed all other files, since that releases locks.
/// Each description is completed by the first process that has it.
pub fn finish(process: &Process, saved: &Checkpoint, index: usize) -> Result<()> {
    let (member, descriptions) = (&saved.members[index], &saved.descriptors.descriptions);
    let mut numbers: HashMap<_, _> = described(member).collect();
    saved.members[..index].iter().flat_map(described).for_each(|(earlier, _)| _ = numbers.remove(&earlier));
    let description_of = |number| {
        let at = member.table.binary_search_by_key(&number, |descriptor| descriptor.number).ok()?;
        if let Target::Description(index) = member.table[at].target {
            Some(&descriptions[index as usize])
        } else {
            None
        }
    };
    let is_own_pipe = |number| {
        let Some(&Object::ChannelEnd(channel, 0)) = description_of(number).map(|it| &it.object) else { return false };
        matches!(saved.descriptors.channels[channel as usize], Channel::Pipe { .. })
    };
    // Before the epoll sets, for which an option may be an event.
    let mut reported_edges = HashMap::<_, HashSet<_>>::new();
    for (index, option) in &saved.description_options {
        let Some(&number) = numbers.get(index) else { continue };
        if let DescriptionOption::ReportedEdges(members) = option {
            // An inherited descriptor is a new one, of which the program has been told nothing.
            reported_edges
                .entry(*index)
                .or_default()
                .extend(members.iter().filter(|it| description_of(**it).is_some()));
        }
        options::restore(process, number, &descriptions[*index as usize].object, option)?;
    }
    for (index, description) in (0..).zip(descriptions) {
        let Some(&number) = numbers.get(&index) else { continue };
        if let Object::Epoll(members) = &description.object {
            epoll::fill(number, members, &reported_edges.remove(&index).unwrap_or_default(), is_own_pipe)?;
        }
        description.locks.iter().try_for_each(|lock| locks::restore(number, lock))?;
    }
    member.record_locks.iter().try_for_each(|(number, lock)| locks::restore(*number, lock))
}
