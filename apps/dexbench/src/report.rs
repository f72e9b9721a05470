//! Summarising samples and printing results.

use std::io::Write;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

/// The result of a benchmark. Its JSON is its fields.
pub trait Report: Serialize {
    /// The header, then the rows.
    fn table(&self) -> Vec<Vec<String>>;
}

/// One row of a table.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

pub fn print(report: &impl Report, json: bool) -> Result<()> {
    let mut out = std::io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(report)?)?);
    }
    let table = report.table();
    let width = |column: usize| table.iter().map(|row| row[column].len()).max().unwrap_or(0);
    for row in &table {
        let cells: Vec<_> = row.iter().enumerate().map(|(column, cell)| format!("{cell:>0$}", width(column))).collect();
        writeln!(out, "{}", cells.join("  "))?;
    }
    Ok(())
}

/// The processor's time-stamp counter, which is also UCX's clock. The system's clock would be a tenth of
/// a round trip through shared memory.
fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// A distribution of times, in microseconds.
#[derive(Clone, Copy, Serialize, serde::Deserialize)]
pub struct Percentiles {
    pub median: f64,
    pub p99: f64,
}

impl Percentiles {
    /// Times `count` calls of `step`, after a tenth as many to warm up. Each sample includes one reading of the clock.
    pub fn measure(count: u32, mut step: impl FnMut() -> Result<()>) -> Result<Self> {
        (count..Self::steps(count)).try_for_each(|_| step())?;
        let mut samples = vec![f64::NAN; count as usize];
        let (started, first) = (Instant::now(), ticks());
        let mut last = first;
        for sample in &mut samples {
            step()?;
            let now = ticks();
            *sample = now.saturating_sub(last) as f64;
            last = now;
        }
        let ticks_per_microsecond = (last - first) as f64 / (started.elapsed().as_secs_f64() * 1e6);
        Ok(Self::of(samples).divided_by(ticks_per_microsecond))
    }

    /// All the calls that [`Self::measure`] makes for this `count`.
    pub fn steps(count: u32) -> u32 {
        count + count / 10
    }

    /// # Panics
    /// If there are no samples.
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        Self { median: samples[samples.len() / 2], p99: samples[samples.len() * 99 / 100] }
    }

    pub fn divided_by(self, divisor: f64) -> Self {
        let to_a_tenth_of_a_nanosecond = |time: f64| (time / divisor * 1e4).round() / 1e4;
        Self { median: to_a_tenth_of_a_nanosecond(self.median), p99: to_a_tenth_of_a_nanosecond(self.p99) }
    }
}
