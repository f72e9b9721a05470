//! The only place where this crate calls bincode. `LIMIT` bounds what a decoder may allocate.

#![forbid(unsafe_code)]

use std::io::{self, Read};

use bincode::config::standard;
use bincode::enc::write::SizeWriter;
use bincode::{Decode, Encode};

#[inline]
pub fn encoded_len(value: &impl Encode) -> Result<usize, String> {
    let mut size = SizeWriter::default();
    bincode::encode_into_writer(value, &mut size, standard()).map_err(|cause| cause.to_string())?;
    Ok(size.bytes_written)
}

/// Gives the bytes that it has taken.
#[inline]
pub fn encode_into(value: &impl Encode, into: &mut [u8]) -> Option<usize> {
    bincode::encode_into_slice(value, into, standard()).ok()
}

pub fn encode(value: &impl Encode) -> io::Result<Vec<u8>> {
    bincode::encode_to_vec(value, standard()).map_err(io::Error::other)
}

/// The value must fill `bytes`.
#[inline]
pub fn decode<T: Decode<()>, const LIMIT: usize>(bytes: &[u8]) -> Option<T> {
    let (value, used) = bincode::decode_from_slice(bytes, standard().with_limit::<LIMIT>()).ok()?;
    (used == bytes.len()).then_some(value)
}

pub fn read<T: Decode<()>, const LIMIT: usize>(mut from: impl Read) -> io::Result<T> {
    bincode::decode_from_std_read(&mut from, standard().with_limit::<LIMIT>()).map_err(io::Error::other)
}
