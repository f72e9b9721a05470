//! The trace file: a signature, a version, and checksummed blocks, of which the first is the [`Header`].
//!
//! Blocks stand alone and are written whole, so a killed job leaves a file that is readable up to its last block.

use std::io::{self, Read, Write};

use bincode::{Decode, Encode};

use crate::encoding::{append, decode_first};
use crate::{Categories, Record};

pub const SIGNATURE: [u8; 8] = *b"DEXTRACE";
/// Each version only adds types of event to the one before.
pub const VERSION: u32 = 3;
/// A writer ends a block once it has this much.
const BLOCK_BYTES: usize = 64 << 10;
/// A reader refuses a larger one, packed or not.
const MOST_BLOCK_BYTES: usize = 1 << 20;
const MOST_NODES: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    pub categories: Categories,
    /// When the job started, in nanoseconds since 1970.
    pub started_ns: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("not a trace; make one with `dexrun --trace FILE`")]
    NoTrace,
    #[error("a trace of version {0}, and this dextrace reads up to {VERSION}; use the one that came with its dexrun")]
    Version(u32),
    #[error("cut short at byte {0}; the job was killed, or the file was not copied whole")]
    CutShort(u64),
    #[error("damaged in the block at byte {0}; copy or record it again, or keep its start with `head -c {0}`")]
    Damaged(u64),
}

/// Begins a file.
pub fn write_header(out: &mut impl Write, header: Header) -> io::Result<()> {
    let mut contents = Vec::new();
    append(header, &mut contents)?;
    out.write_all(&[&SIGNATURE[..], &VERSION.to_le_bytes(), &pack(&contents)].concat())
}

/// The length has a checksum of its own, so that damage to it does not pass for the end of the file.
fn pack(contents: &[u8]) -> Vec<u8> {
    let packed = lz4_flex::compress_prepend_size(contents);
    let len = (packed.len() as u32).to_le_bytes();
    [&len, &crc32fast::hash(&len).to_le_bytes(), &crc32fast::hash(&packed).to_le_bytes(), &packed[..]].concat()
}

/// Appends records, which must be in order of time, to a file that has its header.
pub struct Writer<W> {
    out: W,
    block: Vec<u8>,
    latest_ns: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> Self {
        Self { out, block: Vec::new(), latest_ns: 0 }
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let entry = (record.time_ns.saturating_sub(self.latest_ns), record.node, record.thread, &record.event);
        append(entry, &mut self.block)?;
        self.latest_ns = self.latest_ns.max(record.time_ns);
        if self.block.len() >= BLOCK_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if !self.block.is_empty() {
            self.out.write_all(&pack(&self.block))?;
        }
        self.block.clear();
        self.latest_ns = 0;
        Ok(())
    }
}

/// Reads a file from its start, a block at a time.
pub struct Reader<R> {
    pub header: Header,
    blocks: Blocks<R>,
    block: Vec<u8>,
    position: usize,
    /// The sum of the block's time steps so far.
    stated_ns: u64,
    latest_ns: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self, Error> {
        let mut blocks = Blocks { input, offset: 0, latest_start: 0 };
        if blocks.read_up_to(SIGNATURE.len())? != SIGNATURE {
            return Err(Error::NoTrace);
        }
        match word(&blocks.read_exactly(4)?) {
            1..=VERSION => {}
            version => return Err(Error::Version(version)),
        }
        let block = blocks.next()?.ok_or(Error::CutShort(blocks.offset))?;
        let (header, _) = decode_first::<_, MOST_BLOCK_BYTES>(&block).ok_or_else(|| blocks.damaged())?;
        Ok(Self { header, blocks, block: Vec::new(), position: 0, stated_ns: 0, latest_ns: 0 })
    }

    /// The next record, or `None` at the end. Times never decrease, and node numbers are below 64.
    pub fn read(&mut self) -> Result<Option<Record>, Error> {
        while self.position == self.block.len() {
            let Some(block) = self.blocks.next()? else { return Ok(None) };
            (self.block, self.position, self.stated_ns) = (block, 0, 0);
        }
        let ((delta, node, thread, event), len): ((u64, _, _, _), _) =
            decode_first::<_, MOST_BLOCK_BYTES>(&self.block[self.position..]).ok_or_else(|| self.blocks.damaged())?;
        self.position += len;
        self.stated_ns = self.stated_ns.saturating_add(delta);
        // After an exec the job's clock has forgotten what it had caught up, and may be slightly behind.
        self.latest_ns = self.latest_ns.max(self.stated_ns);
        let record = Record { time_ns: self.latest_ns, node, thread, event };
        if node.max(record.event.highest_node()) >= MOST_NODES {
            return Err(self.blocks.damaged());
        }
        Ok(Some(record))
    }
}

struct Blocks<R> {
    input: R,
    offset: u64,
    latest_start: u64,
}

impl<R: Read> Blocks<R> {
    fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        self.latest_start = self.offset;
        let head = self.read_up_to(12)?;
        match head.len() {
            0 => return Ok(None),
            12 => {}
            _ => return Err(Error::CutShort(self.offset)),
        }
        let len = word(&head) as usize;
        if crc32fast::hash(&head[..4]) != word(&head[4..]) || !(4..=MOST_BLOCK_BYTES).contains(&len) {
            return Err(self.damaged());
        }
        let packed = self.read_exactly(len)?;
        if crc32fast::hash(&packed) != word(&head[8..]) || word(&packed) as usize > MOST_BLOCK_BYTES {
            return Err(self.damaged());
        }
        lz4_flex::decompress_size_prepended(&packed).map(Some).map_err(|_| self.damaged())
    }

    fn read_up_to(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        self.offset += self.input.by_ref().take(len as u64).read_to_end(&mut bytes)? as u64;
        Ok(bytes)
    }

    fn read_exactly(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        Some(self.read_up_to(len)?).filter(|bytes| bytes.len() == len).ok_or(Error::CutShort(self.offset))
    }

    fn damaged(&self) -> Error {
        Error::Damaged(self.latest_start)
    }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(*bytes.first_chunk().expect("the length has been checked"))
}
