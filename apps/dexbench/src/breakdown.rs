//! Where the time of a synchronous send goes: figures 1 and 3 of the paper.
//!
//! Allocating and releasing are shorter than a reading of the clock, so they are timed in batches on
//! a ring without a transport. Transfer is the rest of a whole send.

use std::time::Instant;

use anyhow::Result;
use dex_comm::internals::RingProbe;
use dex_comm::{Access, Builder, Endpoint, Mode, Options, Transport};
use serde::Serialize;

use crate::pair::{Blob, Pair, Payloads, SERVER};
use crate::report::{Percentiles, Report, row};

const BATCH: u32 = 64;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    #[command(flatten)]
    payloads: Payloads,
    /// Sends to time for each size
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    iterations: u32,
}

/// Median microseconds before, in and after the transfer.
#[derive(Serialize)]
struct Split {
    size: usize,
    /// "ring", or "registered" for a buffer that is registered for this message only.
    buffer: &'static str,
    acquire_us: f64,
    transfer_us: f64,
    release_us: f64,
}

#[derive(Serialize)]
pub struct Breakdown {
    transport: String,
    splits: Vec<Split>,
}

impl Report for Breakdown {
    fn table(&self) -> Vec<Vec<String>> {
        let rows = self.splits.iter().map(|split| {
            let overhead = split.acquire_us + split.release_us;
            let share = format!("{:.1}%", 100.0 * overhead / (overhead + split.transfer_us));
            let [acquire, transfer, release] =
                [split.acquire_us, split.transfer_us, split.release_us].map(|us| format!("{us:.3}"));
            row![self.transport, split.size, split.buffer, acquire, transfer, release, share]
        });
        let header = row!["transport", "bytes", "buffer", "acquire us", "transfer us", "release us", "buffer share"];
        [header].into_iter().chain(rows).collect()
    }
}

/// Runs `step`, and adds its time in microseconds to `samples`.
fn timed<T>(samples: &mut Vec<f64>, step: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = step();
    samples.push(started.elapsed().as_nanos() as f64 / 1e3);
    result
}

fn through_ring(endpoint: &Endpoint, args: &Args, size: usize) -> Result<Split> {
    let mut ring = RingProbe::new(Options::default().ring_bytes)?;
    let (mut allocations, mut releases) = (Vec::new(), Vec::new());
    for _ in 0..args.iterations {
        timed(&mut allocations, || (0..BATCH).for_each(|_| ring.allocate(size)));
        timed(&mut releases, || (0..BATCH).for_each(|_| ring.release()));
    }
    let [acquire_us, release_us] =
        [allocations, releases].map(|batches| Percentiles::of(batches).median / f64::from(BATCH));
    let payload = vec![1; size];
    let send = || Ok(endpoint.send_with(SERVER, &Blob, size, |buffer| buffer.copy_from_slice(&payload))?);
    let whole = Percentiles::measure(args.iterations, send)?.median;
    Ok(Split { size, buffer: "ring", acquire_us, transfer_us: whole - acquire_us - release_us, release_us })
}

fn registering_each(endpoint: &Endpoint, args: &Args, size: usize) -> Result<Split> {
    let mut buffer = vec![1; size.max(1)].into_boxed_slice();
    let mut samples = [const { Vec::new() }; 3];
    for _ in 0..args.iterations {
        let region = timed(&mut samples[0], || endpoint.register(buffer, Access::Private))?;
        let payload = &region.bytes().expect("a private region can be read")[..size];
        timed(&mut samples[1], || endpoint.send_from(SERVER, &Blob, payload))?;
        buffer = timed(&mut samples[2], || region.into_buffer());
    }
    let [acquire_us, transfer_us, release_us] = samples.map(|samples| Percentiles::of(samples).median);
    Ok(Split { size, buffer: "registered", acquire_us, transfer_us, release_us })
}

pub fn run(args: &Args) -> Result<Breakdown> {
    let register = |_, builder: &mut Builder| builder.on::<Blob>(Mode::Inline, |_, _| {});
    let mut splits = Vec::new();
    args.pair.run(register, |endpoint| {
        for &size in &args.payloads.sizes {
            splits.push(through_ring(endpoint, args, size)?);
            // Only an adapter needs memory registered.
            if endpoint.transport() == Transport::Rdma {
                splits.push(registering_each(endpoint, args, size)?);
            }
        }
        Ok(())
    })?;
    Ok(Breakdown { transport: args.pair.transport.to_string(), splits })
}
