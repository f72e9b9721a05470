//! The ids in `stat` and `status` of any process, as a resumed job knows them.

use crate::origin::Aliases;

const KEYS: [&str; 8] = ["Tgid", "Pid", "PPid", "TracerPid", "NStgid", "NSpid", "NSpgid", "NSsid"];
/// The parent, group, session and foreground group, numbered as in proc_pid_stat(5).
const FIELDS: [usize; 4] = [4, 5, 6, 8];

fn rename(aliases: &Aliases, real: &str) -> String {
    real.parse().map_or_else(|_| real.into(), |real| aliases.guest(real).to_string())
}

pub(super) fn in_status(aliases: &Aliases, text: &str) -> String {
    let line = |line: &str| match line.split_once(":\t").filter(|(key, _)| KEYS.contains(key)) {
        Some((key, real)) => format!("{key}:\t{}\n", rename(aliases, real)),
        None => format!("{line}\n"),
    };
    text.lines().map(line).collect()
}

pub(super) fn in_stat(aliases: &Aliases, text: &str) -> Option<String> {
    let (start, rest) = text.rsplit_once(") ")?;
    let (id, name) = start.split_once(' ')?;
    let field =
        |(field, number): (&str, usize)| if FIELDS.contains(&number) { rename(aliases, field) } else { field.into() };
    Some(format!("{} {name}) {}", rename(aliases, id), Vec::from_iter(rest.split(' ').zip(3..).map(field)).join(" ")))
}
