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

/// A distribution of times, in microseconds.
#[derive(Clone, Copy, Serialize)]
pub struct Percentiles {
    pub median: f64,
    pub p99: f64,
}

impl Percentiles {
    /// Times `count` calls of `step`, after a tenth as many to warm up. Each sample includes one reading of the clock.
    pub fn measure(count: u32, mut step: impl FnMut() -> Result<()>) -> Result<Self> {
        (0..count / 10).try_for_each(|_| step())?;
        let mut samples = vec![f64::NAN; count as usize];
        let mut last = Instant::now();
        for sample in &mut samples {
            step()?;
            let now = Instant::now();
            *sample = (now - last).as_nanos() as f64 / 1e3;
            last = now;
        }
        Ok(Self::of(samples))
    }

    /// # Panics
    /// If there are no samples.
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        Self { median: samples[samples.len() / 2], p99: samples[samples.len() * 99 / 100] }
    }

    pub fn divided_by(self, divisor: f64) -> Self {
        Self { median: self.median / divisor, p99: self.p99 / divisor }
    }
}
