//! Records in a file that is only appended to. Each is a length in 4 bytes, a structure and its checksum.

use std::io::Read;

use bincode::{Decode, Encode};

use crate::{checksum, encoding};

pub(crate) fn frame(record: &impl Encode) -> Vec<u8> {
    let body = encoding::encode(record).expect("a record can be encoded");
    [&(body.len() as u32).to_le_bytes()[..], &body, &checksum(&body).to_le_bytes()].concat()
}

/// `None` at the end, and at a record that is torn or damaged.
pub(crate) fn read_one<T: Decode<()>>(from: &mut impl Read) -> Option<T> {
    let (mut len, mut body, mut sum) = ([0; 4], Vec::new(), [0; 8]);
    from.read_exact(&mut len).ok()?;
    from.take(u32::from_le_bytes(len).into()).read_to_end(&mut body).ok()?;
    from.read_exact(&mut sum).ok().filter(|()| u64::from_le_bytes(sum) == checksum(&body))?;
    encoding::decode(&body[..]).ok()
}

/// The records up to one that a crash has torn, and the bytes that they take.
pub(crate) fn unframe<T: Decode<()>>(bytes: &[u8]) -> (Vec<T>, usize) {
    let (mut records, mut rest, mut len) = (Vec::new(), bytes, 0);
    while let Some(record) = read_one(&mut rest) {
        records.push(record);
        len = bytes.len() - rest.len();
    }
    (records, len)
}
