//! Running a part of dexbench as the program of a dexrun job, and getting its figures back.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dex_comm::Transport;
use memmap2::{MmapMut, MmapOptions};

use crate::report::{Percentiles, Report, row};

/// More than a chunk apart, so that no fault brings the next page with it.
pub const STRIDE: usize = 67 * dex_dsm::PAGE_BYTES;

pub const PAGE_BYTES: usize = 4096;
/// Set for the copy of dexbench that runs under dexrun.
const INSIDE: &str = "DEXBENCH_INSIDE";

/// Times in microseconds, by what was timed.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Timings(pub BTreeMap<String, Percentiles>);

impl Timings {
    pub fn add(&mut self, name: &str, samples: Vec<f64>) {
        self.0.insert(format!("{name}_us"), Percentiles::of(samples).divided_by(1.0));
    }

    pub fn median(&self, name: &str) -> f64 {
        self.0[&format!("{name}_us")].median
    }
}

/// Timings, and some ratios of their medians.
#[derive(serde::Serialize)]
pub struct Comparison {
    #[serde(flatten)]
    pub timings: Timings,
    pub ratios: BTreeMap<&'static str, f64>,
}

impl Report for Comparison {
    fn table(&self) -> Vec<Vec<String>> {
        let times =
            self.timings.0.iter().map(|(name, it)| row![name, format!("{:.1}", it.median), format!("{:.1}", it.p99)]);
        let ratios = self.ratios.iter().map(|(name, ratio)| row![name, format!("{ratio:.2}"), ""]);
        [row!["", "median", "p99"]].into_iter().chain(times).chain(ratios).collect()
    }
}

/// Runs `measure` in a second dexbench, started with the same arguments on nodes of one core each.
pub fn on_nodes(options: &str, transport: Transport, measure: impl FnOnce() -> Result<Timings>) -> Result<Timings> {
    if std::env::var_os(INSIDE).is_some_and(|wanted| wanted == options) {
        println!("{}", serde_json::to_string(&measure()?)?);
        std::process::exit(0);
    }
    if is_inside() {
        return Ok(Timings::default());
    }
    let own = std::env::current_exe()?;
    let dexrun = std::env::var_os("DEXRUN").map_or_else(|| own.with_file_name("dexrun"), Into::into);
    let mut job = Command::new(&dexrun);
    job.args(options.split(' ')).args([
        "--cpus-per-node",
        "1",
        "--placement",
        "spread",
        "--transport",
        &transport.to_string(),
    ]);
    job.arg(own).args(std::env::args_os().skip(1)).env(INSIDE, options).stderr(Stdio::inherit());
    let output = job.output().with_context(|| format!("cannot run {}; build it, or set DEXRUN", dexrun.display()))?;
    ensure!(output.status.success(), "the job failed: {}", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

pub fn untouched(bytes: usize) -> Result<MmapMut> {
    Ok(MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?)
}

pub fn microseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e6
}
