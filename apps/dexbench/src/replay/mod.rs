//! `dexbench replay`: how fast simulated nodes of many cores would serve the faults and futex calls of a real trace.

mod cluster;
mod script;

use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dex_comm::internals::pollers_for;
use dex_dsm::Sharding;
use dex_trace::file::Reader;
use serde::Serialize;

use crate::report::{Report, row};
use cluster::Cluster;
use script::Script;

#[derive(clap::Args)]
pub struct Args {
    /// A file that `dexrun --trace` has written
    trace: PathBuf,
    /// Size each node's shards and pollers for this many cores, in turn
    #[arg(long, value_delimiter = ',', default_value = "1,32", value_parser = clap::value_parser!(u16).range(1..=1024))]
    cores: Vec<u16>,
}

#[derive(Serialize)]
pub struct Replay {
    nodes: usize,
    threads: usize,
    simulated: Vec<Run>,
}

#[derive(Serialize)]
struct Run {
    cores: u16,
    shards: usize,
    pollers: usize,
    #[serde(flatten)]
    figures: cluster::Figures,
}

pub fn run(args: &Args) -> Result<Replay> {
    let read = || Script::read(Reader::new(BufReader::new(File::open(&args.trace)?))?);
    let script = read().with_context(|| args.trace.display().to_string())?;
    ensure!(script.nodes > 1 && !script.steps.is_empty(), "nothing to replay: trace the faults of two or more nodes");
    let simulate = |&cores: &u16| {
        let (sharding, pollers) = (Sharding::for_cores(cores.into()), pollers_for(cores.into(), script.nodes));
        Run { cores, shards: sharding.shards(), pollers, figures: Cluster::new(&script, sharding, pollers).run() }
    };
    Ok(Replay { nodes: script.nodes, threads: script.threads, simulated: args.cores.iter().map(simulate).collect() })
}

impl Report for Replay {
    fn table(&self) -> Vec<Vec<String>> {
        let header = row![
            "sized for cores",
            "shards",
            "pollers",
            "faults",
            "pages moved",
            "futex calls",
            "simulated s",
            "mean wait us",
            "busiest pollers %",
            "busiest futex home %"
        ];
        let rows = self.simulated.iter().map(|Run { cores, shards, pollers, figures }| {
            row![
                cores,
                shards,
                pollers,
                figures.faults,
                figures.pages_moved,
                figures.futex_calls,
                format!("{:.3}", figures.seconds),
                format!("{:.0}", figures.mean_wait_us),
                format!("{:.0}", figures.busiest_pollers * 100.0),
                format!("{:.1}", figures.busiest_futex_home * 100.0),
            ]
        });
        [header].into_iter().chain(rows).collect()
    }
}
