//! Whatever happens to a file, a reader gives a true beginning of it and says what is wrong.

use dex_trace::file::{Error, Header, Reader, Writer, write_header};
use dex_trace::{Categories, Event, Record};

const HEADER: Header = Header { categories: Categories::ALL, started_ns: 7 };

fn faults(count: u64) -> Vec<Record> {
    let fault = |turn: u64| Event::Fault { tid: 5, ip: 0x40_1000, addr: turn << 12, write: turn < 9, wait_ns: turn };
    (0..count)
        .map(|turn| Record { time_ns: turn * 1000, node: turn as u8 % 4, thread: 5, event: fault(turn) })
        .collect()
}

fn file_of(records: &[Record], a_block: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_header(&mut bytes, HEADER).unwrap();
    let mut writer = Writer::new(&mut bytes);
    for block in records.chunks(a_block) {
        block.iter().for_each(|record| writer.write(record).unwrap());
        writer.flush().unwrap();
    }
    bytes
}

fn read(bytes: &[u8]) -> (Vec<Record>, Result<(), Error>) {
    let mut records = Vec::new();
    let outcome = Reader::new(bytes).and_then(|mut reader| {
        assert_eq!(reader.header, HEADER);
        while let Some(record) = reader.read()? {
            records.push(record);
        }
        Ok(())
    });
    (records, outcome)
}

#[test]
fn records_come_back_across_blocks() {
    let records = faults(200_000);
    let (read_back, outcome) = read(&file_of(&records, usize::MAX));
    outcome.unwrap();
    assert!(read_back == records);
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_blocks() {
    let records = faults(30);
    let bytes = file_of(&records, 10);
    let block_ends = [0, 10, 20, 30].map(|count| file_of(&records[..count], 10).len());
    for len in 8..=bytes.len() {
        let (read_back, outcome) = read(&bytes[..len]);
        assert_eq!(read_back, records[..10 * block_ends[1..].iter().filter(|end| **end <= len).count()]);
        match outcome {
            Ok(()) => assert!(block_ends.contains(&len)),
            Err(error) => assert!(matches!(error, Error::CutShort(at) if at == len as u64), "{error}"),
        }
    }
}

#[test]
fn every_flipped_bit_is_noticed() {
    let records = faults(30);
    let whole = file_of(&records, 10);
    for bit in 0..8 * whole.len() {
        let mut bytes = whole.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let (read_back, outcome) = read(&bytes);
        assert!(records.starts_with(&read_back));
        match (bit / 8, outcome) {
            (0..8, Err(Error::NoTrace)) | (8..12, Err(Error::Version(_))) | (12.., Err(Error::Damaged(_))) => {}
            // The number of an earlier version, whose events are written in the same way.
            (8, Ok(())) => assert_eq!(read_back, records),
            (byte, outcome) => panic!("byte {byte}: {outcome:?}"),
        }
    }
}

#[test]
fn an_impossible_node_is_damage() {
    let record = Record { node: 64, ..faults(1).remove(0) };
    assert!(matches!(read(&file_of(&[record], 1)).1, Err(Error::Damaged(_))));
}
