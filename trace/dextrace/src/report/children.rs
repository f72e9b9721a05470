//! What the child processes of a job with `--children spread` did. Each has a trace of its own.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::Result;
use dex_symbols::printable;

use super::names::Names;
use super::survey::Survey;
use super::tables::Table;
use super::time::Activity;
use super::units::{counted, duration, list};
use crate::input::Trace;

struct Child {
    file: String,
    program: String,
    /// In nanoseconds, on each node that has run one of its threads.
    computing: BTreeMap<u8, u64>,
    page_wait_ns: u64,
}

impl Child {
    fn of(trace: &Trace) -> Result<Self> {
        let survey = Survey::of(trace, &mut Names::new(trace.header.started_ns))?.0;
        let used = survey.nodes.iter().filter(|(_, totals)| totals.arrivals > 0);
        Ok(Self {
            file: printable(&trace.path.to_string_lossy()),
            program: printable(survey.programs.last().map_or("", String::as_str)),
            computing: used.map(|(node, totals)| (*node, totals.time.parts()[Activity::Computing as usize])).collect(),
            page_wait_ns: survey.fault_wait_ns,
        })
    }

    fn computing_ns(&self) -> u64 {
        self.computing.values().fold(0, |sum, time| sum.saturating_add(*time))
    }
}

/// The busiest first.
pub struct Children(Vec<Child>);

impl Children {
    pub fn of(trace: &Trace) -> Result<Self> {
        let mut children = trace.children().map(|child| Child::of(&child?)).collect::<Result<Vec<_>>>()?;
        children.sort_by_key(|child| Reverse(child.computing_ns()));
        Ok(Self(children))
    }

    pub fn computing_ns(&self, node: u8) -> f64 {
        self.0.iter().filter_map(|child| child.computing.get(&node)).map(|time| *time as f64).sum()
    }

    /// Where to look next, if the children computed for longer than `own_ns`.
    pub fn advice(&self, own_ns: f64) -> Option<String> {
        let all: f64 = self.0.iter().map(|child| child.computing_ns() as f64).sum();
        let Child { file, program, .. } = self.0.first().filter(|_| all > own_ns)?;
        let children = counted(self.0.len() as u64, "child trace");
        Some(format!("Most of it ran in child processes ({children}). The busiest is {program}; report on {file}."))
    }

    pub fn table(&self, top: usize) -> Option<Table> {
        let row = |child: &Child| {
            let (nodes, name) = (list(&child.computing.keys().copied().collect()), &child.program);
            vec![
                duration(child.computing_ns()),
                duration(child.page_wait_ns),
                nodes,
                format!("{name} ({})", child.file),
            ]
        };
        (!self.0.is_empty()).then(|| Table {
            title: "Child processes, the busiest first",
            remark: "The other tables are of the program alone. Report on a child's trace for the same of it.".into(),
            header: vec!["computing", "pages", "nodes", "program"],
            rows: self.0.iter().take(top).map(row).collect(),
            ends_in_text: true,
        })
    }
}
