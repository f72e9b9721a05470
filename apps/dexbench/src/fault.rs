//! Faults on single pages that another node holds, beside the least that the kernel and the transport allow.

use std::hint::black_box;

use anyhow::Result;

use crate::guest::{Comparison, PAGE_BYTES, Timings, microseconds, on_nodes, untouched};
use crate::pair::Pair;
use crate::{floor, latency};

/// More than a chunk apart, so that no fault brings the next page with it.
pub const STRIDE: usize = 67 * PAGE_BYTES;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    /// Faults of each kind to time
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    iterations: u32,
}

pub fn run(args: &Args) -> Result<Comparison> {
    let mut timings = on_nodes("-n 2", args.pair.transport, || remote_faults(args.iterations as usize))?;
    floor::measure(args.iterations as usize, &mut timings)?;
    let one_way = |size| latency::one_way(&args.pair, size, args.iterations).map(|time| time.median);
    timings.add("floor_round_trip", vec![one_way(64)? + one_way(PAGE_BYTES)?]);
    let floor: f64 =
        ["floor_local_fault", "floor_protect", "floor_round_trip"].map(|part| timings.median(part)).iter().sum();
    timings.add("floor", vec![floor]);
    Ok(Comparison { ratios: [("remote_read / floor", timings.median("remote_read") / floor)].into(), timings })
}

/// One thread writes pages on node 1, and then touches them from node 0.
pub fn remote_faults(count: usize) -> Result<Timings> {
    let (mut first, mut second) = (untouched(count * STRIDE)?, untouched(count * STRIDE)?);
    dex::on_node(1, || first.chunks_mut(STRIDE).chain(second.chunks_mut(STRIDE)).for_each(|piece| piece[0] = 1))?;
    let mut timings = Timings::default();
    let write = |piece: &mut [u8]| microseconds(|| black_box(piece)[0] = 2);
    timings.add(
        "remote_read",
        first.chunks(STRIDE).map(|piece| microseconds(|| assert_eq!(black_box(piece)[0], 1))).collect(),
    );
    timings.add("upgrade", first.chunks_mut(STRIDE).map(write).collect());
    timings.add("remote_write", second.chunks_mut(STRIDE).map(write).collect());
    Ok(timings)
}
