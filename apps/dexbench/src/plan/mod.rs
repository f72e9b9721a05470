//! `dexbench plan`: what today's planner would fetch for the faults of a trace.

mod world;

use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dex_trace::file::Reader;
use dex_trace::{Event, Record};

use crate::report::{Report, row};
use world::{Counts, World};

#[derive(clap::Args)]
pub struct Args {
    /// A file that `dexrun --no-prefetch --trace` has written
    trace: PathBuf,
}

pub fn run(args: &Args) -> Result<Counts> {
    let counts = replay(args).with_context(|| args.trace.display().to_string())?;
    ensure!(counts.recorded_faults > 0, "nothing to replay: trace the faults and the mappings");
    Ok(counts)
}

/// Of the last program that the job executed.
fn replay(args: &Args) -> Result<Counts> {
    let (mut world, mut reader) = (World::default(), Reader::new(BufReader::new(File::open(&args.trace)?))?);
    while let Some(Record { node, event, .. }) = reader.read()? {
        ensure!(
            !matches!(event, Event::Lost { .. }),
            "it lacks events; record fewer with --trace-events faults,mappings"
        );
        world.follow(node.into(), event);
    }
    Ok(world.finish())
}

impl Report for Counts {
    fn table(&self) -> Vec<Vec<String>> {
        vec![
            row!["recorded faults", "faults", "requests", "pages fetched", "in vain"],
            row![self.recorded_faults, self.faults, self.requests, self.pages_fetched, self.pages_fetched_in_vain],
        ]
    }
}
