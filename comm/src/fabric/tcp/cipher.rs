//! Encryption of a TCP lane: the stream is cut into Noise messages, each after its length in two bytes.
//!
//! A record's nonce is its place in the stream, so one that is dropped, repeated or moved fails to open.

#![forbid(unsafe_code)]

use std::io::IoSlice;
use std::sync::Arc;

use snow::StatelessTransportState;

use crate::FrameError;

const LENGTH_BYTES: usize = 2;
const TAG_BYTES: usize = 16;
const MOST_RECORD_BYTES: usize = LENGTH_BYTES + u16::MAX as usize;
const MOST_PLAIN_BYTES: usize = u16::MAX as usize - TAG_BYTES;

/// The two directions of a connection.
pub fn split(keys: StatelessTransportState) -> (Sealer, Opener) {
    let keys = Arc::new(keys);
    let opener = Opener { keys: Arc::clone(&keys), nonce: 0, plain: Vec::new(), records: Vec::new(), filled: 0 };
    (Sealer { keys, nonce: 0, plain: Vec::new(), record: Vec::new(), written: 0 }, opener)
}

pub struct Sealer {
    keys: Arc<StatelessTransportState>,
    nonce: u64,
    plain: Vec<u8>,
    /// The record of `plain`, and how much of it the socket has taken.
    record: Vec<u8>,
    written: usize,
}

impl Sealer {
    /// Returns how many bytes of `slices` have left. They count only once their whole record has, so after an error
    /// the next call must begin with the same bytes.
    pub fn write(&mut self, slices: &[IoSlice<'_>], send: impl Fn(&[u8]) -> nix::Result<usize>) -> nix::Result<usize> {
        if self.written == self.record.len() {
            self.seal(slices);
        }
        while self.written < self.record.len() {
            self.written += send(&self.record[self.written..])?;
        }
        Ok(self.plain.len())
    }

    fn seal(&mut self, slices: &[IoSlice<'_>]) {
        self.plain.clear();
        for slice in slices {
            self.plain.extend_from_slice(&slice[..slice.len().min(MOST_PLAIN_BYTES - self.plain.len())]);
        }
        self.record.resize(LENGTH_BYTES + self.plain.len() + TAG_BYTES, 0);
        let (length, body) = self.record.split_at_mut(LENGTH_BYTES);
        length.copy_from_slice(&(body.len() as u16).to_be_bytes());
        self.keys.write_message(self.nonce, &self.plain, body).expect("the record fits, and nonces last for ever");
        (self.nonce, self.written) = (self.nonce + 1, 0);
    }
}

pub struct Opener {
    keys: Arc<StatelessTransportState>,
    nonce: u64,
    plain: Vec<u8>,
    /// Its first `filled` bytes are the start of an incomplete record.
    records: Vec<u8>,
    filled: usize,
}

impl Opener {
    /// Where the next read goes. It is never empty.
    pub fn room(&mut self) -> &mut [u8] {
        self.records.resize(MOST_RECORD_BYTES, 0);
        &mut self.records[self.filled..]
    }

    /// Accepts `count` bytes read into [`room`](Self::room), and passes on the contents of every whole record.
    pub fn advance(
        &mut self,
        count: usize,
        mut take: impl FnMut(&[u8]) -> Result<(), FrameError>,
    ) -> Result<(), FrameError> {
        let end = self.filled + count;
        let mut rest = &self.records[..end];
        while let Some((body, later)) = rest
            .split_first_chunk::<LENGTH_BYTES>()
            .and_then(|(length, rest)| rest.split_at_checked(u16::from_be_bytes(*length).into()))
        {
            self.plain.resize(self.plain.len().max(body.len()), 0);
            let len = self.keys.read_message(self.nonce, body, &mut self.plain).map_err(|_| FrameError::Forged)?;
            self.nonce += 1;
            take(&self.plain[..len])?;
            rest = later;
        }
        self.filled = rest.len();
        self.records.copy_within(end - self.filled..end, 0);
        Ok(())
    }
}
