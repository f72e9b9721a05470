//! `--inside`: the origin runs in a container, and the dexrun that the user started stays outside as its **porter**.
//!
//! The image has no dexrun, and perhaps no glibc. So dexrun's executable, its loader and its libraries go in as open
//! descriptors, which keep their numbers for the whole job. Other hosts are reached from outside, where ssh and srun are:
//! whenever the origin needs a supervisor, the porter forks one.

use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use bincode::{Decode, Encode};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::{Settings, Supervisor, supervise};
use crate::durations::HELPER_TIMEOUT;
use crate::host::{datagram_pair, is_readable_within, receive_datagram, send_datagram, wait_at_most};
use crate::origin::{DescriptorWindow, ProcessTable};

/// What a process of the job has of the outside.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Container {
    /// The loader, dexrun and the libraries.
    executables: Vec<RawFd>,
    /// A child has none.
    pub porter: Option<Porter>,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Porter {
    /// As the user knows it.
    pub pid: i32,
    requests: RawFd,
    /// On it come the signals that the porter is sent. It ends when the porter does.
    signals: RawFd,
}

/// From the origin.
#[derive(Encode, Decode)]
pub enum PorterRequest {
    Arrived,
    /// With a socket for the answer, which brings a pidfd. Then come the supervisor's socket to the origin, and for a
    /// broker the control socket and the process table.
    Supervise {
        settings: Box<Settings>,
        origin_pid: i32,
    },
}

/// The porter's ends of the sockets.
pub struct PorterEnds {
    pub requests: File,
    pub signals: File,
}

fn borrow(descriptor: RawFd) -> BorrowedFd<'static> {
    // SAFETY: a container's descriptors stay open for as long as it is in the settings.
    unsafe { BorrowedFd::borrow_raw(descriptor) }
}

/// The paths of this process's libraries.
fn loaded_libraries() -> Vec<CString> {
    unsafe extern "C" fn note(library: *mut libc::dl_phdr_info, _: usize, paths: *mut c_void) -> i32 {
        // SAFETY: the loader gives a valid entry, and `paths` is the vector from below.
        unsafe { (*paths.cast::<Vec<CString>>()).push(CStr::from_ptr((*library).dlpi_name).into()) };
        0
    }
    let mut paths = Vec::<CString>::new();
    // SAFETY: the callback only adds to `paths`.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut paths).cast()) };
    // The executable has no name here, and the vDSO no path.
    paths.retain(|path| path.as_bytes().contains(&b'/'));
    paths
}

impl Container {
    /// Outside, once all libraries that the job may need have been loaded.
    pub fn pack() -> io::Result<(Self, PorterEnds)> {
        let (loaders, libraries): (Vec<_>, _) =
            loaded_libraries().into_iter().partition(|path| path.as_bytes().ends_with(b"/ld-linux-x86-64.so.2"));
        let paths = Vec::from_iter(loaders.into_iter().chain([c"/proc/self/exe".into()]).chain(libraries));
        let window = DescriptorWindow::with_room_for(paths.len() as RawFd + 2);
        let keep = |file: File| window.lift(file).map(IntoRawFd::into_raw_fd);
        let open = |path: &CString| File::open(std::ffi::OsStr::from_bytes(path.as_bytes())).and_then(keep);
        let executables = paths.iter().map(open).collect::<io::Result<_>>()?;
        let ((requests, own_requests), (signals, own_signals)) = (datagram_pair()?, datagram_pair()?);
        let porter = Porter { pid: std::process::id() as i32, requests: keep(requests)?, signals: keep(signals)? };
        Ok((Self { executables, porter: Some(porter) }, PorterEnds { requests: own_requests, signals: own_signals }))
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.executables.iter().copied().chain(self.porter.iter().flat_map(|it| [it.requests, it.signals]))
    }

    pub fn set_close_on_exec(&self, close: bool) {
        let flags = if close { FdFlag::FD_CLOEXEC } else { FdFlag::empty() };
        self.descriptors().for_each(|descriptor| _ = fcntl(borrow(descriptor), FcntlArg::F_SETFD(flags)));
    }

    /// The words that start dexrun inside. A library that is loaded already is not searched for.
    pub fn command_line(&self) -> Vec<CString> {
        let paths = Vec::from_iter(self.executables.iter().map(|descriptor| format!("/proc/self/fd/{descriptor}")));
        let words = [&paths[0], "--preload", &paths[2..].join(":"), &paths[1]];
        words.map(|word| CString::new(word).expect("it has no NUL")).into()
    }
}

impl Porter {
    fn send(self, request: &PorterRequest, descriptors: &[OwnedFd]) -> io::Result<()> {
        Ok(send_datagram(&borrow(self.requests).try_clone_to_owned()?.into(), request, descriptors)?)
    }

    pub fn note_arrival(self) -> io::Result<()> {
        self.send(&PorterRequest::Arrived, &[])
    }

    /// For the one thread that listens.
    pub fn signals(self) -> &'static File {
        // SAFETY: it is never dropped.
        Box::leak(Box::new(unsafe { File::from_raw_fd(self.signals) }))
    }
}

/// Starts the supervisor of a job with several hosts. With a control socket and a process table it is a broker.
pub fn start_supervisor(
    settings: &Settings,
    window: &DescriptorWindow,
    unwanted: &[RawFd],
    origin_pid: i32,
    for_broker: Option<(File, &File)>,
) -> io::Result<Supervisor> {
    let Some(porter) = settings.porter() else {
        return Supervisor::detached(window, unwanted, |origin| {
            run_supervisor(settings, origin, origin_pid, for_broker)
        });
    };
    let ((answers, porters_end), (socket, to_origin)) = (datagram_pair()?, UnixStream::pair()?);
    let mut descriptors = vec![porters_end.into(), to_origin.into()];
    if let Some((control_socket, process_table)) = for_broker {
        descriptors.extend([control_socket.into(), process_table.try_clone()?.into()]);
    }
    porter.send(&PorterRequest::Supervise { settings: Box::new(settings.clone()), origin_pid }, &descriptors)?;
    drop(descriptors);
    let answer = wait_at_most(HELPER_TIMEOUT, |slice| is_readable_within(&answers, slice).then_some(()));
    let pidfd = answer.and_then(|()| receive_datagram::<i32>(&answers)?.1.pop());
    let pidfd = pidfd.ok_or(io::Error::other("the dexrun outside the container has not started their supervisor"))?;
    Ok(Supervisor { pidfd: window.lift(pidfd)?, socket: window.lift(socket)? })
}

/// The whole life of that supervisor.
pub fn run_supervisor(settings: &Settings, origin: File, origin_pid: i32, for_broker: Option<(File, &File)>) {
    let cluster = settings.cluster.as_ref().expect("the job has a cluster");
    let map = |(control_socket, table)| ProcessTable::map(table).map(|table| (control_socket, table));
    // The origin learns of a failure from the end of its socket.
    if let Ok(for_broker) = for_broker.map(map).transpose() {
        supervise(settings, cluster, origin, origin_pid, for_broker);
    }
}
