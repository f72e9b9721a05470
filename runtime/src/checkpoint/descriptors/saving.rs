//! Reading the table of descriptors, on a thread that has a copy of it. Closing a file there releases none of the
//! program's locks.

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use dex_checkpoint::format::{
    self, Description, Descriptor, Descriptors, Object, Role, Supplement, Target, UnnamedFile,
};
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};

use super::open::Open;
use super::{channels, events, locks, options};
use crate::checkpoint::files::{FileTable, link_to};
use crate::checkpoint::{Result, services, streams, unnamed};
use crate::host::DescriptorInfo;
use crate::origin::{Checkpointing, Process};

/// The program may be running, and is not disturbed.
pub fn require_no_connection(process: &Process, checkpointing: &Checkpointing) -> Result<()> {
    let paired: HashSet<_> = checkpointing.history.socket_pairs(|_| true).into_iter().flatten().collect();
    let is_foreign = |open: &&Open| {
        open.is_socket()
            && !paired.contains(&open.status.ino())
            && !services::is_connection(open.file.as_raw_fd())
            && checkpointing.streams.of_file(open.inode()).is_none()
    };
    Open::all(process)?.iter().find(is_foreign).map_or(Ok(()), |open| Err(channels::refuse_socket(open)))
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

pub fn save(
    process: &Process,
    checkpointing: &Checkpointing,
    files: &mut FileTable<'_>,
    supplement: &mut Supplement,
) -> Result<Descriptors> {
    let all = Open::all(process)?;
    // Locks show only in the table that holds them.
    let holder = process.threads.all().first().map_or(0, |thread| thread.host_tid());
    let streams: Vec<_> = all.iter().map(|open| open.stream(checkpointing)).collect();
    let representatives =
        representatives(all.iter().zip(&streams).filter(|(_, it)| it.is_none()).map(|(open, _)| open));
    let mut channels = channels::Table::new(&all, &checkpointing.history);
    let (mut saved, mut indices) = (Descriptors::default(), HashMap::new());
    for (open, stream) in all.iter().zip(streams) {
        let (number, index) = (open.file.as_raw_fd(), saved.descriptions.len() as u32);
        let target = if let Some(stream) = stream {
            Target::Stream(stream)
        } else if let Some(index) = indices.get(&representatives[&number]) {
            Target::Description(*index)
        } else {
            let info = DescriptorInfo::read(holder, number)?;
            let object = match open.status.file_type() {
                kind if kind.is_fifo() || kind.is_socket() => channels.add(open)?,
                _ if open.path.as_os_str().as_encoded_bytes().starts_with(b"anon_inode:") => {
                    events::save(open, &info, &all, &checkpointing.history)?
                }
                _ => save_file(process, open, files)?,
            };
            let offset = info.number("pos").unwrap_or(0);
            supplement
                .description_options
                .extend(options::save(process, open, &info, &object)?.into_iter().map(|it| (index, it)));
            if let Object::File(file) = object
                && matches!(files.files[file as usize], format::File::Unnamed { .. })
                && supplement.unnamed_files.last().is_none_or(|(last, _)| *last < file)
            {
                let seals = fcntl(&*open.file, FcntlArg::F_GET_SEALS).unwrap_or(0);
                supplement.unnamed_files.push((file, UnnamedFile { mode: open.status.mode() & !libc::S_IFMT, seals }));
            }
            saved.descriptions.push(Description {
                flags: open.flags,
                offset,
                locks: locks::save(open, &info)?,
                object,
            });
            indices.insert(representatives[&number], index);
            Target::Description(index)
        };
        let closes_on_exec = fcntl(&*open.file, FcntlArg::F_GETFD)? & FdFlag::FD_CLOEXEC.bits() != 0;
        saved.table.push(Descriptor { number, closes_on_exec, target });
    }
    saved.channels = channels.channels;
    saved.streams = checkpointing.streams.iter().map(|stream| streams::save(stream, files)).collect::<Result<_>>()?;
    Ok(saved)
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
    match if is_the_kernels || links == 0 { (None, false) } else { files.name_of(open.inode(), path, true) } {
        (Some(name), _) => files.add_named(open.inode(), &name, role).map(Object::File),
        (None, is_kept) if !is_the_kernels && links > u64::from(is_kept) => {
            Err(open.refusal(&format!("{path:?}, whose other name cannot be found")))
        }
        (None, _) => files.add_open(open.inode(), path, &link_to(&*open.file), is_the_kernels).map(Object::File),
    }
}
