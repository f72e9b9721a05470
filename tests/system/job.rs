//! Running one command: unprivileged, in a session and a folder of its own, with a timeout, and leaving nothing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, Uid, setsid};
use tempfile::{NamedTempFile, TempDir};

use crate::process::{Process, within};

const NOBODY: u32 = 65534;

/// How long any one thing may take before it counts as a hang.
pub fn timeout() -> Duration {
    Duration::from_secs(crate::setting("DEX_TEST_TIMEOUT", 60))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Status(i32),
    Signal(i32),
}

pub struct Launch {
    pub command: Command,
    home: TempDir,
    // Files, not pipes: a process that is left behind could hold a pipe open.
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Launch {
    pub fn new(words: &[impl AsRef<str>], home: TempDir) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let mut command = Command::new(words[0].as_ref());
        command.args(words[1..].iter().map(AsRef::as_ref)).current_dir(&home);
        command.env_clear().env("PATH", "/usr/bin:/bin").env("LC_ALL", "C.UTF-8");
        command.env("HOME", home.path()).env("TMPDIR", home.path());
        command.stdin(Stdio::piped()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        if Uid::effective().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        // SAFETY: `isolate` only makes system calls, which is allowed between fork and exec.
        unsafe { command.pre_exec(isolate) };
        Self { command, home, stdout, stderr }
    }

    /// Puts a file into the command's folder.
    pub fn with_file(self, name: &str, contents: impl AsRef<[u8]>, mode: u32) -> Self {
        use std::os::unix::fs::OpenOptionsExt;
        let file = File::options().write(true).create_new(true).mode(mode).open(self.home.path().join(name));
        file.unwrap().write_all(contents.as_ref()).unwrap();
        self
    }

    pub fn start(mut self) -> Job {
        let child = self.command.spawn().unwrap_or_else(|error| {
            panic!(
                "cannot run {:?}: {error}; `scripts/setup test` installs what tests need",
                self.command.get_program()
            )
        });
        Job { child, launch: self, is_gone: false }
    }

    /// Runs it to its end with empty input.
    pub fn run(self) -> Ended {
        let mut job = self.start();
        job.close_input();
        job.wait()
    }
}

fn isolate() -> io::Result<()> {
    setsid()?;
    setrlimit(Resource::RLIMIT_CORE, 0, getrlimit(Resource::RLIMIT_CORE)?.1)?;
    // These undo what the tests themselves may have inherited.
    (1..=libc::SIGRTMAX()).for_each(|number| set_disposition(number, libc::SIG_DFL));
    // SAFETY: the call touches no memory.
    unsafe { libc::close_range(3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC as i32) };
    Ok(())
}

/// Not through libc, which refuses its own two signals, though its posix_spawn leaves them ignored.
pub fn set_disposition(number: i32, disposition: libc::sighandler_t) {
    // SAFETY: the kernel's `struct sigaction` is four words, and the call only reads it.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, number, &[disposition, 0, 0, 0], 0, 8) };
}

/// A running command. Dropping it kills whatever is left of it.
pub struct Job {
    child: Child,
    launch: Launch,
    /// Nothing is left of it, so its session's id may be another's by now.
    is_gone: bool,
}

impl Job {
    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn home(&self) -> PathBuf {
        self.launch.home.path().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.pid()), signal).unwrap();
    }

    /// The job's processes: those in its session, and any that left it but still have its folder as their own.
    pub fn processes(&self) -> Vec<Process> {
        let at_home =
            |pid| fs::read_link(format!("/proc/{pid}/cwd")).is_ok_and(|cwd| cwd.starts_with(&self.launch.home));
        let home = format!("HOME={}\0", self.launch.home.path().display());
        let has_home = |pid| fs::read_to_string(format!("/proc/{pid}/environ")).is_ok_and(|all| all.contains(&home));
        let is_ours =
            |process: &Process| process.session == self.pid() || at_home(process.pid) || has_home(process.pid);
        Process::all().filter(is_ours).collect()
    }

    pub fn send_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn errors_so_far(&self) -> String {
        text_of(&self.launch.stderr)
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    #[track_caller]
    pub fn await_output(&mut self, text: &str) {
        let printed = within(timeout(), || {
            let ended = self.child.try_wait().unwrap().is_some();
            let printed = text_of(&self.launch.stdout).contains(text);
            (printed || ended).then_some(printed)
        });
        assert!(printed == Some(true), "{text:?} was not printed; stderr: {}", text_of(&self.launch.stderr));
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        let Some(status) = within(timeout(), || self.child.try_wait().unwrap()) else {
            panic!("no end after {:?}; stderr: {}", timeout(), text_of(&self.launch.stderr));
        };
        let gone = within(timeout(), || self.processes().is_empty().then_some(()));
        assert!(gone.is_some(), "processes were left behind: {:?}", self.processes());
        self.is_gone = true;
        Ended {
            end: status.code().map_or_else(|| End::Signal(status.signal().unwrap()), End::Status),
            stdout: fs::read(&self.launch.stdout).unwrap(),
            stderr: text_of(&self.launch.stderr),
            job: self,
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if self.is_gone {
            return;
        }
        for process in self.processes() {
            process.signal(Signal::SIGKILL);
        }
        let _ = self.child.wait();
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}

pub struct Ended {
    pub end: End,
    pub stdout: Vec<u8>,
    pub stderr: String,
    job: Job,
}

impl Ended {
    pub fn home(&self) -> PathBuf {
        self.job.home()
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn expect(self, end: End) -> Self {
        assert!(self.end == end, "ended with {:?}, not {end:?}; stderr: {}", self.end, self.stderr);
        self
    }

    #[track_caller]
    pub fn expect_success(self) -> Self {
        self.expect(End::Status(0))
    }

    /// Expects a failure of dexrun's own: that status, and one `dexrun:` line that mentions `cause`.
    #[track_caller]
    pub fn expect_complaint(self, status: i32, cause: &str) {
        let Self { stderr, .. } = self.expect(End::Status(status));
        let lines: Vec<_> = stderr.lines().filter(|line| line.starts_with("dexrun:")).collect();
        assert!(matches!(lines[..], [line] if line.contains(cause)), "expected one line about {cause:?}: {stderr}");
        assert!(!stderr.contains("panicked"), "{stderr}");
    }
}
