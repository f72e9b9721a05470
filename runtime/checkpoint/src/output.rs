//! The copy that `--replay-output` keeps of what the job has written to pipes. All of the job's processes append to it.
#![expect(clippy::disallowed_methods, reason = "it writes only dexrun's own file in the checkpoint's folder")]

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};

use nix::fcntl::OFlag;

use crate::folder::OUTPUT;
use crate::{Error, Folder, framing};

/// It bounds the memory that replaying takes.
const MOST_RECORD_BYTES: usize = 1 << 20;

/// Each record is the number of a descriptor that dexrun has inherited, and bytes for it.
pub struct KeptOutput(pub File);

impl KeptOutput {
    /// With only its first `len` bytes, which a checkpoint has vouched for.
    pub fn open(folder: &Folder, len: u64) -> Result<Self, Error> {
        let file = folder.open_file(OUTPUT, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_APPEND)?;
        if file.metadata()?.len() < len {
            return Err(Error::Damaged(format!("{OUTPUT} is cut short")));
        }
        Ok(file.set_len(len).map(|()| Self(file))?)
    }

    pub fn append(&self, stream: i32, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(MOST_RECORD_BYTES).try_for_each(|piece| {
            // In one call, so that no other process's record comes between its parts.
            let record = framing::frame(&(stream, piece));
            if (&self.0).write(&record)? == record.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
        })
    }

    /// Gives its length.
    pub fn sync(&self) -> io::Result<u64> {
        self.0.sync_data().and_then(|()| Ok(self.0.metadata()?.len()))
    }

    pub fn replay(&self, mut write: impl FnMut(i32, &[u8]) -> io::Result<()>) -> Result<(), Error> {
        (&self.0).rewind()?;
        let mut rest = BufReader::new(&self.0).take(self.0.metadata()?.len());
        while rest.limit() > 0 {
            let record = framing::read_one::<(i32, Vec<u8>)>(&mut rest);
            let (stream, bytes) = record.ok_or_else(|| Error::Damaged(format!("{OUTPUT} has a wrong checksum")))?;
            write(stream, &bytes)?;
        }
        Ok(())
    }
}
