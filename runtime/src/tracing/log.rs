//! `DEX_LOG`: a `tracing` subscriber that prints one line for each event, tagged with its node and thread.
//!
//! Protocol events reach it through the collector, so they are in one order and no thread prints under a lock.

use std::fmt::{Debug, Write};
use std::str::FromStr;

use ::tracing::field::{Field, Visit};
use ::tracing::level_filters::LevelFilter;
use ::tracing::span::{Attributes, Id};
use ::tracing::{Level, Metadata, Subscriber, debug, info};
use bincode::{Decode, Encode};
use dex_comm::NodeId;
use dex_trace::{Categories, Category, Record, Seconds, recorder};

use super::{Tracing, clock};
use crate::host::say;

const TARGETS: [&str; 5] = ["comm", "dsm", "futex", "migrate", "runtime"];
const LEVELS: [LevelFilter; 6] = [
    LevelFilter::OFF,
    LevelFilter::ERROR,
    LevelFilter::WARN,
    LevelFilter::INFO,
    LevelFilter::DEBUG,
    LevelFilter::TRACE,
];

/// For each of [`TARGETS`], an index into [`LEVELS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(super) struct Filter([usize; TARGETS.len()]);

impl FromStr for Filter {
    type Err = String;

    /// `LEVEL`, `TARGET` or `TARGET=LEVEL`, with commas between. A named target overrides a bare level.
    fn from_str(text: &str) -> Result<Self, String> {
        let level_named = |word: &str| LEVELS.iter().position(|level| level.to_string().eq_ignore_ascii_case(word));
        let (mut default, mut named) = (0, [None; TARGETS.len()]);
        for directive in text.split(',').map(str::trim).filter(|directive| !directive.is_empty()) {
            if let Some(level) = level_named(directive) {
                default = level;
                continue;
            }
            let (target, level) = directive.split_once('=').unwrap_or((directive, "trace"));
            let target = TARGETS.iter().position(|known| *known == target).ok_or_else(|| {
                format!("{target:?} is no target; choose from {}, as in dsm=debug", TARGETS.join(", "))
            })?;
            let unknown = || format!("{level:?} is no level; choose from off, error, warn, info, debug, trace");
            named[target] = Some(level_named(level).ok_or_else(unknown)?);
        }
        Ok(Self(named.map(|level| level.unwrap_or(default))))
    }
}

impl Filter {
    fn allows(self, target: &str, level: Level) -> bool {
        let index = TARGETS.iter().position(|known| *known == target);
        index.is_some_and(|index| level <= LEVELS[self.0[index]])
    }

    /// What must be recorded to serve the log.
    pub(super) fn categories(self) -> Categories {
        let wanted = Categories::ALL.iter().filter(|category| {
            let (target, level) = place_of(*category);
            self.allows(target, level)
        });
        wanted.fold(Categories::NONE, Categories::with)
    }
}

/// `tracing` needs each target and level as a constant at the place of the call.
macro_rules! places {
    ($($categories:pat => $target:literal $level:ident $log:ident,)*) => {
        fn place_of(category: Category) -> (&'static str, Level) {
            match category {
                $($categories => ($target, Level::$level),)*
            }
        }

        pub(super) fn event(record: &Record) {
            match record.event.category() {
                $($categories => $log!(target: $target, record = %record),)*
            }
        }
    };
}

places! {
    Category::Messages => "comm" DEBUG debug,
    Category::Faults | Category::Ownership | Category::Memory => "dsm" DEBUG debug,
    Category::Mappings => "dsm" INFO info,
    Category::Futexes => "futex" DEBUG debug,
    Category::Threads => "migrate" INFO info,
    Category::Signals => "runtime" INFO info,
    Category::Calls => "runtime" DEBUG debug,
}

pub(super) fn install(node: NodeId, tracing: &Tracing) {
    if tracing.filter != Filter::default() {
        let printer = Printer { filter: tracing.filter, node, epoch_ns: tracing.epoch_ns };
        ::tracing::subscriber::set_global_default(printer).expect("a process is one node");
    }
}

struct Printer {
    filter: Filter,
    node: NodeId,
    epoch_ns: u64,
}

/// A library's own events have their module as target, such as `dex_comm::endpoint`.
fn target_of<'a>(metadata: &Metadata<'a>) -> &'a str {
    let library = metadata.target().split("::").next().unwrap_or_default();
    library.strip_prefix("dex_").unwrap_or(library)
}

impl Subscriber for Printer {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && self.filter.allows(target_of(metadata), *metadata.level())
    }

    fn event(&self, event: &::tracing::Event<'_>) {
        let metadata = event.metadata();
        let mut line = Line(format!("{:5} {:7}", metadata.level(), target_of(metadata)));
        // A record brings its own time, node and thread.
        if metadata.fields().field("record").is_none() {
            let thread =
                Some(recorder::guest_thread()).filter(|tid| *tid != 0).map_or("-".into(), |tid| tid.to_string());
            line.0 +=
                &format!(" {} node {} thread {thread}:", Seconds(clock().saturating_sub(self.epoch_ns)), self.node);
        }
        event.record(&mut line);
        say(format_args!("{}", line.0));
    }

    // No span is ever enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &::tracing::span::Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let written = match field.name() {
            "message" | "record" => write!(self.0, " {value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
        written.expect("a string takes any write");
    }
}
