//! The only place where the runtime calls bincode: for what its processes send or hand over to each other.

use std::io::Read;

use bincode::config::standard;
use bincode::{Decode, Encode};

pub fn encode(value: &impl Encode) -> Option<Vec<u8>> {
    bincode::encode_to_vec(value, standard()).ok()
}

/// `None` if the bytes are damaged, or would take more than `MOST_BYTES` of memory.
pub fn decode<T: Decode<()>, const MOST_BYTES: usize>(mut bytes: impl Read) -> Option<T> {
    bincode::decode_from_std_read(&mut bytes, standard().with_limit::<MOST_BYTES>()).ok()
}
