//! What can be asked of any event.

use crate::{Category, Event, Record};

/// Each type of event, with its name in text and JSON and its category.
macro_rules! types {
    ($($variant:ident $name:literal $category:ident,)*) => {
        impl Event {
            pub const TYPE_NAMES: &[&str] = &[$($name),*];

            pub fn type_name(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $name,)*
                }
            }

            pub fn category(&self) -> Category {
                match self {
                    $(Self::$variant { .. } => Category::$category,)*
                }
            }
        }
    };
}

types! {
    Fault "fault" Faults,
    Ownership "ownership" Ownership,
    Evicted "evicted" Memory,
    Residency "residency" Memory,
    Message "message" Messages,
    Receipt "receipt" Messages,
    FutexWait "futex_wait" Futexes,
    FutexWake "futex_wake" Futexes,
    Signal "signal" Signals,
    ThreadStart "thread_start" Threads,
    ThreadArrive "thread_arrive" Threads,
    ThreadLeave "thread_leave" Threads,
    ThreadExit "thread_exit" Threads,
    Mapping "mapping" Mappings,
    Call "call" Calls,
    Sleep "sleep" Calls,
    Exec "exec" Threads,
    Lost "lost" Threads,
    Closed "closed" Threads,
    Topology "topology" Threads,
    Callers "callers" Faults,
    Allocation "allocation" Faults,
    Placement "placement" Threads,
    FetchedAhead "fetched_ahead" Faults,
}

impl Event {
    /// The highest node number in the event's own fields.
    pub(crate) fn highest_node(&self) -> u8 {
        match *self {
            Self::Message { to: node, .. } | Self::Receipt { from: node, .. } => node,
            Self::Exec { nodes, .. } => nodes.wrapping_sub(1),
            _ => 0,
        }
    }
}

impl Record {
    /// The guest thread that the event is about, or else the one that recorded it.
    pub fn tid(&self) -> Option<i32> {
        match self.event {
            Event::Fault { tid, .. }
            | Event::FutexWait { tid, .. }
            | Event::FutexWake { tid, .. }
            | Event::Signal { tid, .. }
            | Event::ThreadStart { tid, .. }
            | Event::ThreadArrive { tid, .. }
            | Event::ThreadLeave { tid, .. }
            | Event::ThreadExit { tid, .. }
            | Event::Call { tid, .. }
            | Event::Sleep { tid, .. }
            | Event::Callers { tid, .. }
            | Event::Allocation { tid, .. }
                if tid != 0 =>
            {
                Some(tid)
            }
            _ => (self.thread != 0).then_some(self.thread),
        }
    }
}
