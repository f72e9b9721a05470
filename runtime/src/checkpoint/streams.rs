//! The descriptors that dexrun inherits. A resumed program gets the new dexrun's, set to where the old ones were.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};

use dex_checkpoint::format::{self, Descriptors, Fingerprint, Target, Traffic};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::files::{FileTable, has_same_tail, is_unchanged, link_to};
use super::{Result, obstacle};
use crate::origin::{Home, Stream, Streams};

fn name(number: i32) -> String {
    let standard = ["standard input", "standard output", "standard error"];
    standard.get(number as usize).map_or_else(|| format!("descriptor {number}"), |name| (*name).into())
}

fn is_output(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

pub(super) fn save(stream: &Stream, table: &FileTable<'_>) -> Result<format::Stream> {
    let (flags, link) = (fcntl(&stream.file, FcntlArg::F_GETFL)?, link_to(&stream.file));
    let mut file = None;
    if stream.is_rewound {
        if is_output(flags) {
            stream.file.sync_data()?;
        }
        let path = table.home.shorten(&fs::read_link(&link)?);
        file = Some((path, (&stream.file).stream_position()?, table.fingerprints.of(&link, is_output(flags))?));
    }
    Ok(format::Stream { number: stream.number, flags, traffic: *stream.traffic.lock(), file })
}

/// Whether the stream is the very file that was saved, with all that it had.
fn is_continued(stream: &Stream, home: &Home, path: &[u8], saved: &Fingerprint) -> bool {
    let link = link_to(&stream.file);
    let is_same_file = stream.inode.1 == saved.inode || fs::read_link(&link).is_ok_and(|now| now == home.expand(path));
    let is_long_enough = stream.file.metadata().is_ok_and(|status| status.len() >= saved.size);
    stream.is_rewound && is_same_file && is_long_enough && has_same_tail(&link, saved)
}

/// Changes no file.
pub(super) fn check(saved: &Descriptors, streams: &Streams, home: &Home) -> Result<()> {
    for format::Stream { number, flags, traffic, file } in &saved.streams {
        let (stream, name) = (streams.numbered(*number), name(*number));
        let is_open = saved.table.iter().any(|descriptor| descriptor.target == Target::Stream(*number));
        match file {
            Some((path, _, saved)) if is_output(*flags) => {
                let has_output = saved.size > 0 && (traffic.bytes_written > 0 || traffic.was_shared);
                if has_output && !stream.is_some_and(|stream| is_continued(stream, home, path, saved)) {
                    return Err(obstacle!(
                        "{name} must be {:?} with the {} bytes that it had, but is not, or has been emptied; \
                         always redirect with >> and not with > (in Slurm, give --open-mode=append)",
                        home.expand(path),
                        saved.size
                    ));
                }
            }
            Some((path, _, saved)) => {
                let is_same = |it: &Stream| {
                    it.file.metadata().is_ok_and(|now| now.is_file() && is_unchanged(&link_to(&it.file), &now, saved))
                };
                if !stream.is_some_and(is_same) {
                    return Err(obstacle!("{name} is not what {:?} was; give the same input", home.expand(path)));
                }
            }
            None if stream.is_none() && (traffic.bytes_read > 0 || is_open && traffic.bytes_written > 0) => {
                return Err(obstacle!("{name} is not open; redirect it as before"));
            }
            None => {}
        }
    }
    Ok(())
}

/// For a job that starts over from a new command: reads what the program has had from its pipes, which must be the same.
pub(super) fn skip_consumed(saved: &Descriptors, streams: &Streams) -> Result<()> {
    for format::Stream { number, traffic, .. } in &saved.streams {
        let Some(stream) = streams.numbered(*number) else { continue };
        let (mut input, mut buffer) = ((&stream.file).take(traffic.bytes_read), vec![0; 1 << 16]);
        while let len @ 1.. = input.read(&mut buffer)? {
            stream.note_read(len as u64, Some(&buffer[..len]));
        }
        let Traffic { bytes_read, digest, .. } = *stream.traffic.lock();
        if bytes_read != traffic.bytes_read || !traffic.was_spliced && digest != traffic.digest {
            let (name, bytes) = (name(*number), traffic.bytes_read);
            return Err(obstacle!(
                "{name} does not begin with the {bytes} bytes that the program has read; give the same input"
            ));
        }
    }
    Ok(())
}

/// For a job that has lost a node: what it has passed on is not passed on again, and what it has read is gone.
pub(super) fn note_repeats(saved: &Descriptors, streams: &Streams) -> Result<()> {
    for (saved, stream) in saved.streams.iter().filter_map(|it| Some((it, streams.numbered(it.number)?))) {
        let (now, mut passed) = (*stream.traffic.lock(), stream.bytes_passed.lock());
        if now.bytes_read != saved.traffic.bytes_read {
            let name = name(saved.number);
            return Err(obstacle!(
                "the program has read from {name} since, which cannot be read twice; run the command again"
            ));
        }
        *passed = if stream.is_rewound { 0 } else { now.bytes_written.max(*passed) };
    }
    Ok(())
}

pub(super) fn cut_outputs_back(saved: &Descriptors, streams: &Streams, home: &Home) -> io::Result<()> {
    for (saved, stream) in saved.streams.iter().filter_map(|it| Some((it, streams.numbered(it.number)?))) {
        if let Some((path, offset, fingerprint)) = saved.file.as_ref().filter(|_| is_output(saved.flags))
            && is_continued(stream, home, path, fingerprint)
        {
            stream.file.set_len(fingerprint.size)?;
            (&stream.file).seek(SeekFrom::Start(*offset))?;
            copy_flag(stream, saved.flags, OFlag::O_APPEND)?;
        }
    }
    Ok(())
}

pub(super) fn restore(saved: &Descriptors, streams: &Streams, home: &Home) -> Result<()> {
    cut_outputs_back(saved, streams, home)?;
    for (saved, stream) in saved.streams.iter().filter_map(|it| Some((it, streams.numbered(it.number)?))) {
        *stream.traffic.lock() = saved.traffic;
        copy_flag(stream, saved.flags, OFlag::O_NONBLOCK)?;
        if let Some((_, offset, _)) = saved.file.as_ref().filter(|_| !is_output(saved.flags)) {
            (&stream.file).seek(SeekFrom::Start(*offset))?;
        }
    }
    Ok(())
}

fn copy_flag(stream: &Stream, saved: i32, flag: OFlag) -> nix::Result<()> {
    let now = OFlag::from_bits_retain(fcntl(&stream.file, FcntlArg::F_GETFL)?);
    let wanted = (now - flag) | (OFlag::from_bits_retain(saved) & flag);
    if wanted == now { Ok(()) } else { fcntl(&stream.file, FcntlArg::F_SETFL(wanted)).map(drop) }
}
