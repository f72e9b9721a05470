//! The only place where this crate calls bincode. Its standard configuration is part of the format.

use std::io::{self, Read};

use bincode::config::standard;
use bincode::{Decode, Encode};

pub(crate) fn encode(value: &impl Encode) -> io::Result<Vec<u8>> {
    bincode::encode_to_vec(value, standard()).map_err(io::Error::other)
}

pub(crate) fn decode<T: Decode<()>>(mut bytes: impl Read) -> io::Result<T> {
    bincode::decode_from_std_read(&mut bytes, standard()).map_err(io::Error::other)
}
