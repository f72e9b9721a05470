//! Going through a trace file, and telling the user what is missing from it.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use dex_trace::children::{folder_of_children, traces_in};
use dex_trace::file::{Error, Header, Reader};
use dex_trace::{Event, Record};

pub struct Trace {
    pub path: PathBuf,
    pub header: Header,
    /// From the first reading. A file that is still growing is read equally far each time.
    extent: OnceCell<Extent>,
}

#[derive(Clone, Default)]
pub struct Extent {
    pub events: u64,
    pub end_ns: u64,
    /// What the trace lacks.
    pub warnings: Vec<String>,
}

fn reader(path: &Path) -> Result<Reader<BufReader<File>>> {
    let cannot_open = |error| anyhow!("cannot read {path:?}: {error}; give a file that `dexrun --trace` wrote");
    ensure!(fs::metadata(path).map_err(cannot_open)?.is_file(), "{path:?} is not a regular file; give a trace file");
    Reader::new(BufReader::new(File::open(path).map_err(cannot_open)?)).map_err(|error| about(path, &error))
}

fn about(path: &Path, error: &Error) -> anyhow::Error {
    match error {
        Error::Io(error) => anyhow!("cannot read {path:?}: {error}"),
        _ => anyhow!("{path:?} is {error}"),
    }
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), header: reader(path)?.header, extent: OnceCell::new() })
    }

    /// Those of the job's child processes.
    pub fn children(&self) -> impl Iterator<Item = Result<Self>> {
        traces_in(&folder_of_children(&self.path)).into_iter().map(|path| Self::open(&path))
    }

    pub fn is_at(&self, path: &Path) -> bool {
        let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        identity(path) == identity(&self.path)
    }

    /// Gives every record to `visit`. The first call prints the warnings.
    pub fn for_each(&self, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<&Extent> {
        let mut reader = reader(&self.path)?;
        let most_events = self.extent.get().map_or(u64::MAX, |extent| extent.events);
        let (mut extent, mut gaps) = (Extent::default(), Gaps::default());
        let mut cut = None;
        while extent.events < most_events {
            match reader.read() {
                Ok(Some(record)) => {
                    (extent.events, extent.end_ns) = (extent.events + 1, record.time_ns);
                    gaps.note(&record);
                    visit(&record)?;
                }
                Ok(None) => break,
                Err(error @ Error::CutShort(_)) => {
                    cut = Some(format!("the trace is {error}"));
                    break;
                }
                Err(error) => return Err(about(&self.path, &error)),
            }
        }
        Ok(self.extent.get_or_init(|| {
            extent.warnings = gaps.warnings(cut);
            extent.warnings.iter().for_each(|warning| eprintln!("dextrace: warning: {warning}"));
            extent
        }))
    }
}

#[derive(Default)]
struct Gaps {
    /// `None` before the first program.
    open_nodes: Option<u8>,
    lost_events: u64,
    /// The nodes that are in a gap whose size is not known, as bits.
    silent: u64,
}

impl Gaps {
    fn note(&mut self, record: &Record) {
        match record.event {
            Event::Exec { nodes, .. } => self.open_nodes = Some(nodes),
            Event::Closed => self.open_nodes = self.open_nodes.map(|nodes| nodes.saturating_sub(1)),
            Event::Lost { events: 0 } => self.silent |= 1 << record.node,
            Event::Lost { events } => {
                self.silent &= !(1 << record.node);
                self.lost_events = self.lost_events.saturating_add(events);
            }
            _ => {}
        }
    }

    fn warnings(&self, cut: Option<String>) -> Vec<String> {
        let unfinished = "the trace is cut short; the job was killed or still runs, or the file was not copied whole";
        let mut warnings = Vec::from_iter(cut.or_else(|| (self.open_nodes != Some(0)).then(|| unfinished.into())));
        if self.lost_events > 0 {
            let count = self.lost_events;
            warnings.push(format!("{count} events were dropped; record less with --trace-events, or to a faster disk"));
        }
        let silent = (0..u64::BITS).filter(|node| self.silent & (1 << node) != 0);
        warnings.extend(silent.map(|node| format!("the last events of node {node} are missing")));
        warnings
    }
}
