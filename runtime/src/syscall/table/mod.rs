//! The system-call table: for each call, where it runs, what its arguments point to, what it does to files,
//! and how it differs from Linux.
//! Dispatch and docs/compatibility.md both come from it. A call that is not listed fails with ENOSYS and a warning.

#[cfg(test)]
mod effects_test;
mod files;
mod page;
mod process;

use std::sync::LazyLock;

use syscalls::Sysno;

pub use page::compatibility_page;

use super::file_effects::FileEffect;
use super::shape::Arg;
use crate::arch::Syscall;
use crate::host::{SysError, SysResult};
use crate::origin::Shadow;
use crate::thread::Thread;

type Here = fn(&mut Thread<'_>, Syscall) -> SysResult;
type There = fn(&mut Shadow, Syscall) -> SysResult;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Answered on the thread's node.
    Local,
    /// Emulated for the whole job.
    Runtime,
    /// Made for real at the origin.
    Origin,
    /// Fails quietly, in the way that makes libraries fall back.
    Refused(SysError),
}

pub struct Row {
    call: Sysno,
    pub class: Class,
    pub args: &'static [Arg],
    /// Runs on the thread's node. Without it, the call goes straight to the origin.
    pub here: Option<Here>,
    /// Runs at the origin. Without it, the call is forwarded as `args` describe.
    pub there: Option<There>,
    /// What it can do to files, for the undo log.
    pub effect: Option<FileEffect>,
    /// It is refused, but few programs can do without it, so a child makes it natively.
    pub is_indispensable: bool,
    /// It copies or replaces its host thread, or leaves that with another signal mask than the guest's.
    pub takes_host_thread: bool,
    /// It may close a descriptor.
    pub closes: bool,
    /// How it differs from Linux, and what to do about that.
    note: &'static str,
}

const fn origin(call: Sysno, args: &'static [Arg]) -> Row {
    Row {
        call,
        class: Class::Origin,
        args,
        here: None,
        there: None,
        effect: None,
        is_indispensable: false,
        takes_host_thread: false,
        closes: false,
        note: "",
    }
}

const fn runtime(call: Sysno, args: &'static [Arg]) -> Row {
    Row { class: Class::Runtime, ..origin(call, args) }
}

const fn local(call: Sysno, args: &'static [Arg], handler: Here) -> Row {
    Row { class: Class::Local, ..origin(call, args).here(handler) }
}

const fn refused(call: Sysno, errno: SysError, note: &'static str) -> Row {
    Row { class: Class::Refused(errno), ..origin(call, &[]).note(note) }
}

impl Row {
    const fn here(self, handler: Here) -> Self {
        Self { here: Some(handler), ..self }
    }

    const fn there(self, handler: There) -> Self {
        Self { there: Some(handler), ..self }
    }

    const fn does(self, effect: FileEffect) -> Self {
        Self { effect: Some(effect), ..self }
    }

    const fn indispensable(self) -> Self {
        Self { is_indispensable: true, ..self }
    }

    const fn takes_host_thread(self) -> Self {
        Self { takes_host_thread: true, ..self }
    }

    const fn closes(self) -> Self {
        Self { closes: true, ..self }
    }

    const fn note(self, note: &'static str) -> Self {
        Self { note, ..self }
    }
}

static FAMILIES: [(&str, &[Row]); 9] = [
    ("Memory", process::MEMORY),
    ("Threads and processes", process::THREADS),
    ("Signals", process::SIGNALS),
    ("Time", process::TIME),
    ("Identity and the machine", process::IDENTITY),
    ("Descriptors", files::DESCRIPTORS),
    ("Paths", files::PATHS),
    ("Waiting for events", files::EVENTS),
    ("Sockets and IPC", files::SOCKETS),
];

static BY_NUMBER: LazyLock<Vec<Option<&'static Row>>> = LazyLock::new(|| {
    let mut rows = vec![None; Sysno::last().id() as usize + 1];
    for row in FAMILIES.iter().flat_map(|(_, rows)| *rows) {
        assert!(rows[row.call.id() as usize].replace(row).is_none(), "{} is listed twice", row.call);
    }
    rows
});

pub fn row(number: i64) -> Option<&'static Row> {
    *BY_NUMBER.get(usize::try_from(number).ok()?)?
}
