//! Latency and bandwidth of buffers of any size, from one process's memory into another's.
//!
//! A buffer travels as messages of at most 256 KiB. With `--one-sided`, a message only says that it is ready, and the
//! receiver reads it.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use anyhow::Result;
use bincode::{Decode, Encode};
use dex_comm::{Access, Builder, Endpoint, Lane, Message, Mode, NodeId, Region, RegionKey};
use serde::Serialize;

use crate::pair::{CLIENT, Pair, SERVER, Wakeup};
use crate::report::{Percentiles, Report, row};

const PIECE_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pair: Pair,
    /// Bytes in a buffer
    #[arg(long, default_value_t = 1 << 20, value_parser = clap::value_parser!(u32).range(1..=1 << 30))]
    size: u32,
    /// Round trips to time, and then buffers to send one after the other
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    iterations: u32,
    /// Let the receiver read each buffer from the sender's memory
    #[arg(long)]
    one_sided: bool,
}

#[derive(Serialize)]
pub struct Transfers {
    transport: String,
    size: u32,
    one_way_us: Percentiles,
    bytes_per_second: f64,
}

impl Report for Transfers {
    fn table(&self) -> Vec<Vec<String>> {
        let (latency, bandwidth) = (self.one_way_us.median, self.bytes_per_second / 1e6);
        vec![
            row!["transport", "bytes", "median us", "MB/s"],
            row![self.transport, self.size, format!("{latency:.3}"), format!("{bandwidth:.1}")],
        ]
    }
}

/// Its payload belongs at this offset.
#[derive(Encode, Decode)]
struct Piece(usize);

impl Message for Piece {
    const KIND: u8 = 2;
    const NAME: &'static str = "piece";
    const LANE: Lane = Lane::Bulk;
}

#[derive(Encode, Decode)]
struct Ready(RegionKey);

impl Message for Ready {
    const KIND: u8 = 3;
    const NAME: &'static str = "ready";
}

/// The buffers that have come, or are ready to be read.
static ARRIVALS: AtomicU64 = AtomicU64::new(0);
static ARRIVED: Wakeup = Wakeup::new();
static PEERS_BUFFER: OnceLock<RegionKey> = OnceLock::new();

fn register(builder: &mut Builder, size: usize) {
    let (received, note_arrival) = (Mutex::new(vec![0; size]), || {
        ARRIVALS.fetch_add(1, SeqCst);
        ARRIVED.notify();
    });
    ARRIVED.watch_peer(builder);
    builder.on::<Piece>(Mode::Inline, move |_, incoming| {
        let place = incoming.message.0..incoming.message.0 + incoming.payload.len();
        received.lock().expect("no handler panics")[place.clone()].copy_from_slice(incoming.payload);
        if place.end == size {
            note_arrival();
        }
    });
    builder.on::<Ready>(Mode::Inline, move |_, incoming| {
        PEERS_BUFFER.get_or_init(|| incoming.message.0);
        note_arrival();
    });
}

struct Side<'a> {
    endpoint: &'a Endpoint,
    args: &'a Args,
    peer: NodeId,
    outgoing: Region,
    /// With the number of buffers that have been received.
    incoming: RefCell<(Region, u64)>,
}

impl<'a> Side<'a> {
    fn new(endpoint: &'a Endpoint, args: &'a Args, peer: NodeId) -> Result<Self> {
        let buffer = |access| endpoint.register(vec![1; args.size as usize], access);
        Ok(Self {
            endpoint,
            args,
            peer,
            outgoing: buffer(Access::Read)?,
            incoming: (buffer(Access::Private)?, 0).into(),
        })
    }

    fn send(&self) -> Result<()> {
        if self.args.one_sided {
            return Ok(self.endpoint.send_async(self.peer, &Ready(self.outgoing.key()))?);
        }
        let pieces = self.outgoing.bytes().expect("no peer may write it").chunks(PIECE_BYTES);
        for (offset, piece) in (0..).step_by(PIECE_BYTES).zip(pieces) {
            self.endpoint.send_from(self.peer, &Piece(offset), piece)?;
        }
        Ok(())
    }

    fn receive(&self) -> Result<()> {
        let (buffer, received) = &mut *self.incoming.borrow_mut();
        while ARRIVALS.load(SeqCst) == *received {
            ARRIVED.wait(self.endpoint)?;
        }
        *received += 1;
        if let Some(key) = PEERS_BUFFER.get() {
            self.endpoint.read(key, 0, buffer, 0..self.args.size as usize)?;
        }
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<Transfers> {
    let answer = |endpoint: &Endpoint| {
        let side = Side::new(endpoint, args, CLIENT)?;
        (0..Percentiles::steps(args.iterations)).try_for_each(|_| side.receive().and_then(|()| side.send()))?;
        (0..args.iterations).try_for_each(|_| side.receive())?;
        side.send()?;
        // The client may still be reading the buffer.
        while ARRIVED.wait(endpoint).is_ok() {}
        Ok(())
    };
    let measure = |endpoint: &Endpoint| {
        let side = Side::new(endpoint, args, SERVER)?;
        let round_trip = Percentiles::measure(args.iterations, || side.send().and_then(|()| side.receive()))?;
        let started = Instant::now();
        (0..args.iterations).try_for_each(|_| side.send())?;
        side.receive()?;
        Ok(Transfers {
            transport: args.pair.transport.to_string(),
            size: args.size,
            one_way_us: round_trip.divided_by(2.0),
            bytes_per_second: f64::from(args.size) * f64::from(args.iterations) / started.elapsed().as_secs_f64(),
        })
    };
    args.pair.run_both(
        |_, builder| register(builder, args.size as usize),
        |builder| answer(&builder.connect()?),
        measure,
    )
}
