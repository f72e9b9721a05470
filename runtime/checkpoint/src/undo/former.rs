//! Reading a file as setting back would leave it, so that a resumption can check its inputs before it changes anything.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::history::{Anchors, Contents, History};
use super::log::Log;
use super::record::{Name, Stamp};

pub struct FormerFile<'a> {
    /// Where it is now.
    pub path: PathBuf,
    pub stamp: Stamp,
    changes: Option<(&'a Contents, &'a Log)>,
}

impl<'a> FormerFile<'a> {
    /// A file that is not set back. A link at the end is followed.
    pub fn as_it_is(path: &Path) -> io::Result<Self> {
        Ok(Self { stamp: Stamp::of(&std::fs::metadata(path)?), path: path.into(), changes: None })
    }

    pub(super) fn at(path: &Path, history: &'a History, anchors: &Anchors, log: &'a Log) -> io::Result<Self> {
        let (mut id, mut parts) = anchors.split(path);
        let gone = || io::Error::from_raw_os_error(libc::ENOENT);
        while let Some(part) = parts.next() {
            match history.slots.get(&Name { folder: id, leaf: part.as_bytes().to_vec() }) {
                Some(slot) => id = slot.before.ok_or_else(gone)?,
                None => {
                    let mut now = history.path_of(id, anchors).ok_or_else(gone)?.join(part);
                    now.extend(parts);
                    return Self::through_other_link(&now, history, anchors, log);
                }
            }
        }
        let mut file = Self::as_it_is(&history.path_of(id, anchors).ok_or_else(gone)?)?;
        if let Some(former) = history[id].former.as_ref().filter(|_| history[id].is_altered()) {
            (file.stamp, file.changes) =
                (former.stamp, history[id].contents.as_deref().map(|contents| (contents, log)));
        }
        Ok(file)
    }

    /// The job may have written the file under another of its names.
    fn through_other_link(path: &Path, history: &'a History, anchors: &Anchors, log: &'a Log) -> io::Result<Self> {
        use std::os::unix::fs::MetadataExt;
        let (mut file, status) = (Self::as_it_is(path)?, std::fs::metadata(path)?);
        let is_same = |path: PathBuf| {
            std::fs::metadata(path).is_ok_and(|it| (it.dev(), it.ino()) == (status.dev(), status.ino()))
        };
        for (id, object) in history.objects().take_while(|_| status.nlink() > 1) {
            if let Some((former, contents)) = object.former.as_ref().zip(object.contents.as_deref())
                && history.path_of(id, anchors).is_some_and(is_same)
            {
                (file.stamp, file.changes) = (former.stamp, Some((contents, log)));
            }
        }
        Ok(file)
    }

    /// Whether the log knows that the checkpoint has it mapped, and so has told the job's stores from others' changes.
    pub fn is_known_as_mapped(&self) -> bool {
        self.changes.is_some_and(|(contents, _)| contents.is_mapped)
    }

    pub fn read(&self, range: &Range<u64>) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (File::open(&self.path)?, vec![0; (range.end - range.start) as usize]);
        let within = |part: &Range<u64>| (part.start - range.start) as usize..(part.end - range.start) as usize;
        let Some((contents, log)) = self.changes else {
            return file.read_exact_at(&mut bytes, range.start).map(|()| bytes);
        };
        for part in contents.saved.gaps(range) {
            file.read_exact_at(&mut bytes[within(&part)], part.start)?;
        }
        for (extent, place) in &contents.extents {
            let part = extent.start.max(range.start)..extent.end.min(range.end);
            if !part.is_empty() {
                bytes[within(&part)].copy_from_slice(&log.read(extent.start, *place, &part)?);
            }
        }
        Ok(bytes)
    }
}
