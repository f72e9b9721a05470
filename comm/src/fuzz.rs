//! Seeded mutation fuzzing of all that reads a peer's bytes: reassembly, frames and messages.
//!
//! `DEX_COMM_FUZZ_ROUNDS` sets the length of a run.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngCore, SeedableRng};

use crate::fabric::tcp::Reassembler;
use crate::frame::{self, Class, Frame, HEADER_BYTES, Header, MAX_MESSAGE_BYTES};
use crate::{FrameError, NodeSet};

/// Has each shape whose length comes from the wire.
#[derive(Debug, Encode, Decode)]
enum Sample {
    Text(String),
    Nested(Vec<Vec<u64>>),
    Map(BTreeMap<u32, Option<NodeSet>>),
}

fn valid_frame(random: &mut SmallRng) -> Vec<u8> {
    let len = random.random_range(0..6);
    let message = match random.random_range(0..3) {
        0 => Sample::Text("é".repeat(len)),
        1 => Sample::Nested(vec![vec![random.random(); len]; len]),
        _ => Sample::Map((0..len).map(|nodes| (random.random(), Some(NodeSet::first(nodes)))).collect()),
    };
    let most = if random.random_ratio(1, 100) { MAX_MESSAGE_BYTES - 300 } else { 700 };
    let header =
        Header::new(Class::Request, random.random(), random.random(), &message, random.random_range(0..most)).unwrap();
    let mut frame = vec![random.random(); header.frame_len()];
    header.write(&message, &mut frame);
    frame
}

fn mutate(frame: &mut Vec<u8>, random: &mut SmallRng) {
    // The header and the message, where the structure is.
    let at = random.random_range(0..frame.len().min(HEADER_BYTES + 24));
    match random.random_range(0..5) {
        0 => frame[at] ^= 1 << random.random_range(0..8),
        // In bincode, 251 to 254 announce wide integers.
        1 => frame[at] = *[0, 1, 0x7f, 251, 252, 253, 254, 255].choose(random).unwrap(),
        2 => frame[at..].iter_mut().take(8).for_each(|byte| *byte = random.next_u32() as u8),
        3 => frame.truncate(at + 1),
        _ => frame.insert(at, random.random()),
    }
}

/// Feeds `stream` in reads of random sizes. Returns the frames, and the error that ended them.
fn reassemble(inbox: &mut Reassembler, mut stream: &[u8], random: &mut SmallRng) -> (Vec<Vec<u8>>, Option<FrameError>) {
    let mut frames = Vec::new();
    while !stream.is_empty() {
        let room = inbox.room();
        let most = *[3, 100, usize::MAX].choose(random).unwrap();
        let most = if stream.len() > 5000 { most.max(5000) } else { most };
        let (read, rest) = stream.split_at(random.random_range(1..=most.min(room.len()).min(stream.len())));
        room[..read.len()].copy_from_slice(read);
        if let Err(error) = inbox.advance(read.len(), |frame| frames.push(frame.to_vec())) {
            return (frames, Some(error));
        }
        stream = rest;
    }
    (frames, inbox.is_mid_frame().then_some(FrameError::Truncated))
}

fn rounds() -> u64 {
    std::env::var("DEX_COMM_FUZZ_ROUNDS").map_or(50_000, |rounds| rounds.parse().unwrap())
}

#[test]
fn a_valid_stream_survives_any_cutting() {
    let mut inbox = Reassembler::new().unwrap();
    for seed in 0..rounds() / 200 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let frames: Vec<_> = (0..300).map(|_| valid_frame(random)).collect();
        assert!(reassemble(&mut inbox, &frames.concat(), random) == (frames, None), "seed {seed}");
    }
}

#[test]
fn damaged_frames_give_typed_errors() {
    let mut outcomes = BTreeMap::new();
    for seed in 0..rounds() {
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut bytes = valid_frame(random);
        (0..random.random_range(1..4)).for_each(|_| mutate(&mut bytes, random));

        let outcome = match Frame::parse(&bytes).and_then(|frame| frame::decode::<Sample>(frame.message, "message")) {
            Ok(_) => "accepted",
            Err(FrameError::Truncated) => "truncated",
            Err(FrameError::Oversized(_)) => "oversized",
            Err(FrameError::Malformed(part)) => part,
            Err(other) => panic!("seed {seed}: {other}"),
        };
        *outcomes.entry(outcome).or_insert(0u64) += 1;

        let (frames, error) = reassemble(&mut Reassembler::new().unwrap(), &bytes, random);
        assert!(frames.iter().all(|frame| Frame::parse(frame).is_ok()), "seed {seed}");
        assert!(bytes.starts_with(&frames.concat()), "seed {seed}");
        assert_eq!(error.is_none(), frames.concat().len() == bytes.len(), "seed {seed}");
    }
    // A fuzzer that misses a branch proves nothing about it.
    let reached: Vec<_> = outcomes.keys().copied().collect();
    assert_eq!(reached, ["accepted", "header", "length", "message", "oversized", "truncated"]);
}
