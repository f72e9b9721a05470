//! `dextrace report`: two passes over the trace in bounded memory, then one set of tables for text and HTML.

mod address_map;
mod answer;
mod callers;
mod children;
pub mod html;
mod names;
mod pages;
mod pictures;
mod placement;
mod survey;
mod tables;
mod tally;
pub mod text;
mod time;
mod timeline;
mod traffic;
mod units;

use anyhow::Result;
use dex_symbols::printable;
use dex_trace::{Categories, Event};
use rustc_hash::FxHashMap;

use crate::input::Trace;
use address_map::AddressMap;
use children::Family;
use names::Names;
use pages::{Access, PageStory};
use survey::Survey;
use tables::{PageEntry, Table};
use time::Stays;
use timeline::{Scale, Timeline};
use traffic::Traffic;
use units::{counted, duration};

/// The heat map has at least this many, however few are listed.
const HEAT_MAP_PAGES: usize = 24;

pub struct Report {
    title: String,
    summary: String,
    /// What the reader must know to trust the rest.
    notes: Vec<String>,
    /// How busy the nodes were, the largest loss, and what to change.
    answer: Vec<String>,
    children: Option<Table>,
    time: Table,
    placement: Table,
    /// The costliest first. Only the first `top` are listed.
    pages: Vec<PageEntry>,
    top: usize,
    code: Table,
    locks: Table,
    memory: Table,
    sizes: Table,
    types: Table,
    nodes: Vec<u8>,
    timeline: Timeline,
    traffic: Traffic,
}

impl Report {
    pub fn of(trace: &Trace, top: usize) -> Result<Self> {
        let mut names = Names::new(trace.header.started_ns);
        let (survey, extent) = Survey::of(trace, &mut names)?;
        let (family, end_ns) = (Family::of(trace, &survey)?, extent.end_ns);
        let title = printable(&survey.programs.join(", then "));
        let (nodes, events) = (counted(survey.nodes.len() as u64, "node"), counted(extent.events, "event"));
        let (child, mut warnings) = (family.trace_in_focus().map(Trace::open).transpose()?, Vec::new());
        let (trace, (survey, extent)) = match &child {
            Some(child) => {
                (warnings, names) = (extent.warnings.clone(), Names::new(child.header.started_ns));
                (child, Survey::of(child, &mut names)?)
            }
            None => (trace, (survey, extent)),
        };
        let (stories, timeline) = look_closer(trace, &survey, top.max(HEAT_MAP_PAGES), extent.end_ns, &mut names)?;

        let pages: Vec<_> = stories.into_iter().map(|story| PageEntry::new(story, &survey, &mut names)).collect();
        let (code, locks) = (tables::code(&survey, top, &mut names), tables::locks(&survey, top, &mut names));
        let answer = answer::sentences(&survey, &family, end_ns, &pages, &code, &mut names);
        names.warnings.iter().for_each(|warning| eprintln!("dextrace: warning: {warning}"));
        let left_out = Categories(Categories::ALL.0 & !trace.header.categories.0);
        let left_out = (left_out != Categories::NONE)
            .then(|| format!("not recorded: {left_out}; waits of these kinds count as computing"));
        Ok(Self {
            title,
            summary: format!("{} on {nodes}, {events}", duration(end_ns)),
            notes: warnings
                .into_iter()
                .chain(extent.warnings.iter().cloned())
                .chain(names.warnings)
                .chain(left_out)
                .collect(),
            answer,
            children: family.table(top),
            time: tables::time(&survey),
            placement: survey.decisions.table(),
            memory: tables::memory(&survey),
            sizes: tables::sizes(&survey.traffic),
            types: tables::types(&survey.traffic),
            nodes: survey.nodes.keys().copied().collect(),
            traffic: survey.traffic,
            pages,
            top,
            code,
            locks,
            timeline,
        })
    }

    fn listed_pages(&self) -> impl Iterator<Item = (usize, &PageEntry)> {
        (1..).zip(self.pages.iter().take(self.top))
    }
}

/// The second pass, which knows the costliest pages and the length of the job.
fn look_closer(
    trace: &Trace,
    survey: &Survey,
    pages: usize,
    end_ns: u64,
    names: &mut Names,
) -> Result<(Vec<PageStory>, Timeline)> {
    let costliest = survey.pages.ranked().into_iter().take(pages);
    let mut stories: Vec<_> = costliest.map(|(page, _)| PageStory::new(page.clone())).collect();
    #[expect(clippy::mutable_key_type, reason = "a spot's hash leaves out what can change")]
    let indices: FxHashMap<_, _> = stories.iter().map(|story| story.page.clone()).zip(0_usize..).collect();
    let (mut map, mut stays, mut timeline) =
        (AddressMap::default(), Stays::default(), Timeline::new(Scale::new(end_ns)));
    trace.for_each(|record| {
        map.note(&record.event, names);
        stays.note(record, |span| timeline.add(&span));
        if let Some(access) = Access::of(record, &map, names)
            && let Some(&index) = indices.get(&access.data.page())
        {
            stories[index].add(access, record.time_ns, timeline.scale);
        } else if let Event::FutexWake { addr, .. } = record.event
            && let Some(&index) = indices.get(&map.spot(addr).page())
        {
            stories[index].note_wake(addr, record.node);
        }
        Ok(())
    })?;
    stays.end_all(end_ns, |span| timeline.add(&span));
    Ok((stories, timeline))
}
