//! What calls do to files, as the table says it, and telling the undo log before they do it.

mod contents;
mod mappings;
mod names;
mod places;

pub use contents::note_going_native;
pub use mappings::hold_shared_mappings;

use dex_checkpoint::undo::Alteration;

use crate::arch::Syscall;
use crate::host::SysResult;
use crate::origin::{Request, Shadow, UndoLink};

/// Numbers are indices of arguments.
#[derive(Clone, Copy, Debug)]
pub enum FileEffect {
    /// It makes the file if that is missing, or empties it, as its flags say.
    Open(Place),
    Make(Place, Making),
    Remove(Place),
    /// Or exchange, as the flags of `renameat2` say.
    Rename(Place, Place),
    Link(Place, Place),
    /// `bind`, which makes a name for a Unix socket.
    Bind,
    Write {
        descriptor: usize,
        offset: Offset,
        len: Length,
    },
    /// To the size in the second argument.
    Resize(Subject),
    /// `fallocate`.
    Allocate,
    /// `ioctl`, which can put another file's contents into one.
    Control,
    /// The mode, owner, times or extended attributes.
    Attributes(Subject),
    /// It can let the program store to a file through a shared mapping, or end that.
    Mapping,
    /// What has been overwritten reaches the disk.
    Sync,
}

/// A path among the arguments.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// Relative to the working folder.
    Plain(usize),
    /// Relative to the descriptor just before it.
    At(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Making {
    Folder,
    /// As the mode and the device after the path say.
    Node,
    /// To the first argument.
    Symlink,
}

/// A file that exists.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    /// The first argument.
    Descriptor,
    Followed(Place),
    NotFollowed(Place),
    /// The `AT_` flags in this argument say whether a link is followed.
    ByFlags(Place, usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Offset {
    /// The descriptor's own.
    Current,
    /// -1 stands for the descriptor's own.
    Given(usize),
    /// A null pointer stands for the descriptor's own.
    Pointed(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// Of the buffer in the second argument.
    Buffer,
    /// Of the array of `iovec` in the second argument.
    Vector,
    /// At most so many bytes come from another descriptor.
    Transfer(usize),
}

/// One call, on its way to the kernel.
struct Change<'a> {
    shadow: &'a mut Shadow,
    undo: &'static UndoLink,
    call: Syscall,
    /// Makes the call.
    run: &'a mut dyn FnMut(&mut Shadow) -> SysResult,
}

/// Runs `make`, which makes the call.
pub fn record(
    shadow: &mut Shadow,
    call: Syscall,
    effect: Option<FileEffect>,
    mut make: impl FnMut(&mut Shadow) -> SysResult,
) -> SysResult {
    let Some((undo, effect)) = shadow.process.undo.zip(effect) else { return make(shadow) };
    let mut change = Change { shadow, undo, call, run: &mut make };
    match effect {
        FileEffect::Write { descriptor, offset, len } => change.write(call.int(descriptor), offset, len),
        FileEffect::Open(place) => change.open(place),
        _ if !undo.is_recording() => change.make(),
        FileEffect::Make(place, making) => change.make_name(place, making),
        FileEffect::Remove(place) => change.remove(place),
        FileEffect::Rename(from, to) => change.rename(from, to),
        FileEffect::Link(from, to) => change.link(from, to),
        FileEffect::Bind => change.bind(),
        FileEffect::Resize(subject) => {
            change.alter(subject, Alteration::Contents(call.args[1]..u64::MAX), call.args[1])
        }
        FileEffect::Allocate => change.allocate(),
        FileEffect::Control if [libc::FICLONE, libc::FICLONERANGE].contains(&u64::from(call.args[1] as u32)) => {
            change.alter(Subject::Descriptor, Alteration::Contents(0..u64::MAX), u64::MAX)
        }
        FileEffect::Control => change.make(),
        FileEffect::Attributes(subject) => change.alter(subject, Alteration::Attributes, 0),
        FileEffect::Mapping => change.remap(),
        FileEffect::Sync => {
            undo.ask(&Request::SyncSavedBytes);
            change.make()
        }
    }
}

impl Change<'_> {
    fn make(&mut self) -> SysResult {
        (self.run)(self.shadow)
    }

    /// For a call that the log cannot take in. It matters only if the call succeeds.
    fn make_unlogged(&mut self, what: impl FnOnce() -> String) -> SysResult {
        self.make().inspect(|_| self.note_gap(what()))
    }

    fn note_gap(&self, what: String) {
        self.undo.ask(&Request::Gap(format!("the job has {what}")));
    }
}
