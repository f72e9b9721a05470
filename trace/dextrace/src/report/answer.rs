//! The sentences that open the report: how busy the nodes were, the largest loss, and what to change.

use super::children::Family;
use super::names::Names;
use super::pages::Sharing;
use super::survey::Survey;
use super::tables::{PageEntry, Table};
use super::time::Activity;
use super::units::{counted, duration};

/// A loss below this share of the CPUs' time is not worth a change.
const SMALL_LOSS: f64 = 0.1;
/// A page with this share of all page waits is the one to look at. Below it, the costliest line is.
const DOMINANT_PAGE: f64 = 0.2;
/// A word that threads wait for less often is a join.
const WAITS_OF_A_LOCK: u64 = 16;
const MOST_NODES_LISTED: usize = 4;

pub fn sentences(
    survey: &Survey,
    family: &Family,
    end_ns: u64,
    pages: &[PageEntry],
    code: &Table,
    names: &mut Names,
) -> Vec<String> {
    // A trace of version 1 does not have the nodes' CPUs.
    let cpus = |node: u8| survey.cpus.get(usize::from(node)).map_or(1.0, |cpus| f64::from(*cpus).max(1.0));
    let part = |node: u8, activity: Activity| survey.nodes[&node].time.parts()[activity as usize] as f64;
    let (nodes, run_ns) = (|| survey.nodes.keys().copied(), end_ns.max(1) as f64);
    if let Some(account) = family.account() {
        let all_nodes = || 0..survey.cpus.len() as u8;
        let busy = Vec::from_iter(all_nodes().map(|node| (family.computing_ns(node) / run_ns / cpus(node)).min(1.0)));
        let waiting = family.page_wait_ns() / run_ns / all_nodes().map(cpus).sum::<f64>().max(1.0);
        let cure = (waiting >= SMALL_LOSS).then(|| cure_for_pages(survey, pages, code));
        return [how_busy(&busy, false), account].into_iter().chain(cure).collect();
    }
    let busy: Vec<_> = nodes().map(|node| (part(node, Activity::Computing) / run_ns / cpus(node)).min(1.0)).collect();
    let all_cpus: f64 = nodes().map(cpus).sum();
    let share = |activity| nodes().map(|node| part(node, activity)).sum::<f64>() / run_ns / all_cpus;
    let idle = 1.0 - nodes().zip(&busy).map(|(node, busy)| busy * cpus(node)).sum::<f64>() / all_cpus;
    let (waiting, together) = (share(Activity::Pages).min(idle), survey.decisions.together_ns as f64 / run_ns);
    let lock = survey.locks.ranked().into_iter().find(|(_, lock)| lock.waits.count >= WAITS_OF_A_LOCK);
    let locked = lock.map_or(0.0, |(_, lock)| lock.waits.total_ns as f64 / run_ns / all_cpus).min(idle);

    let (loss, cure) = if idle < SMALL_LOSS || busy.is_empty() {
        ("No loss is large.".into(), "More nodes may help.".into())
    } else if together * (1.0 - 1.0 / all_cpus) > idle / 2.0 {
        let (share, lost) = (percent(together), survey.decisions.lost_percent());
        let loss = format!(
            "The largest loss is that placement kept threads together for {share} of the run, because apart they \
             were losing {lost}% of their time."
        );
        (loss, format!("As it is, the program runs best on one node. {}", cure_for_pages(survey, pages, code)))
    } else if waiting > idle / 2.0 {
        let loss = format!("The largest loss is waiting for pages, which took {} of the CPUs' time.", percent(waiting));
        (loss, cure_for_pages(survey, pages, code))
    } else if (survey.most_threads as f64) < all_cpus {
        let loss = format!(
            "The largest loss is that the program never had more than {}.",
            counted(survey.most_threads, "thread")
        );
        (loss, format!("Ask it for {all_cpus} threads. If its work runs in child processes, give --children spread."))
    } else if let Some((word, lock)) = lock.filter(|_| locked > idle / 2.0 && locked >= share(Activity::Io)) {
        let place = lock.longest_at.as_ref().map_or(String::new(), |code| format!(", as in {}", names.code(code)));
        let (name, waited) = (names.data(word).exact(), duration(lock.waits.total_ns));
        let loss = format!("The largest loss is threads waiting for each other: {waited} at {name}{place}.");
        (loss, "Hand work over in larger pieces, or shorten the part that one thread does alone.".into())
    } else if share(Activity::Io) > idle / 2.0 {
        let loss = "The largest loss is waiting in system calls, which node 0 makes for all threads.".into();
        (loss, "Speed up the program's input and output, or have it read and write in larger pieces.".into())
    } else {
        let loss =
            format!("The largest loss is that {} of the CPUs' time had no thread to run.", percent(idle - waiting));
        (loss, "Shorten the parts of the program that one thread runs, or give it a larger input.".into())
    };
    vec![how_busy(&busy, survey.cpus.is_empty()), loss, cure]
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn how_busy(busy: &[f64], counts_one_cpu: bool) -> String {
    let note = if counts_one_cpu { ", counting one CPU on each" } else { "" };
    if busy.len() > MOST_NODES_LISTED {
        let (least, most) = (busy.iter().copied().fold(1.0, f64::min), busy.iter().copied().fold(0.0, f64::max));
        return format!(
            "The nodes were between {} and {} busy with the program's work{note}.",
            percent(least),
            percent(most)
        );
    }
    let each: Vec<_> =
        busy.iter().enumerate().map(|(node, busy)| format!("{} of node {node}", percent(*busy))).collect();
    format!("The program's work took {}{note}.", each.join(", "))
}

fn cure_for_pages(survey: &Survey, pages: &[PageEntry], code: &Table) -> String {
    let share = |page: &PageEntry| page.waited_ns as f64 / survey.fault_wait_ns.max(1) as f64;
    let is_fight = |page: &&PageEntry| matches!(page.sharing, Sharing::False | Sharing::True);
    let top_line = |table: &Table| table.rows.first().and_then(|row| row.last()).cloned().unwrap_or_default();
    match pages.first().filter(is_fight).filter(|page| share(page) >= DOMINANT_PAGE) {
        Some(page) => {
            let (objects, line, share) = (&page.objects, top_line(&page.sites), percent(share(page)));
            format!("{share} of the page waits are for {objects}, mostly in {line}. {}", page.sharing.advice())
        }
        None if survey.nodes.values().any(|node| node.pages_evicted > 0) => {
            "Pages were evicted, so give the job more nodes or more --node-memory.".into()
        }
        None if code.rows.is_empty() => "Trace it with --placement spread to see what the threads share.".into(),
        None => format!(
            "The waits are spread over many pages, and {} of them are in {}. Have each thread keep to its own part \
             of that data for longer.",
            code.rows[0][1],
            top_line(code)
        ),
    }
}
