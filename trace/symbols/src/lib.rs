//! What a program's files say about its addresses: names and lines ([`Elf`]), and how to find callers ([`CallFrames`]).
//!
//! All addresses are as the file has them, before relocation, except the values of registers.
#![forbid(unsafe_code)]

mod call_frames;
mod elf;

use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

use object::{Object, ObjectSegment, ReadCache};

pub use call_frames::{CallFrames, Caller, Registers};
pub use elf::{Elf, SourceFrame};

const PAGE_BYTES: u64 = 4096;

fn open(path: &Path) -> Option<ReadCache<File>> {
    // The path may name anything, and opening a device or a pipe could hang.
    fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    File::open(path).ok().map(ReadCache::new)
}

/// The pages of a file's segments.
fn extent<'data>(file: &impl Object<'data>) -> Option<Range<u64>> {
    let start = file.segments().map(|segment| segment.address()).min()?;
    let end = file.segments().map(|segment| segment.address().saturating_add(segment.size())).max()?;
    Some(start - start % PAGE_BYTES..end.checked_next_multiple_of(PAGE_BYTES)?)
}

/// Names come from files and traces, and must not steer a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|char| if char.is_control() { char.escape_debug().to_string() } else { char.into() }).collect()
}

pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}
