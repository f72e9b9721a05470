//! The hosts and CPUs of the Slurm allocation that dexrun was started in.

use super::host::{Host, parse_cpus};

/// More than any allocation has. It bounds what a mistyped range can cost.
const MOST_HOSTS: usize = 1 << 16;

/// `None` outside an allocation.
pub fn allocation() -> Option<Result<Vec<Host>, String>> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let (_, list) = (variable("SLURM_JOB_ID")?, variable("SLURM_JOB_NODELIST")?);
    let cpus = variable("SLURM_JOB_CPUS_PER_NODE");
    Some(hosts(&list, cpus.as_deref()).ok_or_else(|| {
        let cpus = cpus.unwrap_or_default();
        format!("cannot read Slurm's list of nodes {list:?} with CPUs {cpus:?}; name the hosts with --hosts")
    }))
}

/// Slurm's name for this machine, which need not be its host name.
pub fn own_name() -> Option<String> {
    std::env::var("SLURMD_NODENAME").ok()
}

fn hosts(list: &str, cpus: Option<&str>) -> Option<Vec<Host>> {
    let mut hosts: Vec<_> = expand_list(list)?.iter().map(|name| Host::parse(name).ok()).collect::<Option<_>>()?;
    if let Some(cpus) = cpus {
        let counts = expand_counts(cpus).filter(|counts| counts.len() == hosts.len())?;
        hosts.iter_mut().zip(counts).for_each(|(host, count)| host.cpus = Some(count));
    }
    Some(hosts)
}

/// `rack[1-2]n[08-10,15],login`
fn expand_list(list: &str) -> Option<Vec<String>> {
    let mut in_brackets = false;
    let patterns = list.split(|character| {
        in_brackets = character == '[' || (in_brackets && character != ']');
        character == ',' && !in_brackets
    });
    Some(patterns.map(expand_pattern).collect::<Option<Vec<_>>>()?.concat())
}

fn expand_pattern(pattern: &str) -> Option<Vec<String>> {
    let Some((prefix, rest)) = pattern.split_once('[') else { return Some(vec![pattern.into()]) };
    let (ranges, rest) = rest.split_once(']')?;
    let endings = expand_pattern(rest)?;
    let mut names = Vec::new();
    for range in ranges.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let width = first.len();
        for number in first.parse::<u64>().ok()?..=last.parse().ok()? {
            names.extend(endings.iter().map(|ending| format!("{prefix}{number:0width$}{ending}")));
            if names.len() > MOST_HOSTS {
                return None;
            }
        }
    }
    Some(names).filter(|names| !names.is_empty())
}

/// `16(x2),8`
fn expand_counts(list: &str) -> Option<Vec<usize>> {
    let expand = |item: &str| {
        let (count, times) = item.strip_suffix(')').map_or(Some((item, "1")), |item| item.split_once("(x"))?;
        Some(vec![parse_cpus(count).ok()?; times.parse().ok().filter(|times| *times <= MOST_HOSTS)?])
    };
    Some(list.split(',').map(expand).collect::<Option<Vec<_>>>()?.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_ranges_and_counts() {
        let found = hosts("r[1-2]n[09-10],gpu[7,9]-ib,login", Some("16(x4),8,4(x2)")).unwrap();
        let found: Vec<_> = found.iter().map(|host| format!("{}:{}", host.name, host.cpus.unwrap())).collect();
        assert_eq!(found.join(" "), "r1n09:16 r1n10:16 r2n09:16 r2n10:16 gpu7-ib:8 gpu9-ib:4 login:4");
    }

    #[test]
    fn refuses_what_does_not_add_up() {
        for (list, cpus) in [("n[1-2", "1"), ("n[2-1]", "1"), ("n[1-2]", "1"), ("n[0-99999999999]", "1"), ("n", "x")] {
            assert_eq!(hosts(list, Some(cpus)), None, "{list} {cpus}");
        }
    }
}
