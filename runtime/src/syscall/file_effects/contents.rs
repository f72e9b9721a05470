//! Calls that change a file's contents or attributes. Each leaves the file's stamp in its cell.

use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::undo::Alteration;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{Whence, lseek};

use super::places::{Handle, Seen};
use super::{Change, Length, Offset, Subject};
use crate::host::{EINVAL, SysError, SysResult};
use crate::origin::{Clearance, Process, Request};
use crate::syscall::shape::{MOST_BYTES, Piece, read_pieces, without_first};

fn borrow(descriptor: RawFd) -> BorrowedFd<'static> {
    // SAFETY: it was open just now. If another thread closes it, calls on it only fail.
    unsafe { BorrowedFd::borrow_raw(descriptor) }
}

fn position(descriptor: RawFd) -> u64 {
    lseek(borrow(descriptor), 0, Whence::SeekCur).unwrap_or(0) as u64
}

fn flags_of(descriptor: RawFd) -> i32 {
    fcntl(borrow(descriptor), FcntlArg::F_GETFL).unwrap_or(0)
}

impl Change<'_> {
    /// The file is at most as long as it was or as `reach` afterwards.
    pub(super) fn alter(&mut self, subject: Subject, alteration: Alteration, reach: u64) -> SysResult {
        let handle = self.handle_of(subject);
        match handle.and_then(|handle| Some((self.look(&handle)?, handle))) {
            Some((seen, handle)) => self.alter_seen(&handle, seen, alteration, reach),
            None => self.make(),
        }
    }

    pub(super) fn alter_seen(&mut self, handle: &Handle, seen: Seen, alteration: Alteration, reach: u64) -> SysResult {
        self.alter_reaching(handle, seen, alteration, |size| size.max(reach))
    }

    /// `reach` gives the file's largest size afterwards for its size before.
    fn alter_reaching(
        &mut self,
        handle: &Handle,
        seen: Seen,
        alteration: Alteration,
        reach: impl FnOnce(u64) -> u64,
    ) -> SysResult {
        let is_of_attributes = matches!(alteration, Alteration::Attributes);
        let is_a_users = match seen.kind {
            libc::S_IFREG => seen.links > 0,
            libc::S_IFDIR | libc::S_IFLNK => seen.links > 0 && is_of_attributes,
            // Those without a name have a link too.
            libc::S_IFIFO | libc::S_IFSOCK => is_of_attributes && matches!(handle, Handle::Path { .. }),
            _ => false,
        };
        let (undo, descriptors) = (self.undo, self.shadow.process.descriptors);
        match if is_a_users {
            undo.clear(seen.inode, alteration, || handle.target(seen.inode))
        } else {
            Clearance::Exempt
        } {
            Clearance::Logged { object, is_new } => {
                let look = || handle.look(&descriptors).filter(|now| now.inode == seen.inode).map(|now| now.stamp);
                let writing = undo.cell(object).begin(seen.stamp, look, reach);
                let result = self.make();
                undo.cell(object).finish(writing, look);
                if is_of_attributes && !is_new {
                    undo.tell(&Request::NoteAttributes(object));
                }
                result
            }
            Clearance::Exempt => self.make(),
            Clearance::Unlogged => {
                self.make_unlogged(|| format!("changed {:?}, which cannot be found", handle.name().unwrap_or_default()))
            }
        }
    }

    pub(super) fn allocate(&mut self) -> SysResult {
        let (handle, [_, _, start, len, ..]) = (Handle::Descriptor(self.call.int(0)), self.call.args);
        let (mode, end) = (self.call.int(1) & !libc::FALLOC_FL_KEEP_SIZE, start.saturating_add(len));
        let changed = match mode {
            0 | libc::FALLOC_FL_UNSHARE_RANGE => 0..0,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => start..end,
            _ => start..u64::MAX,
        };
        let Some(seen) = self.look(&handle) else { return self.make() };
        let reach =
            |size: u64| if mode == libc::FALLOC_FL_INSERT_RANGE { size.saturating_add(len) } else { size.max(end) };
        self.alter_reaching(&handle, seen, Alteration::Contents(changed), reach)
    }

    pub(super) fn write(&mut self, descriptor: RawFd, offset: Offset, length: Length) -> SysResult {
        let handle = Handle::Descriptor(descriptor);
        let Some(seen) = self.shadow.status_before_call(descriptor).map(Seen::from) else { return self.make() };
        match seen.kind {
            libc::S_IFREG if self.undo.is_recording() => {}
            libc::S_IFBLK => return self.make_unlogged(|| "written to a block device".into()),
            _ => return self.write_to_stream(seen, length),
        }
        let len = match length {
            Length::Buffer => self.call.args[2],
            Length::Vector => self.pieces(length).iter().map(|piece| piece.len as u64).sum(),
            Length::Transfer(index) => self.call.args[index],
        };
        let len = len.min(MOST_BYTES as u64);
        let given = match offset {
            Offset::Current => None,
            Offset::Given(index) => Some(self.call.args[index]).filter(|offset| *offset as i64 >= 0),
            Offset::Pointed(index) => self.shadow.memory.get_optional(self.call.addr(index)).ok().flatten(),
        };
        let start = given.unwrap_or_else(|| position(descriptor));
        let reach = |start: u64| move |size: u64| size.max(start).saturating_add(len);
        let appends = self.call.number == libc::SYS_pwritev2 && self.call.int(5) & libc::RWF_APPEND != 0;
        if !self.undo.may_displace(seen.inode, start)
            || given.is_none() && (appends || flags_of(descriptor) & libc::O_APPEND != 0)
        {
            return self.alter_reaching(&handle, seen, Alteration::Contents(0..0), reach(start));
        } else if given.is_some() {
            return self.alter_reaching(
                &handle,
                seen,
                Alteration::Contents(start..start.saturating_add(len)),
                reach(start),
            );
        }
        // A transfer may wait for another thread.
        let _alone = (!matches!(length, Length::Transfer(_))).then(|| self.undo.overwriting.lock());
        let start = position(descriptor);
        let written = self.alter_reaching(&handle, seen, Alteration::Contents(start..start + len), reach(start))?;
        let end = position(descriptor);
        let was_moved = end != start + written && written > 0 && seen.links > 0;
        if was_moved
            && !self.undo.covers(seen.inode, &(start.min(end.saturating_sub(written))..end.max(start + written)))
        {
            self.note_gap(format!(
                "overwritten {:?} through an offset that was being moved",
                handle.name().unwrap_or_default()
            ));
        }
        Ok(written)
    }

    /// What the call has yet to write.
    fn pieces(&mut self, length: Length) -> Vec<Piece> {
        let (addr, count) = (self.call.addr(1), self.call.args[2]);
        let pieces = match length {
            Length::Vector => read_pieces(&mut self.shadow.memory, addr, count).unwrap_or_default(),
            _ => vec![Piece { addr, len: (count as usize).min(MOST_BYTES) }],
        };
        without_first(pieces, self.shadow.headway.bytes_done)
    }

    /// For `--replay-output`.
    fn write_to_stream(&mut self, seen: Seen, length: Length) -> SysResult {
        let undo = self.undo;
        let kept = undo.output.as_ref().zip(undo.kept_stream(seen.inode)).filter(|_| undo.is_part_of_the_job());
        let Some((output, stream)) = kept else { return self.make() };
        if matches!(length, Length::Transfer(_)) {
            // On this error programs fall back to `write`.
            return Err(EINVAL);
        }
        let result = self.make();
        let (Ok(mut left) | Err(SysError::PartlyDone(mut left))) = result else { return result };
        for piece in self.pieces(length) {
            let len = left.min(piece.len as u64);
            left -= len;
            let bytes = self.shadow.memory.read_bytes(piece.addr, len as usize);
            if !bytes.is_ok_and(|bytes| output.append(stream, &bytes).is_ok()) {
                undo.header().has_lost_output.store(true, SeqCst);
            }
        }
        result
    }
}

/// The calling process, or the child that it is about to make, will run this program without dexrun.
pub fn note_going_native(process: &Process, name: &[u8]) {
    let Some(undo) = process.undo.filter(|undo| undo.is_part_of_the_job()) else { return };
    let mut files = Vec::new();
    for handle in process
        .descriptors
        .of_program()
        .into_iter()
        .filter(|it| flags_of(*it) & libc::O_ACCMODE != libc::O_RDONLY)
        .map(Handle::Descriptor)
    {
        match handle.look(&process.descriptors) {
            Some(seen) if undo.kept_stream(seen.inode).is_some() => undo.header().has_lost_output.store(true, SeqCst),
            Some(seen) if seen.kind == libc::S_IFREG && seen.links > 0 => files.push(handle.target(seen.inode)),
            _ => {}
        }
    }
    let name = String::from_utf8_lossy(name.rsplit(|byte| *byte == b'/').next().unwrap_or_default()).into_owned();
    // A request has room for this many of the longest paths.
    const FILES_AT_ONCE: usize = 16;
    for files in files.chunks(FILES_AT_ONCE).chain(files.is_empty().then_some(&[][..])) {
        undo.ask(&Request::GoNative(name.clone(), files.to_vec()));
    }
}
