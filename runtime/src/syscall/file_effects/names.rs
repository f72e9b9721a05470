//! Calls that make, delete and move names. Each gets a ticket from the recorder first, and reports its outcome.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use dex_checkpoint::undo::{Alteration, Kind, NameChange, Ticket};

use super::places::{Handle, name_of};
use super::{Change, Making, Place};
use crate::arch::syscall_name;
use crate::host::SysResult;
use crate::node::PATH_MAX;
use crate::origin::{Reply, Request};
use crate::syscall::procfs::open_flags;

impl Change<'_> {
    fn prepare(&self, change: &NameChange) -> Option<Ticket> {
        if let Reply::Ticket(ticket) = self.undo.ask(&Request::Prepare(change.clone())) { Some(ticket) } else { None }
    }

    /// `made` leads to the new object, given the call's result.
    fn make_with(&mut self, ticket: Ticket, made: impl FnOnce(u64) -> Handle) -> SysResult {
        let result = self.make();
        if let Some((object, value)) = ticket.made.zip(result.ok())
            && let Some(seen) = self.look(&made(value))
        {
            self.undo.cell(object).adopt(seen.inode, seen.stamp);
            self.undo.note_made(seen.inode, object);
        }
        self.undo.tell(&Request::Conclude(ticket.number, result.is_ok()));
        result
    }

    /// `None` stands for a change whose paths lead nowhere.
    fn change_names(&mut self, change: Option<NameChange>) -> SysResult {
        let Some(change) = change else {
            let call = syscall_name(self.call.number);
            return self.make_unlogged(|| format!("called {call} on a path that cannot be followed"));
        };
        let Some(ticket) = self.prepare(&change) else { return self.make() };
        let path = if let NameChange::Make(path, _) = change { path } else { Default::default() };
        self.make_with(ticket, |_| Handle::Path { path, follows: false })
    }

    pub(super) fn make_name(&mut self, place: Place, making: Making) -> SysResult {
        let (Place::Plain(index) | Place::At(index)) = place;
        let kind = match making {
            Making::Folder => Some(Kind::Folder),
            Making::Symlink => self
                .shadow
                .memory
                .read_string(self.call.addr(0), PATH_MAX)
                .ok()
                .map(|it| Kind::Symlink(it.into_bytes())),
            Making::Node => Some(match self.call.args[index + 1] as u32 & libc::S_IFMT {
                0 | libc::S_IFREG => Kind::File,
                device @ (libc::S_IFCHR | libc::S_IFBLK) => {
                    Kind::Special(device, u64::from(self.call.args[index + 2] as u32))
                }
                other => Kind::Special(other, 0),
            }),
        };
        let change = self.name_at(place).zip(kind).map(|(name, kind)| NameChange::Make(name, kind));
        self.change_names(change)
    }

    pub(super) fn remove(&mut self, place: Place) -> SysResult {
        let change = self.name_at(place).map(NameChange::Remove);
        self.change_names(change)
    }

    pub(super) fn rename(&mut self, from: Place, to: Place) -> SysResult {
        let exchanges =
            self.call.number == libc::SYS_renameat2 && self.call.args[4] as u32 & libc::RENAME_EXCHANGE != 0;
        let names = self.name_at(from).zip(self.name_at(to));
        self.change_names(
            names.map(
                |(from, to)| if exchanges { NameChange::Exchange(from, to) } else { NameChange::Rename(from, to) },
            ),
        )
    }

    pub(super) fn link(&mut self, from: Place, to: Place) -> SysResult {
        let follows = self.call.number == libc::SYS_linkat && self.call.int(4) & libc::AT_SYMLINK_FOLLOW != 0;
        let change = self.handle_at(from, follows).zip(self.name_at(to)).and_then(|(source, name)| {
            // A file that was opened with `O_TMPFILE` is new to the folders.
            match self.look(&source)?.links {
                0 => Some(NameChange::Make(name, Kind::File)),
                _ => Some(NameChange::Link(source.name()?, name)),
            }
        });
        self.change_names(change)
    }

    pub(super) fn bind(&mut self) -> SysResult {
        let len = (self.call.int(2).max(0) as usize).min(size_of::<libc::sockaddr_un>());
        let address = self.shadow.memory.read_bytes(self.call.addr(1), len).unwrap_or_default();
        let path = address
            .strip_prefix(&(libc::AF_UNIX as u16).to_ne_bytes())
            .and_then(|it| it.split(|byte| *byte == 0).next());
        let Some(path) = path.filter(|path| !path.is_empty()) else { return self.make() };
        let name = name_of(Path::new(OsStr::from_bytes(path)));
        self.change_names(name.map(|name| NameChange::Make(name, Kind::Special(libc::S_IFSOCK, 0))))
    }

    pub(super) fn open(&mut self, place: Place) -> SysResult {
        let flags = open_flags(self.shadow, &self.call).unwrap_or(libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC);
        if flags & libc::O_PATH != 0 {
            return self.make();
        } else if flags & (libc::O_CREAT | libc::O_TRUNC) == 0 || !self.undo.is_recording() {
            return self.make().inspect(|opened| self.note_input(*opened as i32, flags));
        }
        let is_exclusive = flags & (libc::O_CREAT | libc::O_EXCL) == libc::O_CREAT | libc::O_EXCL;
        let Some(handle) = self.handle_at(place, !is_exclusive && flags & libc::O_NOFOLLOW == 0) else {
            return self.make();
        };
        let mut seen = self.look(&handle);
        if seen.is_none() && flags & libc::O_CREAT != 0 {
            let Some(name) = handle.name() else { return self.change_names(None) };
            let Some(ticket) = self.prepare(&NameChange::Make(name, Kind::File)) else { return self.make() };
            // Another of the job's processes may have been quicker.
            seen = ticket.made.is_none().then(|| self.look(&handle)).flatten();
            if seen.is_none() {
                return self.make_with(ticket, |opened| Handle::Descriptor(opened as i32));
            }
            self.undo.tell(&Request::Conclude(ticket.number, false));
        }
        let opened = match seen {
            Some(seen) if flags & libc::O_TRUNC != 0 && !is_exclusive => {
                self.alter_seen(&handle, seen, Alteration::Contents(0..u64::MAX), 0)?
            }
            _ => self.make()?,
        };
        let is_another =
            |now: &super::places::Seen| now.kind == libc::S_IFREG && Some(now.inode) != seen.map(|it| it.inode);
        if self.look(&Handle::Descriptor(opened as i32)).is_some_and(|now| is_another(&now) && now.stamp.size == 0) {
            self.note_gap(format!("opened {:?} just as it was being replaced", handle.name().unwrap_or_default()));
        }
        Ok(opened)
    }

    fn note_input(&self, opened: i32, flags: i32) {
        let (process, handle) = (self.shadow.process, Handle::Descriptor(opened));
        if flags & libc::O_ACCMODE == libc::O_RDONLY
            && self.look(&handle).is_some_and(|seen| seen.kind == libc::S_IFREG && seen.links > 0)
            && let Some(name) = handle.name()
        {
            process.note_input(name);
        }
    }
}
