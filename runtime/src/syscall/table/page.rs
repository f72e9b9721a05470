//! docs/compatibility.md, printed from the table.

use std::fmt::Write;

use nix::errno::Errno;
use syscalls::Sysno;

use super::{Class, FAMILIES, Row, row};
use crate::host::SysError;

const INTRODUCTION: &str = include_str!("introduction.md");

pub fn compatibility_page() -> String {
    let mut page = String::from(INTRODUCTION);
    for (family, rows) in FAMILIES {
        let _ =
            write!(page, "\n### {family}\n\n| Calls | Run | Difference from Linux, and what to do |\n|---|---|---|\n");
        let mut groups: Vec<Vec<&Row>> = Vec::new();
        for row in rows {
            match groups.iter_mut().find(|group| (group[0].class, group[0].note) == (row.class, row.note)) {
                Some(group) => group.push(row),
                None => groups.push(vec![row]),
            }
        }
        for group in groups {
            let _ = writeln!(
                page,
                "| {} | {} | {} |",
                names(group.iter().map(|row| row.call)),
                place(group[0].class),
                group[0].note
            );
        }
    }
    let unlisted = names(Sysno::iter().filter(|call| row(call.id().into()).is_none()));
    let _ = write!(
        page,
        "\n### Not supported\n\nThese fail with ENOSYS, and dexrun warns once by name. Make them in a child process, which \
         runs natively from then on at the latest.\n\n{unlisted}\n"
    );
    page
}

fn names(calls: impl Iterator<Item = Sysno>) -> String {
    calls.map(|call| format!("`{}`", call.name())).collect::<Vec<_>>().join(" ")
}

fn place(class: Class) -> String {
    match class {
        Class::Local => "local".into(),
        Class::Runtime => "runtime".into(),
        Class::Origin => "origin".into(),
        Class::Refused(SysError::Errno(errno)) => format!("refused ({:?})", Errno::from_raw(errno)),
        Class::Refused(_) => "refused".into(),
    }
}
