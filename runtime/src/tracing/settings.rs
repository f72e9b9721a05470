//! What the user wants traced and logged, and the trace file's descriptor on its way through execs.

use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, IntoRawFd, RawFd};
use std::path::{Path, PathBuf};

use bincode::{Decode, Encode};
use dex_dsm::host_clock;
use dex_trace::file::{Header, write_header};
use dex_trace::{Categories, Category, children};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::log::Filter;
use crate::host::{empty_output, fail, open_output, warn_once};

#[derive(Clone, clap::Args)]
pub struct TraceOptions {
    /// Record faults, messages, locks and moves on all nodes in FILE, for dextrace
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// What --trace records, with commas between: faults, ownership, memory, messages, futexes, signals, threads,
    /// mappings, calls [default: all]
    #[arg(long, value_name = "LIST", requires = "trace")]
    trace_events: Option<Categories>,
}

#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Tracing {
    /// The trace file in the origin's process, which keeps it open to its end.
    descriptor: Option<RawFd>,
    /// Where the children's traces go, with `--children spread`.
    children: Option<PathBuf>,
    /// Where an earlier job may have left some, which would be taken for this one's.
    stale_children: Option<PathBuf>,
    /// What goes into the file.
    pub(super) traced: Categories,
    pub(super) filter: Filter,
    /// The job's clock at its start.
    pub(super) epoch_ns: u64,
}

impl TraceOptions {
    /// Opens the file, and reads `DEX_LOG`. The file keeps what it has until [`Tracing::begin`].
    pub fn open(&self, path: Option<&Path>, keeps_children: bool) -> Tracing {
        let filter = std::env::var_os("DEX_LOG").unwrap_or_default().to_string_lossy().parse();
        let filter = filter.unwrap_or_else(|cause| fail(format_args!("DEX_LOG: {cause}")));
        let mut tracing = Tracing {
            descriptor: None,
            children: None,
            stale_children: None,
            traced: Categories::NONE,
            filter,
            epoch_ns: super::clock(),
        };
        if let Some(path) = path {
            tracing.traced = self.trace_events.unwrap_or(Categories::ALL).with(Category::Threads);
            tracing.descriptor = Some(open(path).unwrap_or_else(|error| {
                fail(format_args!(
                    "cannot write --trace file {path:?}: {error}; choose a path in a folder that you can write to"
                ))
            }));
            let folder = std::path::absolute(children::folder_of_children(path)).ok();
            (tracing.children, tracing.stale_children) = (folder.clone().filter(|_| keeps_children), folder);
        }
        tracing
    }
}

fn open(path: &Path) -> io::Result<RawFd> {
    // The copy never takes the number of a closed standard descriptor.
    Ok(open_output(path)?.try_clone()?.into_raw_fd())
}

impl Tracing {
    /// Once the job is known to start: replaces what the files had.
    pub fn begin(&mut self) -> io::Result<()> {
        if let Some(folder) = self.stale_children.take() {
            children::traces_in(&folder).iter().for_each(|stale| _ = std::fs::remove_file(stale));
            let _ = std::fs::remove_dir(&folder);
        }
        let Some(mut file) = self.file().map(|it| it.try_clone_to_owned()).transpose()?.map(File::from) else {
            return Ok(());
        };
        let started_ns = host_clock(libc::CLOCK_REALTIME).unwrap_or(0) as u64;
        empty_output(&file).and_then(|()| write_header(&mut file, Header { categories: self.traced, started_ns }))
    }

    /// How many descriptors the origin needs for it.
    pub fn descriptors(&self) -> RawFd {
        (self.descriptor.is_some() || self.children.is_some()).into()
    }

    /// For a child, which must not write to its parent's file.
    pub fn leave_file_behind(&mut self) {
        self.descriptor = None;
    }

    fn own_path(&self) -> Option<PathBuf> {
        self.children.as_ref().map(|folder| folder.join(format!("{}.trace", std::process::id())))
    }

    /// In a child that has no file yet.
    pub fn create_file_for_child(&mut self) {
        if let Some((path, folder)) = self.own_path().zip(self.children.as_ref()).filter(|_| self.descriptor.is_none())
        {
            let begun = std::fs::create_dir_all(folder).and_then(|()| open(&path)).and_then(|descriptor| {
                self.descriptor = Some(descriptor);
                self.begin()
            });
            if let Err(error) = begun {
                self.relocate(|_| None);
                warn_once(format!("cannot write the trace {path:?}: {error}"));
            }
        }
    }

    /// For a child that has done nothing worth reading of.
    pub fn remove_file_of_child(&self) {
        self.own_path().inspect(|path| _ = std::fs::remove_file(path));
    }

    /// Marks the file as the runtime's own, or lets it through to the next dexrun.
    pub fn set_close_on_exec(&self, close: bool) {
        if let Some(file) = self.file() {
            let flags = if close { FdFlag::FD_CLOEXEC } else { FdFlag::empty() };
            fcntl(file, FcntlArg::F_SETFD(flags)).expect("the program cannot close the trace file");
        }
    }

    /// Moves the file to where the program cannot see it.
    pub fn relocate(&mut self, lift: impl FnOnce(Option<File>) -> Option<File>) {
        // SAFETY: the descriptor is open, and its number is replaced here.
        let file = self.descriptor.map(|descriptor| unsafe { File::from_raw_fd(descriptor) });
        self.descriptor = lift(file).map(IntoRawFd::into_raw_fd);
    }

    /// On the origin only.
    pub(super) fn file(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: only `relocate` closes it, which cannot happen during the borrow.
        self.descriptor.map(|descriptor| unsafe { BorrowedFd::borrow_raw(descriptor) })
    }

    pub(super) fn recorded(&self) -> Categories {
        self.filter.categories().iter().fold(self.traced, Categories::with)
    }

    pub(super) fn is_on(&self) -> bool {
        self.recorded() != Categories::NONE
    }
}
