//! `dextrace show`: the events themselves.

use std::io::{self, Write};

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use dex_trace::{Event, PAGE_BYTES, Record};

use crate::input::Trace;

/// An event must pass every filter that is given, by any of its values.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters (lists take commas)")]
pub struct Filter {
    /// Events about the page that holds this address, in hexadecimal
    #[arg(long = "page", value_name = "ADDRESS", value_delimiter = ',', value_parser = page_of)]
    pages: Vec<u64>,
    /// Events of this thread
    #[arg(long = "thread", value_name = "TID", value_delimiter = ',')]
    threads: Vec<i32>,
    /// Events on this node
    #[arg(long = "node", value_name = "NODE", value_delimiter = ',')]
    nodes: Vec<u8>,
    /// Events of this type
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',',
          value_parser = PossibleValuesParser::new(Event::TYPE_NAMES))]
    types: Vec<String>,
    /// Events from this time on, such as 1.5, 20ms or 300us
    #[arg(long, value_name = "TIME", value_parser = nanoseconds)]
    from: Option<u64>,
    /// Events up to this time
    #[arg(long, value_name = "TIME", value_parser = nanoseconds)]
    to: Option<u64>,
}

fn page_of(text: &str) -> Result<u64, &'static str> {
    let address = u64::from_str_radix(text.to_lowercase().trim_start_matches("0x"), 16);
    address.map(|address| address / PAGE_BYTES).map_err(|_| "give an address such as 0x7f12a000")
}

fn nanoseconds(text: &str) -> Result<u64, &'static str> {
    let units = [("ns", 1.0), ("us", 1e3), ("ms", 1e6), ("s", 1e9)];
    let with_unit = units.into_iter().find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)));
    let (number, scale) = with_unit.unwrap_or((text, 1e9));
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    number.map(|number| (number * scale).round() as u64).ok_or("give a time such as 1.5, 20ms or 300us")
}

impl Filter {
    fn passes(&self, record: &Record) -> bool {
        fn any<T>(values: &[T], matches: impl FnMut(&T) -> bool) -> bool {
            values.is_empty() || values.iter().any(matches)
        }
        (self.from.unwrap_or(0)..=self.to.unwrap_or(u64::MAX)).contains(&record.time_ns)
            && any(&self.nodes, |node| *node == record.node)
            && any(&self.threads, |tid| Some(*tid) == record.tid())
            && any(&self.types, |name| name == record.event.type_name())
            && any(&self.pages, |page| concerns(&record.event, *page))
    }
}

fn concerns(event: &Event, page: u64) -> bool {
    match *event {
        Event::Fault { addr, .. } | Event::FutexWait { addr, .. } | Event::FutexWake { addr, .. } => {
            addr / PAGE_BYTES == page
        }
        Event::Ownership { first_page, mask, .. } | Event::Evicted { first_page, mask } => {
            page.checked_sub(first_page).is_some_and(|bit| bit < 64 && mask & (1 << bit) != 0)
        }
        Event::Mapping { start, len, .. } => (start..start.saturating_add(len)).contains(&(page * PAGE_BYTES)),
        _ => false,
    }
}

pub fn write(trace: &Trace, filter: &Filter, json: bool, mut out: &mut dyn Write) -> Result<()> {
    trace.for_each(|record| {
        match filter.passes(record) {
            true if json => {
                serde_json::to_writer(&mut out, record).map_err(io::Error::from)?;
                writeln!(out)?;
            }
            true => writeln!(out, "{record}")?,
            false => {}
        }
        Ok(())
    })?;
    Ok(())
}
