//! `--children spread`: the job is a **family** of processes, each with a runtime of its own. docs/children.md is the
//! user's view.
//!
//! Each process starts alone at the origin, and gets nodes from the supervisor when it first needs them ([`joining`]).
//! It tells the others of its load and memory through the [`ProcessTable`] ([`upkeep`]). A child comes to be by [`forking`], or by
//! the exec of a vfork child.

mod forking;
mod joining;
mod upkeep;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{Shutdown, shutdown};

pub(super) use forking::ForkedChild;
pub(super) use joining::start_alone;
pub(super) use upkeep::start_upkeep;

use super::ending::Job;
use super::stats::Stats;
use super::{assembly, join};
use crate::cluster::{BrokerRequest, NodeMaker, Settings, Supervisor, broker_locally, supervise};
use crate::host::{SigSet, datagram_pair, decode, encode, fail, send_datagram};
use crate::origin::{DescriptorWindow, ProcessTable};

/// The most that a process holds: the three of a [`Family`] and its session, and the program's two to the supervisor.
pub(super) const DESCRIPTORS: RawFd = 6;
/// For the other processes to notice that the job has failed, and end.
const TIME_TO_END: Duration = Duration::from_secs(2);
/// For children that outlive the program to leave the other nodes. After that the supervisor waits for them alone.
const TIME_TO_COME_HOME: Duration = Duration::from_secs(10);
/// A script's thousands of short commands would bury the traces that matter.
const SHORTEST_TRACED_SECONDS: f64 = 0.1;
const MOST_TALLY_BYTES: usize = 1 << 20;

pub(super) struct Family {
    pub process_table: &'static ProcessTable,
    /// This is the program itself, and no child.
    pub is_root: bool,
    control_socket: File,
    process_table_file: File,
    /// The statistics of the children that have ended.
    tally: File,
    /// While the process has nodes.
    session: OnceLock<File>,
}

impl Family {
    /// Starts the supervisor, which logs in to all hosts and completes `settings`.
    pub fn found(
        job: &'static Job,
        settings: &mut Settings,
        window: &DescriptorWindow,
        unwanted: &[RawFd],
        interrupts: SigSet,
    ) -> Self {
        let started = || -> io::Result<_> {
            let ((control_socket, inside), process_table_file) =
                (datagram_pair()?, window.lift(ProcessTable::create()?)?);
            let (control_socket, process_table) =
                (window.lift(control_socket)?, ProcessTable::map(&process_table_file)?);
            let unwanted = [unwanted, &[control_socket.as_raw_fd()]].concat();
            let maker =
                NodeMaker { options: |settings| join::mesh_options(settings, dex_dsm::ORIGIN, 0), run: join::run_node };
            let supervisor = Supervisor::detached(window, &unwanted, |origin| match &settings.cluster {
                Some(cluster) => supervise(settings, cluster, origin, 0, Some((inside, process_table))),
                None => broker_locally(origin, inside, process_table, &maker),
            })?;
            let tally = window.lift(memfd_create(c"dexrun-tally", MFdFlags::MFD_CLOEXEC)?)?;
            Ok((
                supervisor,
                Self {
                    process_table,
                    is_root: true,
                    control_socket,
                    process_table_file,
                    tally,
                    session: OnceLock::new(),
                },
            ))
        };
        let (supervisor, family) =
            started().unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")));
        assembly::follow_broker(job, supervisor, settings.cluster.is_some().then_some((settings, interrupts)));
        family
    }

    /// From what [`Self::descriptors`] gave in the process's last program, or in its parent.
    pub fn rejoin(job: &'static Job, mut files: Vec<File>) -> Self {
        let to_supervisor = <[File; 2]>::try_from(files.split_off(3)).ok();
        let [control_socket, process_table_file, tally] = files.try_into().expect("a family has three files");
        let process_table = ProcessTable::map(&process_table_file)
            .unwrap_or_else(|error| fail(format_args!("cannot map the process_table: {error}")));
        let is_root = to_supervisor.is_some();
        to_supervisor
            .into_iter()
            .for_each(|[pidfd, socket]| assembly::follow_broker(job, Supervisor { pidfd, socket }, None));
        Self { process_table, is_root, control_socket, process_table_file, tally, session: OnceLock::new() }
    }

    /// For the same files.
    pub fn process_table_among(files: &[File]) -> Option<&'static ProcessTable> {
        ProcessTable::map(files.get(1)?).ok()
    }

    /// A child is given no `supervisor`.
    pub fn descriptors(&self, supervisor: Option<&Supervisor>) -> Vec<RawFd> {
        let to_supervisor = supervisor.into_iter().flat_map(|it| [&it.pidfd, &it.socket]);
        [&self.control_socket, &self.process_table_file, &self.tally]
            .into_iter()
            .chain(to_supervisor)
            .map(File::as_raw_fd)
            .collect()
    }

    /// Runs `work` on the children's statistics. A process that dies meanwhile gives the lock up.
    fn with_tally<T>(&self, work: impl FnOnce(Stats) -> T) -> io::Result<T> {
        let lock = |kind: i32| libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        fcntl(&self.tally, FcntlArg::F_SETLKW(&lock(libc::F_WRLCK)))?;
        let (mut file, mut bytes) = (&self.tally, Vec::new());
        let read = file.rewind().and_then(|()| file.read_to_end(&mut bytes));
        let so_far = decode::<Stats, MOST_TALLY_BYTES>(&bytes[..]);
        let result = read.map(|_| work(so_far.unwrap_or_default()));
        fcntl(&self.tally, FcntlArg::F_SETLK(&lock(libc::F_UNLCK)))?;
        result
    }

    /// The process is ending. A child adds its `stats` to the tally. The program ends the job, and adds the tally to its own.
    pub fn part(&self, job: &Job, stats: &mut Stats) {
        self.process_table.withdraw();
        self.end_session();
        job.supervisor.get().inspect(|supervisor| supervisor.end_nodes(Some(TIME_TO_COME_HOME)));
        if !self.is_root && stats.elapsed_seconds() < SHORTEST_TRACED_SECONDS && !stats.has_left_the_origin() {
            job.settings.get().inspect(|settings| settings.tracing.remove_file_of_child());
        }
        // Figures are not worth a failure.
        let _ = self.with_tally(|mut tally| match self.is_root {
            true => stats.add_children(&tally),
            false => {
                stats.count_as_child();
                tally.add_children(stats);
                let bytes = encode(&tally).unwrap_or_default();
                let _ = self.tally.write_all_at(&bytes, 0);
            }
        });
    }

    /// The supervisor then ends this process's nodes.
    fn end_session(&self) {
        self.session.get().inspect(|session| _ = shutdown(session.as_raw_fd(), Shutdown::Both));
    }

    /// For a child that has lost a node: has the program end the job with this line. Says whether it has.
    pub fn report_loss(&self, line: &str) -> bool {
        let is_told = !self.process_table.is_over.load(SeqCst)
            && send_datagram(&self.control_socket, &BrokerRequest::Fail(line.into()), &[]).is_ok();
        is_told && waits_for(|| self.process_table.has_failed.load(SeqCst))
    }

    /// For the program, when the job has failed.
    pub fn end_children(&self) {
        self.process_table.has_failed.store(true, SeqCst);
        waits_for(|| !self.process_table.has_running_others());
    }
}

/// The process table wakes nobody.
fn waits_for(condition: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !condition() && started.elapsed() < TIME_TO_END {
        std::thread::sleep(Duration::from_millis(1));
    }
    condition()
}
