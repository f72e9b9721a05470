//! The descriptors that dexrun inherits. A resumed program gets the new dexrun's, set to where the old ones were.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use dex_checkpoint::KeptOutput;
use dex_checkpoint::format::{self, Checkpoint, Descriptors, Fingerprint, Target, Traffic};
use dex_checkpoint::undo::{FormerFile, Undo};
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::files::{FileTable, has_same_tail, is_unchanged, link_to};
use super::{Result, checkpoint_error};
use crate::host::say;
use crate::origin::{Home, Stream, Streams};

fn name(number: i32) -> String {
    let standard = ["standard input", "standard output", "standard error"];
    standard.get(number as usize).map_or_else(|| format!("descriptor {number}"), |name| (*name).into())
}

fn is_output(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

fn may_have_written(saved: &format::Stream) -> bool {
    is_output(saved.flags) && (saved.traffic.bytes_written > 0 || saved.traffic.was_shared)
}

pub(super) fn save(stream: &Stream, table: &FileTable<'_>) -> Result<format::Stream> {
    let (flags, link) = (fcntl(&stream.file, FcntlArg::F_GETFL)?, link_to(&stream.file));
    let mut file = None;
    if stream.is_rewound {
        let path = table.home.shorten(&fs::read_link(&link)?);
        file = Some((path, (&stream.file).stream_position()?, table.fingerprints.of(&link, is_output(flags))?));
    }
    Ok(format::Stream { number: stream.number, flags, traffic: stream.meter.traffic(), file })
}

/// An output that was a regular file at the checkpoint.
struct SavedOutput<'a> {
    saved: &'a format::Stream,
    path: PathBuf,
    offset: u64,
    fingerprint: &'a Fingerprint,
    /// What has its number now, unless that is another file.
    stream: Option<&'a Stream>,
}

impl<'a> SavedOutput<'a> {
    fn all(saved: &'a Descriptors, streams: &'a Streams, home: &Home) -> impl Iterator<Item = Self> {
        saved.streams.iter().filter(|saved| is_output(saved.flags)).filter_map(|saved| {
            let (path, offset, fingerprint) =
                saved.file.as_ref().map(|(path, at, known)| (home.expand(path), *at, known))?;
            let is_same = |stream: &&Stream| fs::read_link(link_to(&stream.file)).is_ok_and(|now| now == path);
            Some(Self { stream: streams.numbered(saved.number).filter(is_same), saved, path, offset, fingerprint })
        })
    }

    fn has_output(&self) -> bool {
        self.fingerprint.size > 0 && may_have_written(self.saved)
    }

    fn is_all_in(&self, file: io::Result<FormerFile<'_>>) -> bool {
        file.is_ok_and(|file| file.stamp.size >= self.fingerprint.size && has_same_tail(&file, self.fingerprint))
    }

    fn is_continued(&self) -> bool {
        self.stream.is_some() && self.is_all_in(FormerFile::as_it_is(&self.path))
    }
}

/// The files that the job will not go on with, since it has been given a new or an emptied one.
pub(super) fn superseded(saved: &Descriptors, streams: &Streams, home: &Home) -> Vec<PathBuf> {
    SavedOutput::all(saved, streams, home).filter(|output| !output.is_continued()).map(|output| output.path).collect()
}

/// Those that the job goes on with, each with its size at the checkpoint.
pub(super) fn continued_outputs(saved: &Descriptors, streams: &Streams, home: &Home) -> Vec<(PathBuf, u64)> {
    let is_used =
        |output: &SavedOutput<'_>| output.saved.number == libc::STDOUT_FILENO || may_have_written(output.saved);
    let outputs = SavedOutput::all(saved, streams, home).filter(|output| output.is_continued() && is_used(output));
    outputs
        .filter(|it| it.stream.is_some_and(|stream| stream.is_rewound))
        .map(|it| (it.path, it.fingerprint.size))
        .collect()
}

/// Changes no file.
pub(super) fn check(checkpoint: &Checkpoint, streams: &Streams, home: &Home, undo: &Undo<'_>) -> Result<()> {
    let saved = &checkpoint.descriptors;
    let is_emptied =
        |it: &SavedOutput<'_>| it.stream.is_some() && it.has_output() && !it.is_all_in(undo.former(&it.path));
    if let Some(SavedOutput { saved, path, fingerprint, .. }) = SavedOutput::all(saved, streams, home).find(is_emptied)
    {
        return Err(checkpoint_error!(
            "{} is {path:?}, which has lost the {} bytes that it had; put them back, or name a new file; \
             always redirect with >> and not with > (in Slurm, give --open-mode=append)",
            name(saved.number),
            fingerprint.size
        ));
    }
    for format::Stream { number, flags, traffic, file } in &saved.streams {
        let (stream, name) = (streams.numbered(*number), name(*number));
        let is_open = checkpoint
            .members
            .iter()
            .flat_map(|it| &it.table)
            .any(|descriptor| descriptor.target == Target::Stream(*number));
        if let Some((path, _, saved)) = file.as_ref().filter(|_| !is_output(*flags)) {
            let path = home.expand(path);
            let is_same = |stream: &Stream| {
                let is_open = |file: &FormerFile<'_>| {
                    fs::metadata(&file.path).is_ok_and(|it| (it.dev(), it.ino()) == stream.inode)
                };
                let file = undo
                    .former(&path)
                    .ok()
                    .filter(is_open)
                    .or_else(|| FormerFile::as_it_is(&link_to(&stream.file)).ok());
                stream.is_rewound && file.is_some_and(|file| is_unchanged(&file, saved))
            };
            if !stream.is_some_and(is_same) {
                return Err(checkpoint_error!("{name} is not what {path:?} was; give the same input"));
            }
        } else if stream.is_none() && (traffic.bytes_read > 0 || is_open && traffic.bytes_written > 0) {
            return Err(checkpoint_error!("{name} is not open; redirect it as before"));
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
            stream.meter.note_read(len as u64, Some(&buffer[..len]));
        }
        let Traffic { bytes_read, digest, .. } = stream.meter.traffic();
        if bytes_read != traffic.bytes_read || !traffic.was_spliced && digest != traffic.digest {
            let (name, bytes) = (name(*number), traffic.bytes_read);
            return Err(checkpoint_error!(
                "{name} does not begin with the {bytes} bytes that the program has read; give the same input"
            ));
        }
    }
    Ok(())
}

/// How much of the kept output a job can go on from, if it goes on keeping the streams that are `is_kept`.
pub(super) fn kept_output_len(saved: &Checkpoint, is_kept: impl Fn(i32) -> bool) -> Option<u64> {
    let mut piped = saved.descriptors.streams.iter().filter(|it| it.number != libc::STDERR_FILENO && it.file.is_none());
    match saved.kept_output {
        Some(len) => (len == 0 || piped.any(|saved| is_kept(saved.number))).then_some(len),
        None => (!piped.any(|saved| is_kept(saved.number) && may_have_written(saved))).then_some(0),
    }
}

/// For a job that starts over from a new command, whose pipes have new readers.
#[expect(clippy::disallowed_methods, reason = "it goes on with the job's output, and displaces nothing")]
pub(super) fn replay(output: &KeptOutput, streams: &Streams) -> Result<()> {
    let write =
        |number, bytes: &[u8]| streams.numbered(number).map_or(Ok(()), |it| io::Write::write_all(&mut &it.file, bytes));
    output.replay(write).map_err(|error| checkpoint_error!("cannot write its output again: {error}"))
}

/// The same without a copy of the output.
pub(super) fn warn_of_missing_starts(saved: &Descriptors, streams: &Streams) {
    let is_new_pipe = |saved: &&format::Stream| streams.numbered(saved.number).is_some_and(Stream::is_piped_output);
    for saved in saved.streams.iter().filter(|saved| may_have_written(saved)).filter(is_new_pipe) {
        say(format_args!(
            "warning: {} is a pipe, and its reader gets nothing from before the checkpoint; \
             with --replay-output in every run of a job, dexrun keeps that and writes it again",
            name(saved.number)
        ));
    }
}

/// For a job that starts over from a new command. Standard error is known to keep what it has.
pub(super) fn warn_of_repeats(saved: &Descriptors, streams: &Streams) {
    let errors = streams.numbered(libc::STDERR_FILENO).map(|stream| stream.inode);
    let is_out_of_reach = |stream: &Stream| {
        let has_contents = stream.file.metadata().is_ok_and(|status| status.is_file() && status.len() > 0);
        has_contents && !stream.is_rewound && Some(stream.inode) != errors
    };
    for saved in saved.streams.iter().filter(|saved| is_output(saved.flags)) {
        if streams.numbered(saved.number).is_some_and(is_out_of_reach) {
            say(format_args!(
                "warning: {} is a file that dexrun may not open, so it may get what came after the checkpoint twice; \
                 give dexrun's user the right to read and write it",
                name(saved.number)
            ));
        }
    }
}

/// For a job that has lost a node: what it has passed on is not passed on again, and what it has read is gone.
pub(super) fn note_repeats(saved: &Descriptors, streams: &Streams) -> Result<()> {
    for (saved, stream) in saved.streams.iter().filter_map(|it| Some((it, streams.numbered(it.number)?))) {
        let (now, passed) = (stream.meter.traffic(), &stream.meter.bytes_passed);
        if now.bytes_read != saved.traffic.bytes_read {
            let name = name(saved.number);
            return Err(checkpoint_error!(
                "the program has read from {name} since, which cannot be read twice; run the command again"
            ));
        }
        passed.store(if stream.is_rewound { 0 } else { now.bytes_written.max(passed.load(SeqCst)) }, SeqCst);
    }
    Ok(())
}

/// Once the files have been set back.
pub(super) fn position_outputs(saved: &Descriptors, streams: &Streams, home: &Home) -> io::Result<()> {
    for output in SavedOutput::all(saved, streams, home).filter(SavedOutput::is_continued) {
        let Some(stream) = output.stream.filter(|stream| stream.is_rewound) else { continue };
        // If it is longer, somebody else has added to it, and the job has not.
        let has_its_size = stream.file.metadata()?.len() == output.fingerprint.size;
        if has_its_size {
            (&stream.file).seek(SeekFrom::Start(output.offset))?;
        }
        if output.has_output() && has_its_size {
            copy_flag(stream, output.saved.flags, OFlag::O_APPEND)?;
        } else if output.has_output() {
            (&stream.file).seek(SeekFrom::End(0))?;
        }
    }
    Ok(())
}

pub(super) fn restore(saved: &Descriptors, streams: &Streams, home: &Home) -> Result<()> {
    position_outputs(saved, streams, home)?;
    for (saved, stream) in saved.streams.iter().filter_map(|it| Some((it, streams.numbered(it.number)?))) {
        stream.meter.set_traffic(saved.traffic);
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
