//! What the recorder does between requests, before a checkpoint, and when the job has gone.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{Recorder, Scribe};
use crate::undo::disk::{Disk, MOST_DIGESTED_BYTES, RealDisk};
use crate::undo::record::{Id, KEPT, Kind, Record};
use crate::undo::stamps::Header;

/// A file that has been written more recently will probably be written again.
const TIME_TO_REST: Duration = Duration::from_millis(200);
/// In one idle moment. It bounds what a job with very many files costs while it computes.
const MOST_LOOKS: usize = 4096;
/// Beyond this many files, syncing their whole file system is cheaper.
const MOST_SYNCED_ONE_BY_ONE: usize = 64;

impl Recorder {
    /// Notes the contents of files that the job has left alone for a while, by which they are known in a copy of the
    /// folder. It goes on for as long as `is_idle`.
    pub fn digest_while(&mut self, is_idle: impl Fn() -> bool) {
        let _ = self.serve(|scribe| {
            let rested = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(TIME_TO_REST);
            // Each call takes up where the last one stopped.
            for _ in 0..scribe.interval.undigested.len().min(MOST_LOOKS) {
                let Some(id) = scribe.interval.undigested.pop_front() else { break };
                let left = scribe.around.stamps.cell(id).left();
                let is_resting = left.reach.is_none() && left.stamp.modified < rested.as_nanos() as i64;
                let has_worked = is_resting && scribe.digest(id);
                if left.inode.1 != 0 {
                    scribe.interval.undigested.push_back(id);
                }
                if has_worked && !is_idle() {
                    break;
                }
            }
            Ok(())
        });
    }

    /// No process of the job is left, so every file is as the job leaves it.
    pub fn settle(&mut self) {
        let tickets = self.interval.iter().flat_map(|interval| interval.open_changes.keys().copied());
        for ticket in tickets.collect::<Vec<_>>() {
            self.conclude(ticket, None);
        }
        let _ = self.serve(|scribe| {
            for &id in &scribe.interval.undigested {
                let cell = scribe.around.stamps.cell(id);
                if let Some((_, status)) = cell.left().reach.and_then(|_| scribe.find(id)) {
                    cell.settle(status.stamp);
                }
            }
            Ok(())
        });
    }

    /// After [`Self::settle`]: the remaining digests, until `must_stop`.
    pub fn finish(&mut self, must_stop: impl Fn(&Header) -> bool) {
        let _ = self.serve(|scribe| {
            while let Some(id) =
                scribe.interval.undigested.pop_back().filter(|_| !must_stop(scribe.around.stamps.header()))
            {
                scribe.digest(id);
            }
            Ok(())
        });
    }

    /// Duplicates of the log's files, if syncing them would save more than the last time.
    pub fn take_unsynced(&mut self) -> Vec<File> {
        let unsynced = self.interval.as_mut().and_then(|it| std::mem::take(&mut it.is_unsynced).then_some(&it.log));
        let files = unsynced.into_iter().flat_map(|log| log.files().into_iter().chain([&self.around.folder.stamps]));
        files.filter_map(|file| file.try_clone().ok()).collect()
    }

    /// The job is about to sync a file, so what it has overwritten must reach the disk first.
    pub fn sync_saved_bytes(&mut self) {
        let _ = self.serve(|scribe| match std::mem::take(&mut scribe.interval.has_unsynced_bytes) {
            true => Ok(scribe.interval.log.files().into_iter().try_for_each(File::sync_data)?),
            false => Ok(()),
        });
    }

    /// What the job has done to files must be as safe as the checkpoint that says so.
    pub fn sync_changes(&mut self) -> Result<(), (PathBuf, io::Error)> {
        let Some(interval) = &self.interval else {
            // Nothing tells which files those are.
            nix::unistd::sync();
            return Ok(());
        };
        let history = &interval.history;
        let folders = history.changed_slots().map(|(name, _)| name.folder);
        let files = history.objects().filter(|(_, it)| it.kind == Kind::File && (it.is_new() || it.is_altered()));
        let mut by_device = BTreeMap::<u64, Vec<PathBuf>>::new();
        for id in folders.chain(files.map(|(id, _)| id)).collect::<BTreeSet<_>>() {
            let path = history.path_of(id, &self.around.anchors);
            by_device.entry(interval.inodes[id as usize].0).or_default().extend(path);
        }
        for paths in by_device.into_values() {
            let is_many = paths.len() > MOST_SYNCED_ONE_BY_ONE;
            // What is gone or unreadable is somebody else's doing.
            let opened = paths.iter().filter_map(|path| Some((path, File::open(path).ok()?)));
            for (path, file) in opened.take(if is_many { 1 } else { usize::MAX }) {
                let synced = if is_many { nix::unistd::syncfs(&file).map_err(Into::into) } else { file.sync_all() };
                if let Some(error) = synced.err().filter(|error| error.kind() != io::ErrorKind::InvalidInput) {
                    return Err((path.clone(), error));
                }
            }
        }
        Ok(())
    }
}

impl Scribe<'_> {
    /// The object may have to be recognised later.
    pub(super) fn watch(&mut self, id: Id) {
        if self.interval.history[id].kind == Kind::File && self.interval.watched.insert(id) {
            self.interval.undigested.push_back(id);
        }
    }

    /// Says whether it had to look at the file.
    fn digest(&mut self, id: Id) -> bool {
        let (object, stamp) = (&self.interval.history[id], self.around.stamps.cell(id).left().stamp);
        let is_only_kept = !object.is_altered() && object.names.iter().all(|name| name.folder == KEPT);
        if is_only_kept || stamp.size > MOST_DIGESTED_BYTES || object.digest.is_some_and(|(known, _)| known == stamp) {
            return false;
        }
        let as_left = || self.find(id).filter(|(_, status)| status.stamp == stamp);
        let digest = as_left().and_then(|(path, _)| RealDisk.whole_digest(&path, stamp.size));
        if let Some(digest) = digest.filter(|_| as_left().is_some()) {
            self.add(Record::Digest(id, stamp, digest));
        }
        true
    }
}
