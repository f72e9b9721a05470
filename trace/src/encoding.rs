//! The only place where this crate calls bincode. Its standard configuration is part of the format.

use std::io;

use bincode::config::standard;
use bincode::{Decode, Encode};

pub(crate) fn append(value: impl Encode, to: &mut Vec<u8>) -> io::Result<()> {
    bincode::encode_into_std_write(value, to, standard()).map(drop).map_err(io::Error::other)
}

/// The value at the start of `bytes`, and its length. `LIMIT` bounds the memory that it may take.
pub(crate) fn decode_first<T: Decode<()>, const LIMIT: usize>(bytes: &[u8]) -> Option<(T, usize)> {
    bincode::decode_from_slice(bytes, standard().with_limit::<LIMIT>()).ok()
}
