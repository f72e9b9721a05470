//! Checkpoints of format 1, which have a journal in place of an undo log. It knows which files the program has made or
//! opened for writing, but not who has written them since. All that is taken out is kept.

use std::fs;
use std::path::{Path, PathBuf};

use dex_checkpoint::format::{self, Checkpoint, Role};
use dex_checkpoint::undo::{FormerFile, SetBack};
use dex_checkpoint::{Change, Entry};

use super::files::{has_same_tail, is_unchanged};
use super::{Result, checkpoint_error};
use crate::host::say;
use crate::origin::{Home, Streams};

/// Changes nothing. With `overrides`, a file that has been overwritten is accepted as it is.
pub(super) fn check(saved: &Checkpoint, home: &Home, journal: &[Entry], overrides: bool) -> Result<()> {
    for file in &saved.files {
        let format::File::Named { path: short, role, fingerprint } = file else { continue };
        let (path, change) = (home.expand(short), journal.iter().find(|it| it.path == *short).map(|it| it.change));
        let file = match (FormerFile::as_it_is(&path), role) {
            (Err(_), Role::PastInput) | (_, Role::MappedOutput) => continue,
            (Err(error), _) => return Err(checkpoint_error!("the program needs {path:?}: {error}; put it back")),
            (Ok(file), _) => file,
        };
        let is_long_enough = file.stamp.size >= fingerprint.size;
        match role {
            Role::PastInput if change.is_some() => {}
            Role::Input
                if matches!(change, Some(Change::Opened(_))) && is_long_enough && has_same_tail(&file, fingerprint) => {
            }
            Role::PastInput | Role::Input if is_unchanged(&file, fingerprint) => {}
            Role::PastInput | Role::Input => {
                return Err(checkpoint_error!("{path:?} has changed; put it back as it was"));
            }
            _ if !is_long_enough => {
                let size = fingerprint.size;
                return Err(checkpoint_error!(
                    "{path:?} no longer has the {size} bytes that the program wrote; put it back"
                ));
            }
            _ if overrides || has_same_tail(&file, fingerprint) => {}
            _ => {
                return Err(checkpoint_error!(
                    "{path:?} has been overwritten since, and a checkpoint of format 1 lacks its old bytes; \
                     put it back, or give --set-back-anyway to go on with it as it is"
                ));
            }
        }
    }
    Ok(())
}

pub(super) fn set_back(
    saved: &Checkpoint,
    home: &Home,
    journal: &[Entry],
    streams: &Streams,
    steps: &mut SetBack<'_>,
) -> Result<()> {
    let mut cuts = Vec::<(PathBuf, u64)>::new();
    for Entry { path, inode, change, .. } in journal.iter().rev() {
        let path = home.expand(path);
        let Ok(status) = fs::symlink_metadata(&path) else { continue };
        match *change {
            // It stays if somebody else has put something there.
            Change::Created if status.is_dir() && !is_empty(&path) => {}
            // An entry without an inode was written before the call, which may have failed.
            Change::Created if *inode == 0 && !status.is_dir() && status.len() > 0 => {}
            Change::Created => steps.take_out(&path)?,
            Change::Opened(size) => cuts.push((path, size)),
            Change::Replaced => {
                say(format_args!("warning: {path:?} has been replaced since the checkpoint, and stays so"))
            }
        }
    }
    for file in &saved.files {
        if let format::File::Named { path, role: Role::Output, fingerprint } = file {
            cuts.push((home.expand(path), fingerprint.size));
        }
    }
    cuts.extend(super::streams::continued_outputs(&saved.descriptors, streams, home));
    for (path, size) in cuts {
        if fs::symlink_metadata(&path).is_ok_and(|status| status.is_file() && status.len() > size) {
            steps.resize(&path, size)?;
            say(format_args!(
                "warning: {path:?} is cut back to {size} bytes; a checkpoint of format 1 cannot tell who wrote the rest"
            ));
        }
    }
    Ok(())
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none())
}
