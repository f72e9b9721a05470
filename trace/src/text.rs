//! Events as lines of text, for `dextrace show` and `DEX_LOG`.

use std::fmt::{Display, Formatter, Result};

use crate::{Change, Decision, Event, Name, PAGE_BYTES, Reason, Record};

/// Nanoseconds, shown as seconds.
pub struct Seconds(pub u64);

impl Display for Seconds {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        write!(out, "{}.{:09}", self.0 / 1_000_000_000, self.0 % 1_000_000_000)
    }
}

struct Wait(u64);

impl Display for Wait {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        write!(out, "waited {:.1} us", self.0 as f64 / 1e3)
    }
}

struct Pages(u64, u64);

impl Display for Pages {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        let Self(first_page, mask) = *self;
        let skipped = mask.trailing_zeros() % 64;
        write!(out, "{:#x}", first_page.wrapping_add(skipped.into()).wrapping_mul(PAGE_BYTES))?;
        match mask.count_ones() {
            1 => Ok(()),
            count => write!(out, " ({count} pages, mask {:#x})", mask >> skipped),
        }
    }
}

impl Name {
    /// The name as `--stats` has it.
    pub fn in_full(&self, reply: bool) -> String {
        format!("{}{}", self.0.escape_debug(), if reply { "_reply" } else { "" })
    }
}

impl Display for Reason {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Decision {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Record {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        let thread = self.tid().map_or("-".into(), |tid| tid.to_string());
        write!(out, "{} node {} thread {thread}: {}", Seconds(self.time_ns), self.node, self.event)
    }
}

impl Display for Event {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        out.write_str(self.type_name())?;
        match self {
            Self::Fault { ip, addr, write, wait_ns, .. } => {
                write!(out, " {} {addr:#x} at {ip:#x}, {}", if *write { "write" } else { "read" }, Wait(*wait_ns))
            }
            Self::Ownership { first_page, mask, right } => {
                write!(out, " {} {}", format!("{right:?}").to_lowercase(), Pages(*first_page, *mask))
            }
            Self::Evicted { first_page, mask } => write!(out, " {}", Pages(*first_page, *mask)),
            Self::Residency { resident_bytes, cap_bytes } => write!(out, " {resident_bytes} of {cap_bytes} bytes"),
            Self::Message { to, name, reply, bytes } => {
                write!(out, " {} to node {to}, {bytes} bytes", name.in_full(*reply))
            }
            Self::Receipt { from, name, reply } => write!(out, " {} from node {from}", name.in_full(*reply)),
            Self::FutexWait { ip, addr, wait_ns, result, .. } => {
                write!(out, " {addr:#x} at {ip:#x} = {result}, {}", Wait(*wait_ns))
            }
            Self::FutexWake { ip, addr, woken, .. } => write!(out, " {addr:#x} at {ip:#x}, woke {woken}"),
            Self::Signal { signal, code, .. } => write!(out, " {signal}, code {code}"),
            Self::ThreadStart { stack_pointer, .. } => write!(out, " with its stack at {stack_pointer:#x}"),
            Self::ThreadArrive { reason, .. } => write!(out, " ({reason})"),
            Self::ThreadLeave { reason, cpu_ns, .. } => write!(out, " ({reason}) after {} s of CPU", Seconds(*cpu_ns)),
            Self::ThreadExit { cpu_ns, .. } => write!(out, " after {} s of CPU", Seconds(*cpu_ns)),
            Self::Mapping { start, len, protection, change, path, file_offset, label } => {
                match change {
                    Change::Move { from } => write!(out, " move {from:#x} to")?,
                    _ => write!(out, " {}", format!("{change:?}").to_lowercase())?,
                }
                write!(out, " {start:#x}+{len:#x}")?;
                if matches!(change, Change::Map | Change::Protect) {
                    let letter = |(bit, letter)| if protection & bit == 0 { '-' } else { letter };
                    write!(out, " {}", String::from_iter([(1, 'r'), (2, 'w'), (4, 'x')].map(letter)))?;
                }
                if !path.is_empty() {
                    write!(out, " {path:?}+{file_offset:#x}")?;
                }
                if label.is_empty() { Ok(()) } else { write!(out, " [{}]", label.escape_debug()) }
            }
            Self::Call { number, wait_ns, .. } => write!(out, " {number}, {}", Wait(*wait_ns)),
            Self::Sleep { wait_ns, .. } => write!(out, ", {}", Wait(*wait_ns)),
            Self::Exec { program, nodes } => write!(out, " {program:?} on {nodes} nodes"),
            Self::Lost { events: 0 } => write!(out, " from here on"),
            Self::Lost { events } => write!(out, " {events} events"),
            Self::Closed => Ok(()),
            Self::Topology { cpus } => write!(out, " with CPUs {cpus:?}"),
            Self::Callers { words, .. } => words.iter().try_for_each(|(slot, word)| write!(out, " {slot}:{word:#x}")),
            Self::Allocation { addr, len, .. } => write!(out, " {addr:#x}+{len:#x}"),
            Self::Placement { decision, threads, lost_percent } => {
                write!(out, " of {threads} threads ({decision}), with {lost_percent}% of the time lost")
            }
            Self::FetchedAhead { pages, in_vain } => write!(out, " {pages} pages, {in_vain} in vain"),
        }
    }
}
