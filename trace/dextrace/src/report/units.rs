//! Figures as people read them.

use std::collections::BTreeSet;
use std::fmt::Display;

const MOST_LISTED: usize = 6;

pub fn duration(nanoseconds: u64) -> String {
    match nanoseconds as f64 {
        0.0 => "0".into(),
        time @ ..1e6 => format!("{:.0} us", (time / 1e3).ceil()),
        time @ ..1e9 => format!("{:.1} ms", time / 1e6),
        time => format!("{:.2} s", time / 1e9),
    }
}

pub fn bytes(count: u64) -> String {
    let power = count.checked_ilog(1024).unwrap_or(0).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    let number = format!("{:.1}", count as f64 / 1024_f64.powi(power as i32));
    format!("{} {unit}", number.trim_end_matches(".0"))
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first few members.
pub fn list<T: Display>(members: &BTreeSet<T>) -> String {
    let listed: Vec<_> = members.iter().take(MOST_LISTED).map(T::to_string).collect();
    listed.join(",") + if members.len() > MOST_LISTED { ",..." } else { "" }
}
