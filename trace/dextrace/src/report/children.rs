//! What the processes of a job with `--children spread` did. Each has a trace of its own.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use dex_symbols::printable;

use super::names::Names;
use super::survey::Survey;
use super::tables::Table;
use super::time::Activity;
use super::units::{counted, duration, list};
use crate::input::Trace;

struct Process {
    path: PathBuf,
    program: String,
    /// In nanoseconds, on each node that has run one of its threads.
    computing: BTreeMap<u8, u64>,
    page_wait_ns: u64,
}

impl Process {
    fn new(trace: &Trace, survey: &Survey) -> Self {
        let used = survey.nodes.iter().filter(|(_, totals)| totals.arrivals > 0);
        Self {
            path: trace.path.clone(),
            program: printable(survey.programs.last().map_or("", String::as_str)),
            computing: used.map(|(node, totals)| (*node, totals.time.parts()[Activity::Computing as usize])).collect(),
            page_wait_ns: survey.fault_wait_ns,
        }
    }

    fn computing_ns(&self) -> u64 {
        self.computing.values().fold(0, |sum, time| sum.saturating_add(*time))
    }

    fn name(&self) -> String {
        format!("{} ({})", self.program, printable(&self.path.to_string_lossy()))
    }

    fn row(&self, name: String) -> Vec<String> {
        let nodes = list(&self.computing.keys().copied().collect());
        vec![duration(self.computing_ns()), duration(self.page_wait_ns), nodes, name]
    }
}

pub struct Family {
    program: Process,
    /// The busiest first.
    children: Vec<Process>,
    /// All of them.
    sum: Process,
}

impl Family {
    /// `survey` is of the program's `trace`.
    pub fn of(trace: &Trace, survey: &Survey) -> Result<Self> {
        let examine =
            |child: Trace| Ok(Process::new(&child, &Survey::of(&child, &mut Names::new(child.header.started_ns))?.0));
        let mut children = trace.children().map(|child| examine(child?)).collect::<Result<Vec<_>>>()?;
        children.sort_by_key(|child| Reverse(child.computing_ns()));
        let mut sum = Process::new(trace, survey);
        for child in &children {
            sum.page_wait_ns = sum.page_wait_ns.saturating_add(child.page_wait_ns);
            for (node, time) in &child.computing {
                let total = sum.computing.entry(*node).or_default();
                *total = total.saturating_add(*time);
            }
        }
        Ok(Self { program: Process::new(trace, survey), children, sum })
    }

    pub fn computing_ns(&self, node: u8) -> f64 {
        self.sum.computing.get(&node).map_or(0.0, |time| *time as f64)
    }

    pub fn page_wait_ns(&self) -> f64 {
        self.sum.page_wait_ns as f64
    }

    fn child_that_waited_most(&self) -> Option<&Process> {
        self.children.iter().max_by_key(|it| it.page_wait_ns).filter(|it| it.page_wait_ns > self.program.page_wait_ns)
    }

    /// That of the process which the report is to look into, unless that is the program.
    pub fn trace_in_focus(&self) -> Option<&Path> {
        self.child_that_waited_most().map(|child| child.path.as_path())
    }

    /// Who did the work, unless the program's own trace tells the story.
    pub fn account(&self) -> Option<String> {
        let busiest = self.children.first()?;
        let (children, own) = (counted(self.children.len() as u64, "child trace"), self.program.computing_ns());
        let worked = (self.sum.computing_ns() - own > own)
            .then(|| format!("Most of it ran in child processes ({children}). The busiest is {}.", busiest.program));
        let waited = self
            .child_that_waited_most()
            .map(|it| format!("The longest to wait for pages, {}, was {}.", duration(it.page_wait_ns), it.name()));
        worked.into_iter().chain(waited).reduce(|first, second| format!("{first} {second}"))
    }

    pub fn table(&self, top: usize) -> Option<Table> {
        let focus = self.child_that_waited_most().map_or("the program".into(), Process::name);
        let children = self.children.iter().take(top).map(|child| child.row(child.name()));
        let ends = [self.program.row(self.program.name()), self.sum.row("the whole job".into())];
        (!self.children.is_empty()).then(|| Table {
            title: "Child processes, the busiest first, and then the program",
            remark: format!(
                "The other tables are of {focus}, which waited most for pages. Report on another trace for the same of it."
            ),
            header: vec!["computing", "pages", "nodes", "program"],
            rows: children.chain(ends).collect(),
            ends_in_text: true,
        })
    }
}
