//! The wire format, the same on every transport.
//!
//! A frame is a header, the message in bincode, padding and the payload. The header is little-endian:
//!
//! | bytes | field |
//! |---|---|
//! | 0..4 | length of the message |
//! | 4..8 | length of the payload |
//! | 8..12 | call number of a request or reply |
//! | 12..14 | kind |
//! | 14 | [`Class`] |
//! | 15 | zero |

#![forbid(unsafe_code)]

use bincode::{Decode, Encode};

use crate::{Error, FrameError, encoding};

/// The most that an encoded message and its payload may take together.
pub const MAX_MESSAGE_BYTES: usize = (256 + 16) << 10;

pub const HEADER_BYTES: usize = 16;
pub const CACHE_LINE: usize = 64;
pub const MAX_FRAME_BYTES: usize = HEADER_BYTES + CACHE_LINE + MAX_MESSAGE_BYTES;

/// Payloads from this size start on a cache line, which makes copying them faster.
const ALIGNED_PAYLOAD_BYTES: usize = 512;

/// Bounds what a decoder may allocate. bincode counts a value's size in memory, which can be many
/// times its encoding.
const DECODE_LIMIT: usize = 32 * MAX_MESSAGE_BYTES;

/// What the receiver owes in return for a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Nothing.
    Posted,
    /// Credit, once the handler has returned.
    Credited,
    /// A reply.
    Request,
    Reply,
    /// Stands for the reply to a request that was dropped.
    Unanswered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub class: Class,
    pub kind: u16,
    pub call: u32,
    message_len: u32,
    payload_len: u32,
}

impl Header {
    /// The header of a frame that carries `message`.
    #[inline]
    pub fn new(class: Class, kind: u16, call: u32, message: &impl Encode, payload_len: usize) -> Result<Self, Error> {
        let message_len = encoding::encoded_len(message).map_err(Error::Encode)?;
        let bytes = message_len.saturating_add(payload_len);
        if bytes > MAX_MESSAGE_BYTES {
            return Err(Error::TooLarge { bytes });
        }
        Ok(Self { class, kind, call, message_len: message_len as u32, payload_len: payload_len as u32 })
    }

    /// Reads the header at the start of `bytes`.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Self, FrameError> {
        let bytes: [u8; HEADER_BYTES] = *bytes.first_chunk().ok_or(FrameError::Truncated)?;
        let word = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        let (message_len, payload_len) = (word(0), word(4));
        let claimed = u64::from(message_len) + u64::from(payload_len);
        if claimed > MAX_MESSAGE_BYTES as u64 {
            return Err(FrameError::Oversized(claimed));
        }
        let class = match (bytes[14], bytes[15]) {
            (0, 0) => Class::Posted,
            (1, 0) => Class::Credited,
            (2, 0) => Class::Request,
            (3, 0) => Class::Reply,
            (4, 0) => Class::Unanswered,
            _ => return Err(FrameError::Malformed("header")),
        };
        Ok(Self { class, kind: u16::from_le_bytes([bytes[12], bytes[13]]), call: word(8), message_len, payload_len })
    }

    /// Writes everything that precedes the payload into `frame`.
    ///
    /// # Panics
    /// If `message` does not encode as it did for [`Header::new`].
    #[inline]
    pub fn write(&self, message: &impl Encode, frame: &mut [u8]) {
        let (header, body) = frame.split_at_mut(HEADER_BYTES);
        header[0..4].copy_from_slice(&self.message_len.to_le_bytes());
        header[4..8].copy_from_slice(&self.payload_len.to_le_bytes());
        header[8..12].copy_from_slice(&self.call.to_le_bytes());
        header[12..14].copy_from_slice(&self.kind.to_le_bytes());
        header[14..16].copy_from_slice(&[self.class as u8, 0]);
        let written = encoding::encode_into(message, body);
        assert_eq!(written, Some(self.message_len as usize), "a message changed while it was being sent");
    }

    #[inline]
    pub fn payload_offset(&self) -> usize {
        let end = HEADER_BYTES + self.message_len as usize;
        if self.payload_len as usize >= ALIGNED_PAYLOAD_BYTES { end.next_multiple_of(CACHE_LINE) } else { end }
    }

    #[inline]
    pub fn frame_len(&self) -> usize {
        self.payload_offset() + self.payload_len as usize
    }
}

/// A received frame whose lengths have been checked.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub header: Header,
    pub message: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// `bytes` must be exactly one frame.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, FrameError> {
        let header = Header::parse(bytes)?;
        if bytes.len() < header.frame_len() {
            return Err(FrameError::Truncated);
        }
        if bytes.len() > header.frame_len() {
            return Err(FrameError::Malformed("length"));
        }
        let message = &bytes[HEADER_BYTES..][..header.message_len as usize];
        Ok(Self { header, message, payload: &bytes[header.payload_offset()..] })
    }
}

/// Decodes a message that must fill `bytes`.
#[inline]
pub fn decode<T: Decode<()>>(bytes: &[u8], name: &'static str) -> Result<T, FrameError> {
    encoding::decode::<T, DECODE_LIMIT>(bytes).ok_or(FrameError::Malformed(name))
}
