//! `--inside`: entering the [container](crate::cluster::Container), as seen from both sides.

use std::ffi::{CString, OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::{FromRawFd, IntoRawFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use bincode::{Decode, Encode};
use dex_comm::Transport;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::assembly::relay;
use super::porter;
use super::state::Job;
use crate::cluster::{Container, Porter, Settings};
use crate::host::{SigSet, SoftLimits, decode, encode, fail, memory_file, receive_datagram, say, set_host_mask, spawn};
use crate::origin::inherited_descriptors;

const ARRIVAL_FLAG: &str = "--arrive-by-descriptor";
const MOST_LETTER_BYTES: usize = 16 << 20;
/// They make namespaces, which a program under dexrun cannot.
const CONTAINER_TOOLS: [&str; 9] =
    ["apptainer", "singularity", "bwrap", "unshare", "ch-run", "enroot", "shifter", "podman", "docker"];

/// The words of the command that enters the container.
#[derive(Clone)]
pub(super) struct Tool(pub Vec<String>);

impl Tool {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        shlex::split(text).filter(|words| !words.is_empty()).map(Self).ok_or("give a command, with its quotes closed")
    }
}

/// What the dexrun inside takes over from the one outside.
#[derive(Encode, Decode)]
pub(super) struct Letter {
    /// The user's. The program, `-x` and `--wdir` mean what they do inside.
    arguments: Vec<Vec<u8>>,
    pub settings: Settings,
    stats_file: Option<RawFd>,
    /// The path of the `--checkpoint` folder, and its device and inode.
    folder: Option<(PathBuf, (u64, u64))>,
    network: Option<(u64, u64)>,
    mask: SigSet,
}

pub(super) fn suggest_for(program: &OsStr) {
    let name = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    if CONTAINER_TOOLS.contains(&&*name) {
        say(format_args!(
            "warning: what {name} starts cannot use the other nodes; write `dexrun --inside '{name} ...' PROGRAM` instead"
        ));
    }
}

fn identity(folder: &Path) -> io::Result<(u64, u64)> {
    folder.metadata().map(|status| (status.dev(), status.ino()))
}

fn network() -> Option<(u64, u64)> {
    identity(Path::new("/proc/self/ns/net")).ok()
}

/// Runs the job in the container, and ends as the tool does.
pub(super) fn enter(
    tool: &Tool,
    arguments: &[OsString],
    mut settings: Settings,
    stats_file: Option<File>,
    folder: Option<&Path>,
) -> ! {
    let folder = folder.map(|path| {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| path.canonicalize());
        let known = made.and_then(|whole| Ok((identity(&whole)?, whole)));
        let (identity, whole) =
            known.unwrap_or_else(|error| fail(format_args!("cannot use the --checkpoint folder {path:?}: {error}")));
        (whole, identity)
    });
    if settings.network.transport == Transport::Rdma || settings.may_choose_rdma() {
        // It loads libibverbs and the adapters' drivers.
        let _ = settings.network.rdma.probe();
    }
    let (mask, limits) = (set_host_mask(porter::HELD_SIGNALS), SoftLimits::borrow());
    let packed = || -> io::Result<_> {
        let (container, ends) = Container::pack()?;
        let mut words =
            Vec::from_iter(tool.0.iter().map(|word| CString::new(&**word).expect("it came from a C string")));
        words.extend(container.command_line());
        settings.container = Some(container);
        settings.set_close_on_exec(false);
        // The copy never takes the number of a closed standard descriptor.
        let pass_on = |file: File| -> io::Result<_> {
            let copy = file.try_clone()?;
            Ok(fcntl(&copy, FcntlArg::F_SETFD(FdFlag::empty())).map(|_| copy.into_raw_fd())?)
        };
        let arguments = arguments.iter().map(|word| word.as_bytes().to_vec()).collect();
        let stats_file = stats_file.map(pass_on).transpose()?;
        let letter = Letter { arguments, settings, stats_file, folder, network: network(), mask };
        let letter = pass_on(memory_file(c"dexrun-letter", &encode(&letter).ok_or(io::ErrorKind::InvalidData)?)?)?;
        words.extend([CString::new(ARRIVAL_FLAG)?, CString::new(letter.to_string())?]);
        Ok((words, ends))
    };
    let (words, ends) = packed().unwrap_or_else(|error| fail(format_args!("cannot prepare for --inside: {error}")));
    porter::serve(&words, limits, ends, &inherited_descriptors())
}

/// `None` unless this dexrun has just been started in the container.
pub(super) fn arrive(arguments: &[OsString]) -> Option<Letter> {
    let [_, flag, descriptor] = arguments else { return None };
    let descriptor = descriptor.to_str()?.parse().ok().filter(|_| flag == ARRIVAL_FLAG)?;
    let letter = decode::<Letter, MOST_LETTER_BYTES>(io::BufReader::new(adopt(descriptor)?))?;
    letter.settings.set_close_on_exec(true);
    if let Some(Err(error)) = letter.settings.porter().map(Porter::note_arrival) {
        fail(format_args!("cannot reach the dexrun outside the container: {error}"));
    }
    if letter.settings.cluster.is_some() && letter.network != network() {
        fail(format_args!(
            "the container has a network of its own, which the other hosts cannot reach; leave out Apptainer's --net or \
             bubblewrap's --unshare-net"
        ));
    }
    set_host_mask(letter.mask);
    Some(letter)
}

fn adopt(descriptor: RawFd) -> Option<File> {
    // SAFETY: the dexrun outside has left the descriptor open for this one, and the call checks that it is.
    unsafe { (libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| File::from_raw_fd(descriptor)) }
}

impl Letter {
    pub fn arguments(&self) -> Vec<OsString> {
        self.arguments.iter().cloned().map(OsString::from_vec).collect()
    }

    pub fn take_stats_file(&mut self) -> Option<File> {
        self.stats_file.take().and_then(adopt)
    }

    /// Another folder at that path could be one that vanishes with the container.
    pub fn checkpoint_folder(&self) -> Option<PathBuf> {
        let (path, outside) = self.folder.as_ref()?;
        if identity(path).ok() != Some(*outside) {
            fail(format_args!(
                "the container does not have the --checkpoint folder {path:?}; bind it to the same path there, as \
                 Apptainer's and bubblewrap's --bind do"
            ));
        }
        Some(path.clone())
    }
}

/// Passes on the signals that the porter is sent. When that has been killed, so is the program.
pub(super) fn follow_porter(job: &'static Job, porter: Porter) {
    spawn("dexrun-porter", move || {
        let signals = porter.signals();
        while let Some((signal, _)) = receive_datagram(signals) {
            relay(job, signal);
        }
        let _ = kill(Pid::this(), Signal::SIGKILL);
        // The first process of a namespace is immune to its own signals.
        crate::host::abandon()
    });
}
