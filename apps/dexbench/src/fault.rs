//! Faults on single pages that another node holds, beside the least that the kernel and the transport allow.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::guest::{Comparison, PAGE_BYTES, STRIDE, Timings, microseconds, on_nodes, untouched};
use crate::pair::Pair;
use crate::{floor, latency};

/// Computing between two spaced faults: long enough that the holder has gone back to its own work.
const SPACING: Duration = Duration::from_micros(150);
/// A gap between two readings of the clock that only an interruption explains.
const INTERRUPTION: Duration = Duration::from_micros(1);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    /// Faults of each kind to time
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    iterations: u32,
}

pub fn run(args: &Args) -> Result<Comparison> {
    let mut timings = on_nodes("-n 2", args.pair.transport, || {
        let mut timings = remote_faults(args.iterations as usize)?;
        time_idle_and_busy_holder(args.iterations as usize, &mut timings)?;
        Ok(timings)
    })?;
    floor::measure(args.iterations as usize, &mut timings)?;
    let one_way = |size| latency::one_way(&args.pair, size, args.iterations).map(|time| time.median);
    timings.add("floor_round_trip", vec![one_way(64)? + one_way(PAGE_BYTES)?]);
    let floor: f64 =
        ["floor_local_fault", "floor_protect", "floor_round_trip"].map(|part| timings.median(part)).iter().sum();
    timings.add("floor", vec![floor]);
    let ratios = [
        ("remote_read / floor", timings.median("remote_read") / floor),
        ("busy_holder / idle_holder", timings.median("busy_holder") / timings.median("idle_holder")),
    ];
    Ok(Comparison { ratios: ratios.into(), timings })
}

/// A regular order would be prefetched.
fn shuffled<T>(pieces: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut pieces: Vec<_> = pieces.collect();
    pieces.shuffle(&mut SmallRng::seed_from_u64(1));
    pieces.into_iter()
}

/// Reads with some computing in between, while node 1 idles and while it computes, and what each costs it then.
fn time_idle_and_busy_holder(count: usize, timings: &mut Timings) -> Result<()> {
    let (mut first, mut second) = (untouched(count * STRIDE)?, untouched(count * STRIDE)?);
    dex::on_node(1, || first.chunks_mut(STRIDE).chain(second.chunks_mut(STRIDE)).for_each(|piece| piece[0] = 1))?;
    let read_spaced = |piece: &[u8]| {
        let start = Instant::now();
        while start.elapsed() < SPACING {}
        microseconds(|| assert_eq!(black_box(piece)[0], 1))
    };
    timings.add("idle_holder", shuffled(first.chunks(STRIDE)).map(read_spaced).collect());

    #[repr(align(4096))]
    struct OwnPage(AtomicBool);
    static IS_OVER: OwnPage = OwnPage(AtomicBool::new(false));
    let holder = dex::spawn_on(1, || {
        let (mut last, mut lost) = (Instant::now(), Duration::ZERO);
        while !IS_OVER.0.load(Relaxed) {
            let gap = last.elapsed();
            last += gap;
            lost += if gap > INTERRUPTION { gap } else { Duration::ZERO };
        }
        lost
    })?;
    timings.add("busy_holder", shuffled(second.chunks(STRIDE)).map(read_spaced).collect());
    IS_OVER.0.store(true, Relaxed);
    let lost = holder.join().expect("the holder only reads the clock");
    timings.add("busy_holder_loses", vec![lost.as_secs_f64() * 1e6 / count as f64]);
    Ok(())
}

/// One thread writes pages on node 1, and then touches them from node 0.
pub fn remote_faults(count: usize) -> Result<Timings> {
    let (mut first, mut second) = (untouched(count * STRIDE)?, untouched(count * STRIDE)?);
    dex::on_node(1, || first.chunks_mut(STRIDE).chain(second.chunks_mut(STRIDE)).for_each(|piece| piece[0] = 1))?;
    let mut timings = Timings::default();
    let write = |piece: &mut [u8]| microseconds(|| black_box(piece)[0] = 2);
    timings.add(
        "remote_read",
        shuffled(first.chunks(STRIDE)).map(|piece| microseconds(|| assert_eq!(black_box(piece)[0], 1))).collect(),
    );
    timings.add("upgrade", shuffled(first.chunks_mut(STRIDE)).map(write).collect());
    timings.add("remote_write", shuffled(second.chunks_mut(STRIDE)).map(write).collect());
    Ok(timings)
}
