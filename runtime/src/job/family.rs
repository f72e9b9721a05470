//! `--children spread`: the job is a **family** of processes, each with a runtime of its own. docs/children.md is the
//! user's view.
//!
//! Each process starts alone at the origin, and gets nodes from the supervisor when it first needs them (joining.rs).
//! It tells the others of its load and memory through the [`ProcessTable`] (upkeep.rs).

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use dex_lifecycle::Failure;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{Shutdown, shutdown};

use super::join;
use super::stats::Stats;
use crate::cluster::{BrokerRequest, NodeMaker, Settings, Supervisor, broker_locally, start_supervisor};
use crate::durations::FAMILY_TIMEOUT;
use crate::host::{datagram_pair, decode, encode, fail, poll_at_most, send_datagram};
use crate::origin::{DescriptorWindow, ProcessTable};
use crate::tracing::Tracing;

/// The most that a process holds: the three of a [`Family`] and its session, the program's two to the supervisor, and the
/// one that shows which pages it shares.
pub(super) const DESCRIPTORS: RawFd = 7;
/// A script's thousands of short commands would bury the traces that matter.
const SHORTEST_TRACED_SECONDS: f64 = 0.1;
const MOST_TALLY_BYTES: usize = 1 << 20;

pub(super) struct Family {
    pub process_table: &'static ProcessTable,
    pub control_socket: File,
    process_table_file: File,
    /// The statistics of the children that have ended.
    pub tally: File,
    /// While the process has nodes.
    pub session: OnceLock<File>,
}

impl Family {
    /// Starts the supervisor, which logs in to all hosts.
    pub fn found(settings: &Settings, window: &DescriptorWindow, unwanted: &[RawFd]) -> (Self, Option<Supervisor>) {
        let started = || -> io::Result<_> {
            let ((control_socket, inside), process_table_file) =
                (datagram_pair()?, window.lift(ProcessTable::create()?)?);
            let (control_socket, process_table) =
                (window.lift(control_socket)?, ProcessTable::map(&process_table_file)?);
            let unwanted = [unwanted, &[control_socket.as_raw_fd()]].concat();
            let maker =
                NodeMaker { options: |settings| join::mesh_options(settings, dex_dsm::ORIGIN, 0), run: join::run_node };
            let supervisor = match settings.cluster {
                Some(_) => start_supervisor(settings, window, &unwanted, 0, Some((inside, &process_table_file))),
                None => Supervisor::detached(window, &unwanted, |it| broker_locally(it, inside, process_table, &maker)),
            }?;
            let tally = window.lift(memfd_create(c"dexrun-tally", MFdFlags::MFD_CLOEXEC)?)?;
            Ok((
                Self { process_table, control_socket, process_table_file, tally, session: OnceLock::new() },
                Some(supervisor),
            ))
        };
        started().unwrap_or_else(|error| fail(format_args!("cannot start the nodes ({error}); raise `ulimit -u`")))
    }

    /// From what [`Self::descriptors`] gave in the process's last program, or in its parent.
    pub fn rejoin(mut files: Vec<File>) -> (Self, Option<Supervisor>) {
        let to_supervisor = <[File; 2]>::try_from(files.split_off(3)).ok();
        let [control_socket, process_table_file, tally] = files.try_into().expect("a family has three files");
        let process_table = ProcessTable::map(&process_table_file)
            .unwrap_or_else(|error| fail(format_args!("cannot map the process table: {error}")));
        let supervisor = to_supervisor.map(|[pidfd, socket]| Supervisor { pidfd, socket });
        (Self { process_table, control_socket, process_table_file, tally, session: OnceLock::new() }, supervisor)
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
        if !poll_at_most(FAMILY_TIMEOUT, || fcntl(&self.tally, FcntlArg::F_SETLK(&lock(libc::F_WRLCK))).is_ok()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let (mut file, mut bytes) = (&self.tally, Vec::new());
        let read = file.rewind().and_then(|()| file.read_to_end(&mut bytes));
        let so_far = decode::<Stats, MOST_TALLY_BYTES>(&bytes[..]);
        let result = read.map(|_| work(so_far.unwrap_or_default()));
        fcntl(&self.tally, FcntlArg::F_SETLK(&lock(libc::F_UNLCK)))?;
        result
    }

    /// The process is ending. A child adds its `stats` to the tally. The program, which has the `supervisor`, ends the job
    /// and adds the tally to its own.
    pub fn part(&self, supervisor: Option<&Supervisor>, tracing: &Tracing, stats: &mut Stats) {
        self.process_table.withdraw();
        self.end_session();
        match supervisor {
            // Children that outlive the program leave the other nodes meanwhile. After that it waits for them alone.
            Some(supervisor) => _ = supervisor.dismiss(),
            None if stats.elapsed_seconds() < SHORTEST_TRACED_SECONDS && !stats.has_left_the_origin() => {
                tracing.remove_file_of_child();
            }
            None => {}
        }
        // Figures are not worth a failure.
        let _ = self.with_tally(|mut tally| match supervisor.is_some() {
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
    pub fn end_session(&self) {
        self.session.get().inspect(|session| _ = shutdown(session.as_raw_fd(), Shutdown::Both));
    }

    /// For a child that has lost a node. Says whether the program has taken that on.
    pub fn report_loss(&self, loss: Failure) -> bool {
        let table = self.process_table;
        let is_taken_on = !table.is_over()
            && send_datagram(&self.control_socket, &BrokerRequest::Fail(loss), &[]).is_ok()
            && poll_at_most(FAMILY_TIMEOUT, || table.has_failed());
        if is_taken_on {
            table.withdraw();
        }
        is_taken_on
    }

    /// For the program, when the job has failed.
    pub fn end_children(&self) {
        self.process_table.announce_failure();
        poll_at_most(FAMILY_TIMEOUT, || !self.process_table.has_running_others());
    }
}
