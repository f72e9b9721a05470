//! Building the table of descriptors, which has only the runtime's in it.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;

use dex_checkpoint::format::{Channel, Checkpoint, Description, DescriptionOption, Descriptors, Object, Target};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::{channels, events, locks, options};
use crate::checkpoint::files::{Restored, open_as_before};
use crate::checkpoint::{Result, checkpoint_error, unnamed};
use crate::origin::{Checkpointing, DescriptorTable, Process};

/// Moves a descriptor to a number that the program has no use for.
pub fn lifter(saved: &Descriptors) -> impl Fn(File) -> Result<File> + Copy {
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

/// `files` are closed before any lock is taken, since closing one would release it.
pub fn restore(
    Checkpoint { descriptors: saved, supplement, .. }: &Checkpoint,
    files: Vec<Restored>,
    checkpointing: &Checkpointing,
    own: &DescriptorTable,
) -> Result<()> {
    let lift = lifter(saved);
    if let Some(taken) = saved.table.iter().find(|descriptor| own.is_runtime(descriptor.number)) {
        return Err(checkpoint_error!(
            "the program's descriptor {} is among dexrun's own here; raise `ulimit -n`",
            taken.number
        ));
    }
    let mut ends = Vec::new();
    for channel in &saved.channels {
        let [first, second] = channels::restore(channel)?;
        if matches!(channel, Channel::SocketPair { .. }) {
            checkpointing.history.note_socket_pair([first.metadata()?.ino(), second.metadata()?.ino()]);
        }
        ends.push([lift(first)?, lift(second)?]);
    }
    let open = |description: &Description| {
        let mut file = match &description.object {
            Object::File(index) => files[*index as usize].open(description.flags)?,
            Object::Path(path) => open_as_before(&checkpointing.home.expand(path), description.flags)?,
            Object::ChannelEnd(index, end) => channels::open_end(
                &saved.channels[*index as usize],
                &ends[*index as usize][usize::from(*end)],
                description.flags,
            )?,
            other => events::restore(other)?,
        };
        if matches!(description.object, Object::Counter { is_semaphore: true, .. }) {
            checkpointing.history.note_semaphore();
        }
        if description.flags & libc::O_PATH == 0 {
            fcntl(&file, FcntlArg::F_SETFL(OFlag::from_bits_retain(description.flags)))?;
        }
        if description.offset != 0 {
            file.seek(SeekFrom::Start(description.offset))?;
        }
        lift(file)
    };

    let mut numbers = vec![None; saved.descriptions.len()];
    for descriptor in &saved.table {
        let opened;
        let source = match descriptor.target {
            Target::Stream(number) => match checkpointing.streams.numbered(number) {
                Some(stream) => stream.file.as_raw_fd(),
                // The program has never used it.
                None => {
                    opened = lift(open_as_before("/dev/null".as_ref(), libc::O_RDWR)?)?;
                    opened.as_raw_fd()
                }
            },
            Target::Description(index) => match numbers[index as usize] {
                Some(number) => number,
                None => {
                    opened = open(&saved.descriptions[index as usize])?;
                    numbers[index as usize] = Some(descriptor.number);
                    opened.as_raw_fd()
                }
            },
        };
        // SAFETY: nothing of the runtime's has this number.
        Errno::result(unsafe {
            libc::dup3(source, descriptor.number, if descriptor.closes_on_exec { libc::O_CLOEXEC } else { 0 })
        })?;
    }
    for (index, traits) in &supplement.unnamed_files {
        files[*index as usize].holder.iter().try_for_each(|file| unnamed::give_traits(file, traits))?;
    }
    drop((files, ends));
    let is_own_pipe = |number| {
        let target =
            saved.table.binary_search_by_key(&number, |descriptor| descriptor.number).map(|at| saved.table[at].target);
        let Ok(Target::Description(index)) = target else { return false };
        let Object::ChannelEnd(channel, 0) = saved.descriptions[index as usize].object else { return false };
        matches!(saved.channels[channel as usize], Channel::Pipe { .. })
    };
    for (description, number) in saved.descriptions.iter().zip(numbers.into_iter().flatten()) {
        if let Object::Epoll(members) = &description.object {
            events::fill_epoll(number, members, is_own_pipe)?;
        }
        description.locks.iter().try_for_each(|lock| locks::restore(number, lock))?;
    }
    Ok(())
}

/// Gives what is left to do once all threads have their shadows.
pub fn option_restorer(
    Checkpoint { descriptors, supplement, .. }: &Checkpoint,
) -> impl FnOnce(&Process) -> Result<()> + use<> {
    let mut numbers = vec![0; descriptors.descriptions.len()];
    for descriptor in &descriptors.table {
        if let Target::Description(index) = descriptor.target {
            numbers[index as usize] = descriptor.number;
        }
    }
    let locate = |(index, option): &(u32, DescriptionOption)| {
        (numbers[*index as usize], descriptors.descriptions[*index as usize].object.clone(), option.clone())
    };
    let all: Vec<_> = supplement.description_options.iter().map(locate).collect();
    move |process| {
        all.iter().try_for_each(|(number, object, option)| options::restore(process, *number, object, option))
    }
}
