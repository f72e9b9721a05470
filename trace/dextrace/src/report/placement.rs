//! When and why the policy moved threads.

use std::collections::BTreeMap;

use dex_trace::Decision;

use super::tables::Table;
use super::units::{counted, duration};

const MOST_LISTED: usize = 16;

#[derive(Default)]
pub struct Decisions {
    /// The first few, each with its time, its threads and their lost share.
    listed: Vec<(u64, Decision, u32, u8)>,
    counts: BTreeMap<Decision, u64>,
    together_since_ns: Option<u64>,
    /// From each time that threads were brought together until the next trial.
    pub together_ns: u64,
    lost_percent_sum: u64,
}

impl Decisions {
    pub fn note(&mut self, time_ns: u64, decision: Decision, threads: u32, lost_percent: u8) {
        *self.counts.entry(decision).or_default() += 1;
        if self.listed.len() < MOST_LISTED {
            self.listed.push((time_ns, decision, threads, lost_percent));
        }
        match decision {
            Decision::Gathered | Decision::Joined => {
                self.together_since_ns.get_or_insert(time_ns);
                self.lost_percent_sum += u64::from(lost_percent);
            }
            Decision::Trial => self.part(time_ns),
            Decision::Balance | Decision::Calls => {}
        }
    }

    pub fn part(&mut self, time_ns: u64) {
        self.together_ns += self.together_since_ns.take().map_or(0, |since_ns| time_ns - since_ns);
    }

    /// The share of their time that threads were losing when they were brought together, on average.
    pub fn lost_percent(&self) -> u64 {
        let count = |decision| self.counts.get(&decision).copied().unwrap_or(0);
        self.lost_percent_sum / (count(Decision::Gathered) + count(Decision::Joined)).max(1)
    }

    pub fn table(&self) -> Table {
        let row = |&(time_ns, decision, threads, lost): &(u64, Decision, u32, u8)| {
            let why = match decision {
                Decision::Gathered => format!("gathered on node 0: apart, the job was losing {lost}% of its time"),
                Decision::Joined => format!("brought together: they share pages, and the job was losing {lost}%"),
                Decision::Trial => "tried apart again, since they were queueing for cores".into(),
                Decision::Balance => "moved from a crowded node to an emptier one".into(),
                Decision::Calls => "moved to node 0: calls took longer than computing".into(),
            };
            vec![duration(time_ns), threads.to_string(), why]
        };
        let all: u64 = self.counts.values().sum();
        let kinds: Vec<_> = self.counts.iter().map(|(decision, count)| format!("{count} {decision}")).collect();
        let cut =
            if all > MOST_LISTED as u64 { format!(" The first {MOST_LISTED} are listed.") } else { String::new() };
        Table {
            title: "Placement",
            remark: format!("The policy made {}: {}.{cut}", counted(all, "decision"), kinds.join(", ")),
            header: vec!["at", "threads", "what and why"],
            rows: self.listed.iter().map(row).collect(),
            ends_in_text: true,
        }
    }
}
