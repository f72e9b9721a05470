//! Moving a thread, up to its running again with its stack and thread-local variables.

use std::cell::Cell;
use std::hint::black_box;

use anyhow::Result;
use dex_comm::Transport;

use crate::fault::remote_faults;
use crate::guest::{Comparison, Timings, microseconds, on_nodes};

#[derive(clap::Args)]
pub struct Args {
    /// shm, tcp or rdma
    #[arg(long, default_value = "shm")]
    transport: Transport,
    /// Moves to time
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(2..=100_000))]
    iterations: u32,
}

thread_local!(static MOVES: Cell<u32> = const { Cell::new(0) });

pub fn run(args: &Args) -> Result<Comparison> {
    let timings = on_nodes("-n 2", args.transport, || moves(args.iterations as usize))?;
    Ok(Comparison {
        ratios: [("later_move / remote_read", timings.median("later_move") / timings.median("remote_read"))].into(),
        timings,
    })
}

fn moves(count: usize) -> Result<Timings> {
    let time_move = |turn: usize| {
        microseconds(|| {
            dex::migrate(turn % 2).expect("the job has two nodes");
            MOVES.set(black_box(MOVES.get()) + 1);
        })
    };
    let (first, later) = (time_move(1), (2..=count + 1).map(time_move).collect());
    dex::migrate_to_origin()?;
    let mut timings = remote_faults(count)?;
    timings.0.retain(|name, _| name.starts_with("remote_read"));
    timings.add("first_move", vec![first]);
    timings.add("later_move", later);
    Ok(timings)
}
