//! The last checkpoint of a folder, and replacing it so that a kill at any instant leaves one that is whole.
#![expect(clippy::disallowed_methods, reason = "it writes only dexrun's own files in the checkpoint's folder")]

use std::io::{self, Read, Write};
use std::sync::Arc;

use nix::fcntl::{OFlag, renameat};

use crate::earlier_formats::{decode_format_1, decode_format_2};
use crate::folder::{NEXT_STATE, STATE};
use crate::format::{Checkpoint, Run, VERSION};
use crate::pages::{self, Draft, Slots};
use crate::{Error, Folder, checksum, encoding};

const STATE_MAGIC: &[u8] = b"dexrun checkpoint state\n";

pub struct Store<'a> {
    folder: &'a Folder,
    last: Option<Arc<Checkpoint>>,
    version: u32,
    /// By any checkpoint that the disk might show after a crash.
    taken: Slots,
}

impl<'a> Store<'a> {
    pub fn open(folder: &'a Folder) -> Result<Self, Error> {
        let (last, version) = match folder.open_file(STATE, OFlag::O_RDONLY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (None, VERSION),
            opened => {
                let mut bytes = Vec::new();
                opened?.read_to_end(&mut bytes)?;
                decode(&bytes).map(|(last, version)| (Some(Arc::new(last)), version))?
            }
        };
        let mut taken = Slots::default();
        last.iter().for_each(|last| taken.add(last));
        Ok(Self { folder, last, version, taken })
    }

    pub fn last(&self) -> Option<&Arc<Checkpoint>> {
        self.last.as_ref()
    }

    /// The format that the last checkpoint was written in.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The contents of a run of the last checkpoint, if its checksums are right.
    pub fn read(&self, run: &Run) -> Result<Vec<u8>, Error> {
        pages::read_run(&self.folder.pages, run)
    }

    /// Makes the checkpoint that `make` gives the last one. After an error the folder has the old one or the new.
    pub fn replace<E: From<io::Error>>(
        &mut self,
        make: impl FnOnce(&Draft<'_>) -> Result<Checkpoint, E>,
    ) -> Result<(), E> {
        let previous = self.last.as_ref().map_or(&[][..], |last| &last.members);
        let made = make(&Draft { file: &self.folder.pages, previous, taken: &self.taken, cursor: Default::default() });
        let result = made.and_then(|checkpoint| Ok(self.commit(checkpoint)?));
        // These only give space back, which the program may need on a disk that is full.
        let _ = self.folder.remove_file(NEXT_STATE);
        if self.folder.pages.metadata().is_ok_and(|status| status.len() > self.taken.bytes()) {
            let _ = self.folder.pages.set_len(self.taken.bytes());
        }
        result
    }

    fn commit(&mut self, checkpoint: Checkpoint) -> io::Result<()> {
        let Folder { directory, pages, .. } = self.folder;
        let mut next = self.folder.open_file(NEXT_STATE, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC)?;
        next.write_all(&encode(&checkpoint)?)?;
        pages.sync_data()?;
        next.sync_data()?;
        renameat(directory, NEXT_STATE, directory, STATE)?;
        self.version = VERSION;
        let last = self.last.insert(Arc::new(checkpoint));
        self.taken.add(last);
        directory.sync_all()?;
        self.taken = Slots::default();
        self.taken.add(last);
        Ok(())
    }
}

fn encode(checkpoint: &Checkpoint) -> io::Result<Vec<u8>> {
    let mut bytes = [STATE_MAGIC, &VERSION.to_le_bytes(), &encoding::encode(checkpoint)?].concat();
    bytes.extend(checksum(&bytes).to_le_bytes());
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Result<(Checkpoint, u32), Error> {
    let damaged = || Error::Damaged(format!("{STATE} has a wrong checksum"));
    let whole = bytes.split_last_chunk().filter(|(rest, sum)| checksum(rest) == u64::from_le_bytes(**sum));
    let (version, body) =
        whole.and_then(|(rest, _)| rest.strip_prefix(STATE_MAGIC)?.split_first_chunk()).ok_or_else(damaged)?;
    let version = u32::from_le_bytes(*version);
    let decoded = match version {
        1 => decode_format_1(body),
        2 => decode_format_2(body),
        VERSION => encoding::decode(body),
        other => return Err(Error::Version(other)),
    };
    match decoded.map_err(|error| Error::Damaged(error.to_string()))? {
        checkpoint if checkpoint.members.is_empty() => Err(Error::Damaged("it has no process".into())),
        checkpoint => Ok((checkpoint, version)),
    }
}
