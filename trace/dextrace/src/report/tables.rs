//! The report's findings as rows of text.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::address_map::Spot;
use super::callers::Code;
use super::names::Names;
use super::pages::{Contention, PageStory, Sharing, Site};
use super::survey::Survey;
use super::tally::Waits;
use super::time::ACTIVITIES;
use super::traffic::{LARGE_FROM, SIZE_CLASSES, SMALL_BELOW, Traffic};
use super::units::{bytes, counted, duration, list, percent};

const MOST_OBJECTS_A_PAGE: usize = 3;
const MOST_SITES_A_PAGE: usize = 5;

/// All columns are figures, except perhaps the last.
#[derive(Default)]
pub struct Table {
    pub title: &'static str,
    pub remark: String,
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
    pub ends_in_text: bool,
}

pub struct PageEntry {
    /// What lies in the page.
    pub objects: String,
    pub sharing: Sharing,
    pub cost: String,
    pub waited_ns: u64,
    pub sites: Table,
    pub heat: Vec<u64>,
}

/// Adds up the waits that have the same name, and puts the costliest first.
fn by_name(waits: impl Iterator<Item = (String, Waits)>) -> Vec<(String, Waits)> {
    let mut sums = BTreeMap::<_, Waits>::new();
    waits.for_each(|(name, waits)| *sums.entry(name).or_default() += waits);
    let mut sums = Vec::from_iter(sums);
    sums.sort_by_key(|(_, waits)| Reverse(waits.total_ns));
    sums
}

impl PageEntry {
    pub fn new(story: PageStory, survey: &Survey, names: &mut Names) -> Self {
        let object_at =
            |addr| names.data(&Spot { addr, block: story.blocks.get(&addr).cloned(), ..story.page.clone() }).object;
        // In a short fight the C library's waits are mostly chance, so what the program does itself comes first.
        let is_lasting = story.cost.is_lasting();
        let weight =
            |cost: &Contention| if is_lasting { cost.waits } else { Waits { count: 0, total_ns: cost.own_wait_ns } };
        let waits = story.addresses.values().map(weight);
        let objects = by_name(story.addresses.keys().copied().map(object_at).zip(waits));
        let mut objects: Vec<_> = objects.into_iter().map(|(object, _)| object).collect();
        if objects.len() > MOST_OBJECTS_A_PAGE {
            let others = objects.split_off(MOST_OBJECTS_A_PAGE).len();
            objects.push(format!("{others} more"));
        }
        let Waits { count, total_ns } = story.cost.waits;
        let share = percent(total_ns, survey.fault_wait_ns);
        let (waited, faults) = (duration(total_ns), counted(count, "fault"));
        let row = |((code, write), site): (&(Code, bool), &Site)| {
            let (low, high) = site.offsets.unwrap_or_default();
            vec![
                duration(site.waits.total_ns),
                site.waits.count.to_string(),
                (if *write { "write" } else { "read" }).into(),
                if low == high { low.to_string() } else { format!("{low}-{high}") },
                list(&site.nodes),
                list(&site.threads),
                names.code(code),
            ]
        };
        let mut sites = story.sites.ranked();
        sites.sort_by_key(|((code, _), _)| !is_lasting && code.spot.is_in_c_library());
        let sites = Table {
            header: vec!["waited", "faults", "access", "offsets", "nodes", "threads", "code"],
            rows: sites.into_iter().take(MOST_SITES_A_PAGE).map(row).collect(),
            ends_in_text: true,
            ..Table::default()
        };
        Self {
            objects: objects.join(", "),
            sharing: story.sharing(),
            cost: format!("page {:#x}: {waited} in {faults}, {share} of all page waits", story.page.addr),
            waited_ns: total_ns,
            sites,
            heat: story.heat,
        }
    }
}

pub fn time(survey: &Survey) -> Table {
    let rows = survey.nodes.iter().map(|(node, totals)| {
        let total = totals.time.total();
        let shares = totals.time.parts().map(|part| percent(part, total));
        [node.to_string(), duration(total)].into_iter().chain(shares).chain([totals.arrivals.to_string()]).collect()
    });
    Table {
        title: "Where the time went",
        remark: "Shares of the time that threads spent on each node.".into(),
        header: [&["node", "thread time"], &ACTIVITIES[..], &["arrivals"]].concat(),
        rows: rows.collect(),
        ends_in_text: false,
    }
}

pub fn code(survey: &Survey, top: usize, names: &mut Names) -> Table {
    // A line has a few instructions, and a library function many.
    let instructions = survey.code.ranked().into_iter().take(64 * top);
    let lines = by_name(instructions.map(|(code, waits)| (names.code(code), *waits)));
    let row = |(line, waits): (String, Waits)| {
        vec![duration(waits.total_ns), percent(waits.total_ns, survey.fault_wait_ns), waits.count.to_string(), line]
    };
    Table {
        title: "Costliest code",
        remark: "Page waits by line, over all pages. A large array shows here though none of its pages stands out."
            .into(),
        header: vec!["waited", "share", "faults", "code"],
        rows: lines.into_iter().take(top).map(row).collect(),
        ends_in_text: true,
    }
}

pub fn locks(survey: &Survey, top: usize, names: &mut Names) -> Table {
    let contended = survey.locks.ranked().into_iter().filter(|(_, lock)| lock.waits.count > 0).take(top);
    let rows = contended.map(|(word, lock)| {
        let nodes: BTreeSet<_> = (0..u64::BITS).filter(|node| lock.nodes & (1 << node) != 0).collect();
        let (waited, longest, name) =
            (duration(lock.waits.total_ns), duration(lock.longest_ns), names.data(word).exact());
        let called = lock.longest_at.as_ref().filter(|code| code.caller.is_some());
        let name = called.map_or(name.clone(), |code| format!("{name}, longest in {}", names.code(code)));
        vec![waited, lock.waits.count.to_string(), longest, lock.wakes.to_string(), list(&nodes), name]
    });
    Table {
        title: "Most contended locks",
        remark: "Futex waits: mutexes, barriers and condition variables. One on a thread's stack is often a join."
            .into(),
        header: vec!["waited", "waits", "longest", "wakes", "nodes", "lock"],
        rows: rows.collect(),
        ends_in_text: true,
    }
}

pub fn memory(survey: &Survey) -> Table {
    let rows = survey.nodes.iter().map(|(node, totals)| {
        let cap = if totals.cap_bytes == 0 { "-".into() } else { bytes(totals.cap_bytes) };
        let pages = [totals.pages_evicted, totals.pages_ahead, totals.pages_in_vain].map(|count| count.to_string());
        [node.to_string(), totals.faults.to_string(), bytes(totals.peak_resident_bytes), cap]
            .into_iter()
            .chain(pages)
            .collect()
    });
    let is_tight = survey.nodes.values().any(|totals| totals.pages_evicted > 0);
    let advice = if is_tight { " Pages were evicted: more --node-memory would save those moves." } else { "" };
    Table {
        title: "Memory",
        remark: format!("Residency is recorded in steps of 1 MiB.{advice}"),
        header: vec!["node", "faults", "peak resident", "cap", "pages evicted", "fetched ahead", "in vain"],
        rows: rows.collect(),
        ends_in_text: false,
    }
}

pub fn sizes(traffic: &Traffic) -> Table {
    let all = traffic.within(..);
    let classes = SIZE_CLASSES.iter().zip(traffic.by_size).enumerate().filter(|(_, (_, class))| class.count > 0);
    let rows = classes.map(|(index, (start, class))| {
        let so_far = traffic.within(..=start);
        vec![
            SIZE_CLASSES.get(index + 1).map_or(format!("{start} up"), |next| format!("{start}-{}", next - 1)),
            class.count.to_string(),
            percent(so_far.count, all.count),
            bytes(class.bytes),
            percent(so_far.bytes, all.bytes),
        ]
    });
    let small = percent(traffic.within(..SMALL_BELOW).count, all.count);
    let large = percent(traffic.within(LARGE_FROM..).bytes, all.bytes);
    Table {
        title: "Message sizes",
        remark: format!(
            "{small} of messages are under {SMALL_BELOW} bytes; {large} of bytes are in messages of {LARGE_FROM} or more."
        ),
        header: vec!["size in bytes", "messages", "cumulative", "bytes", "cumulative"],
        rows: rows.collect(),
        ends_in_text: false,
    }
}

pub fn types(traffic: &Traffic) -> Table {
    let mut types: Vec<_> = traffic.by_type.iter().map(|((name, reply), all)| (name.in_full(*reply), all)).collect();
    types.sort_by_key(|(name, all)| (Reverse(all.count), name.clone()));
    Table {
        title: "Message types",
        header: vec!["messages", "bytes", "type"],
        rows: types.into_iter().map(|(name, all)| vec![all.count.to_string(), bytes(all.bytes), name]).collect(),
        ends_in_text: true,
        ..Table::default()
    }
}
