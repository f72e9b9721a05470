//! Reading the descriptors of all processes together, on a thread that has copies of them in a table of its own. Closing a
//! file there releases none of the job's locks.

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use dex_checkpoint::format::{
    self, Checkpoint, Description, DescriptionOption, Descriptor, Object, Role, Target, UnnamedFile,
};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::open::{Open, held_numbers};
use super::{channels, epoll, events, locks, options};
use crate::checkpoint::files::{FileTable, link_to, name_of};
use crate::checkpoint::{CheckpointError, Result, checkpoint_error, services, streams, unnamed};
use crate::host::is_message_queue;
use crate::origin::{Checkpointing, Process};

/// The program may be running, and is not disturbed.
pub fn require_no_connection(process: &Process, checkpointing: &Checkpointing) -> Result<()> {
    // SAFETY: only this thread could close it.
    let status = |number| nix::sys::stat::fstat(unsafe { BorrowedFd::borrow_raw(number) });
    let is_stream =
        |number| status(number).is_ok_and(|it| checkpointing.board.meter_of((it.st_dev, it.st_ino)).is_some());
    let connection = |number| Some((number, channels::describe_network_socket(number).filter(|_| !is_stream(number))?));
    match held_numbers(process)?.into_iter().find_map(connection) {
        Some((number, what)) => Err(checkpoint_error!("the program's descriptor {number} is {what}")),
        None => Ok(()),
    }
}

/// For each descriptor, the index of the last that shares its description. Comparing them in pairs would take too long,
/// so all write one bit of their index into a flag, and each reads what the last to write its description has left.
fn last_duplicates(all: &[&Open]) -> Vec<usize> {
    let mut last = vec![0; all.len()];
    let set = |open: &Open, flags: i32| fcntl(&*open.file, FcntlArg::F_SETFL(OFlag::from_bits_retain(flags))).is_ok();
    let can_be_set: Vec<_> = all.iter().map(|open| all.len() > 1 && set(open, open.flags)).collect();
    for bit in 0..all.len().next_power_of_two().ilog2() {
        for (index, open) in all.iter().enumerate() {
            set(open, open.flags & !libc::O_NONBLOCK | if index >> bit & 1 == 1 { libc::O_NONBLOCK } else { 0 });
        }
        for (open, last) in all.iter().zip(&mut last) {
            *last |=
                usize::from(fcntl(&*open.file, FcntlArg::F_GETFL).is_ok_and(|it| it & libc::O_NONBLOCK != 0)) << bit;
        }
    }
    for (index, open) in all.iter().enumerate() {
        // One that was opened with `O_PATH` has no flags, and nothing else to share.
        if !can_be_set[index] || !set(open, open.flags) {
            last[index] = index;
        }
    }
    last
}

/// By each descriptor's number, one that stands for all that share its description.
fn representatives<'a>(all: impl Iterator<Item = &'a Open>) -> HashMap<RawFd, RawFd> {
    let mut alike = HashMap::<_, Vec<_>>::new();
    all.for_each(|open| alike.entry((open.inode(), &open.path)).or_default().push(open));
    let pair_up = |group: Vec<&Open>| {
        let numbers: Vec<_> = group.iter().map(|open| open.file.as_raw_fd()).collect();
        last_duplicates(&group).into_iter().enumerate().map(move |(index, last)| (numbers[index], numbers[last]))
    };
    alike.into_values().flat_map(pair_up).collect()
}

/// `all` are in the order of their processes, which `saved` has, and then of their numbers. The error comes with the
/// index of its process.
pub fn save(
    process: &Process,
    all: &[Open],
    checkpointing: &Checkpointing,
    files: &mut FileTable<'_>,
    saved: &mut Checkpoint,
) -> std::result::Result<(), (usize, CheckpointError)> {
    let streams: Vec<_> = all.iter().map(|open| open.stream(checkpointing)).collect();
    let representatives =
        representatives(all.iter().zip(&streams).filter(|(_, it)| it.is_none()).map(|(open, _)| open));
    let threads = saved.members.iter().flat_map(|member| member.threads.iter().map(|thread| thread.id));
    let ids = saved.members.iter().flat_map(|it| [it.kin.id, it.kin.group]).chain(threads).collect();
    let mut describer = Describer { process, all, channels: channels::Table::new(all, process, files), files, ids };
    let (mut indices, mut locks_taken) = (HashMap::new(), HashSet::new());
    for (open, stream) in all.iter().zip(streams) {
        let blame = |error| (open.member, error);
        let target = match stream {
            Some(stream) => Target::Stream(stream),
            None => {
                let representative = representatives[&open.file.as_raw_fd()];
                if let std::collections::hash_map::Entry::Vacant(entry) = indices.entry(representative) {
                    entry.insert(describer.add(open, saved).map_err(blame)?);
                }
                if locks_taken.insert((open.member, representative)) {
                    let own = locks::save(open).map_err(blame)?.into_iter().filter(|it| it.command == libc::F_SETLK);
                    saved.members[open.member].record_locks.extend(own.map(|lock| (open.held.number, lock)));
                }
                Target::Description(indices[&representative])
            }
        };
        let descriptor = Descriptor { number: open.held.number, closes_on_exec: open.held.closes_on_exec, target };
        saved.members[open.member].table.push(descriptor);
    }
    saved.descriptors.channels = describer.channels.channels;
    let streams = checkpointing.streams.iter().map(|stream| streams::save(stream, files));
    saved.descriptors.streams = streams.collect::<Result<_>>().map_err(|error| (0, error))?;
    Ok(())
}

struct Describer<'a, 'b> {
    process: &'a Process,
    all: &'a [Open],
    channels: channels::Table<'a>,
    files: &'a mut FileTable<'b>,
    /// Of the job's processes, groups and threads.
    ids: HashSet<i32>,
}

impl Describer<'_, '_> {
    /// Adds the description of a descriptor of the first process that has it, and gives its index.
    fn add(&mut self, open: &Open, saved: &mut Checkpoint) -> Result<u32> {
        let index = saved.descriptors.descriptions.len() as u32;
        let [first, end] = [0, 1].map(|more| self.all.partition_point(|it| it.member < open.member + more));
        let table = &self.all[first..end];
        let object = match open.status.file_type() {
            kind if (kind.is_fifo() || kind.is_socket()) && open.flags & libc::O_PATH == 0 => {
                self.channels.add(open)?
            }
            _ if is_message_queue(open.file.as_raw_fd()) => return Err(open.refusal("a message queue")),
            _ if open.is_anonymous() => events::save(open, table, self.files.undo.board)?,
            _ => save_file(self.process, open, self.files)?,
        };
        let mut options = options::save(self.process, open, &object, &self.ids)?;
        if let Object::Epoll(members) = &object {
            options.push(DescriptionOption::ReportedEdges(epoll::reported_edges(open, members, table)?));
        }
        saved.description_options.extend(options.into_iter().map(|option| (index, option)));
        if let Object::File(file) = object
            && matches!(self.files.files[file as usize], format::File::Unnamed { .. })
            && saved.unnamed_files.last().is_none_or(|(last, _)| *last < file)
        {
            let seals = fcntl(&*open.file, FcntlArg::F_GET_SEALS).unwrap_or(0);
            saved.unnamed_files.push((file, UnnamedFile { mode: open.status.mode() & !libc::S_IFMT, seals }));
        }
        let locks = locks::save(open)?.into_iter().filter(|lock| lock.command != libc::F_SETLK).collect();
        let offset = open.held.info.number("pos").unwrap_or(0);
        saved.descriptors.descriptions.push(Description { flags: open.flags, offset, locks, object });
        Ok(index)
    }
}

fn save_file(process: &Process, open: &Open, files: &mut FileTable<'_>) -> Result<Object> {
    let (path, is_the_kernels) = (&open.path, process.descriptors.emulable_path(open.file.as_raw_fd()).is_some());
    let is_a_name = open.status.is_dir() || open.flags & libc::O_PATH != 0;
    if open.is_stateless() || is_a_name && !is_the_kernels && open.status.nlink() > 0 {
        return Ok(Object::Path(files.home.shorten(path)));
    } else if !open.status.is_file() || is_the_kernels && open.can_write() {
        return Err(open.refusal(&format!("{path:?}, which could not be opened again as it is now")));
    }
    let role = if open.can_write() { Role::Output } else { Role::Input };
    let links = if services::is_cache(path) { 0 } else { open.status.nlink() };
    let links = links.saturating_sub(unnamed::is_deleted_on_nfs(path).into());
    match if is_the_kernels || links == 0 { (None, false) } else { name_of(files.undo, open.inode(), path, true) } {
        (Some(name), _) => files.add_named(open.inode(), &name, role).map(Object::File),
        (None, is_kept) if !is_the_kernels && links > u64::from(is_kept) => {
            Err(open.refusal(&format!("{path:?}, whose other name cannot be found")))
        }
        (None, _) => files.add_open(open.inode(), path, &link_to(&*open.file), is_the_kernels).map(Object::File),
    }
}
