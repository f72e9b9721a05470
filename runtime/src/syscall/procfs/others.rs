//! What /proc says of the job's other processes: their ids as the job knows them, and what they use on all nodes.

use dex_dsm::PAGE_BYTES;

use super::ids;
use crate::host::CpuUsage;
use crate::origin::{Account, Process};

/// `None` if the kernel's own will do.
pub(super) fn contents(process: &Process, path: &str) -> Option<String> {
    let (folder, entry) = path.strip_prefix("/proc/")?.rsplit_once('/')?;
    let id = folder.rsplit('/').next()?.parse().ok().filter(|_| ["stat", "status", "statm"].contains(&entry))?;
    let account = process.process_table.filter(|_| !folder.contains('/')).and_then(|table| table.account_of(id));
    let (aliases, account) = (process.aliases(), account.or((!process.aliases().is_empty()).then(Account::default))?);
    let kernels = String::from_utf8_lossy(&std::fs::read(path).ok()?).into_owned();
    let (pages, ticks) =
        (account.resident_bytes / PAGE_BYTES as u64, |total| CpuUsage { total, ..Default::default() }.in_ticks()[0]);
    match entry {
        "stat" => {
            let text = ids::in_stat(aliases, &kernels)?;
            let (name, rest) = text.rsplit_once(") ")?;
            // Numbered as in proc_pid_stat(5).
            let more = [(14, ticks(account.cpu)), (16, ticks(account.cpu_of_children)), (24, pages)];
            Some(format!("{name}) {}", add_to_fields(rest, 3, &more)))
        }
        "statm" => Some(add_to_fields(&kernels, 1, &[(2, pages)])),
        _ => Some(ids::in_status(aliases, &kernels).lines().map(|line| status_line(line, account)).collect()),
    }
}

/// The fields are numbered from `first`.
fn add_to_fields(fields: &str, first: usize, more: &[(usize, u64)]) -> String {
    let add = |(field, number): (&str, usize)| {
        let sum = more.iter().find(|it| it.0 == number).and_then(|(_, more)| Some(field.parse::<u64>().ok()? + more));
        sum.map_or_else(|| field.into(), |sum| sum.to_string())
    };
    Vec::from_iter(fields.split(' ').zip(first..).map(add)).join(" ")
}

fn status_line(line: &str, account: Account) -> String {
    let (key, value) = line.split_once(':').unwrap_or_default();
    let kibibytes = match (key, value.trim().trim_end_matches(" kB").parse::<u64>()) {
        ("VmRSS" | "RssAnon", Ok(here)) => here + account.resident_bytes / 1024,
        ("VmHWM", Ok(here)) => (here + account.resident_bytes / 1024).max(account.peak_bytes / 1024),
        _ => return format!("{line}\n"),
    };
    format!("{key}:\t{kibibytes:8} kB\n")
}
