//! From a name to an ELF file that can be run: the search of PATH, permissions, and `#!` lines.

use std::ffi::{CStr, CString, OsStr};
use std::fmt;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};

use nix::errno::Errno;

use super::elf::Elf;
use crate::host::SysError;

/// Linux's limits: interpreters of interpreters, and the length of a `#!` line.
const MOST_SCRIPT_LEVELS: usize = 5;
const SCRIPT_LINE_BYTES: usize = 256;
/// How the names of their libraries begin, and those of their entry points where they are linked in.
const SANITIZERS: [&[u8]; 8] = [
    b"libasan.so",
    b"libtsan.so",
    b"liblsan.so",
    b"libclang_rt.",
    b"__asan_init",
    b"__tsan_init",
    b"__msan_init",
    b"__lsan_init",
];

/// Why a program cannot be run.
#[derive(Debug)]
pub struct LoadError {
    /// What `execve` would give.
    pub errno: Errno,
    message: String,
}

impl LoadError {
    fn new(name: &CStr, errno: Errno, reason: impl fmt::Display) -> Self {
        Self { errno, message: format!("{}: {reason}", name.to_string_lossy().escape_debug()) }
    }

    pub(super) fn from_failure(name: &CStr, failure: SysError) -> Self {
        let errno = if let SysError::Errno(number) = failure { Errno::from_raw(number) } else { Errno::EIO };
        Self::new(name, errno, format_args!("cannot be loaded: {}", errno.desc()))
    }

    fn of_interpreter(self, name: &CStr) -> Self {
        Self::new(name, self.errno, format_args!("its interpreter {}", self.message))
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

/// An ELF file that has been checked, and its arguments.
pub struct Program {
    pub file: File,
    /// The path that was asked for, which for a script is not the file's.
    pub name: CString,
    pub arguments: Vec<CString>,
}

impl Program {
    /// Finds the program as a shell would. `arguments` is not empty.
    pub fn search(arguments: Vec<CString>) -> Result<Self, LoadError> {
        let name = arguments[0].clone();
        if name.as_bytes().contains(&b'/') {
            return Self::open(&name, &name, arguments);
        }
        let path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
        let candidates = std::env::split_paths(&path).map(|folder| folder.join(as_os_str(&name)));
        let mut refusal = None;
        for candidate in candidates.filter(|candidate| candidate.is_file()) {
            let candidate = CString::new(candidate.as_os_str().as_bytes()).expect("it came from C strings");
            match Self::open(&candidate, &candidate, arguments.clone()) {
                Err(error) if error.errno == Errno::EACCES => refusal = refusal.or(Some(error)),
                result => return result,
            }
        }
        let advice = "not found in PATH; for a program in this folder, put ./ before its name";
        Err(refusal.unwrap_or_else(|| LoadError::new(&name, Errno::ENOENT, advice)))
    }

    /// Opens `path`, which the program knows as `name`, as `execve` would.
    pub fn open(path: &CStr, name: &CStr, mut arguments: Vec<CString>) -> Result<Self, LoadError> {
        let (mut file, mut script) = (open_executable(path)?, name.to_owned());
        for _ in 0..MOST_SCRIPT_LEVELS {
            let Some(mut command) = script_command(&file) else {
                let program = Self { file, name: name.into(), arguments };
                return program.read_headers().map(|_| program);
            };
            let interpreter = command.first().cloned().ok_or_else(|| {
                LoadError::new(name, Errno::ENOEXEC, "its #! line names no interpreter, or is longer than 255 bytes")
            })?;
            file = open_executable(&interpreter).map_err(|error| error.of_interpreter(name))?;
            command.push(std::mem::replace(&mut script, interpreter));
            arguments.splice(..1.min(arguments.len()), command);
        }
        Err(LoadError::new(name, Errno::ELOOP, "its #! interpreters are scripts more than four deep"))
    }

    fn read_own_headers(&self) -> Result<Elf, LoadError> {
        let file = self.file.try_clone().map_err(|error| LoadError::from_failure(&self.name, error.into()))?;
        Elf::read(file).map_err(|reason| LoadError::new(&self.name, Errno::ENOEXEC, reason))
    }

    /// The program's headers, and those of its dynamic loader.
    pub(super) fn read_headers(&self) -> Result<(Elf, Option<Elf>), LoadError> {
        let elf = self.read_own_headers()?;
        let read = |path: &CString| {
            Elf::read(open_executable(path)?).map_err(|reason| LoadError::new(path, Errno::ELIBBAD, reason))
        };
        let interpreter = elf.interpreter.as_ref().map(read).transpose();
        Ok((elf, interpreter.map_err(|error| error.of_interpreter(&self.name))?))
    }

    /// Whether a child must run it natively. dexrun itself needs the guest range for its own guest, and a sanitizer wants
    /// addresses beyond it.
    pub fn must_run_natively(&self, environment: &[CString]) -> bool {
        let identity = |status: std::fs::Metadata| (status.dev(), status.ino());
        // SAFETY: with no buffer, the call only gives a length.
        let has_capabilities = unsafe {
            libc::fgetxattr(self.file.as_raw_fd(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0) > 0
        };
        self.is_privileged()
            || has_capabilities
            || self.file.metadata().map(identity).ok() == std::fs::metadata("/proc/self/exe").map(identity).ok()
            || environment
                .iter()
                .any(|entry| entry.as_bytes().strip_prefix(b"LD_PRELOAD=").is_some_and(names_a_sanitizer))
            || self.read_own_headers().is_ok_and(|elf| names_a_sanitizer(&elf.dynamic_strings()))
    }

    /// Whether the kernel might run a file that dexrun cannot open as a program: one that cannot be read, or is no text.
    pub fn may_run_natively(path: &CStr) -> bool {
        let mut start = [0; SCRIPT_LINE_BYTES];
        match open_executable(path) {
            Ok(file) => file.read_at(&mut start, 0).is_ok_and(|len| start[..len].contains(&0)),
            Err(_) => std::fs::metadata(as_os_str(path)).is_ok_and(|status| status.is_file()) && is_executable(path),
        }
    }

    /// Whether the kernel would run it with its owner's or group's rights, which dexrun cannot.
    pub fn is_privileged(&self) -> bool {
        self.file.metadata().is_ok_and(|status| status.permissions().mode() & (libc::S_ISUID | libc::S_ISGID) != 0)
    }
}

/// Whether a word of `text` begins as one of the [`SANITIZERS`]. A compiler has megabytes of names.
fn names_a_sanitizer(text: &[u8]) -> bool {
    let starts_word = |at: usize| at == 0 || b"\0/=: ".contains(&text[at - 1]);
    SANITIZERS.iter().any(|name| memchr::memmem::find_iter(text, name).any(starts_word))
}

fn as_os_str(text: &CStr) -> &OsStr {
    OsStr::from_bytes(text.to_bytes())
}

fn is_executable(path: &CStr) -> bool {
    // SAFETY: the path is a C string.
    unsafe { libc::faccessat(libc::AT_FDCWD, path.as_ptr(), libc::X_OK, libc::AT_EACCESS) == 0 }
}

fn open_executable(path: &CStr) -> Result<File, LoadError> {
    let refuse = |error: std::io::Error| match Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO)) {
        Errno::ENOENT => LoadError::new(path, Errno::ENOENT, "no such file; check the path"),
        Errno::EACCES => {
            LoadError::new(path, Errno::EACCES, "permission denied; dexrun must be able to read it (chmod +rx)")
        }
        errno => LoadError::new(path, errno, errno.desc()),
    };
    if !std::fs::metadata(as_os_str(path)).map_err(refuse)?.is_file() {
        return Err(LoadError::new(path, Errno::EACCES, "not a regular file; name the program itself"));
    }
    if !is_executable(path) {
        return Err(LoadError::new(
            path,
            Errno::EACCES,
            "not executable; use chmod +x, on a file system not mounted noexec",
        ));
    }
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(as_os_str(path)).map_err(refuse)
}

/// The interpreter and its one optional argument, if the file is a script. Empty if the line is unusable.
fn script_command(file: &File) -> Option<Vec<CString>> {
    let mut start = [0; SCRIPT_LINE_BYTES];
    file.read_at(&mut start, 0).ok()?;
    let rest = start.strip_prefix(b"#!")?;
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let trim = |text: &[u8]| -> Vec<u8> {
        let end = text.iter().rposition(|byte| !is_blank(byte)).map_or(0, |last| last + 1);
        text[..end].iter().copied().skip_while(is_blank).collect()
    };
    let end = rest.iter().position(|byte| matches!(byte, b'\n' | 0));
    let line = trim(&rest[..end.unwrap_or(rest.len() - 1)]);
    let words = match line.iter().position(is_blank) {
        Some(gap) => vec![line[..gap].to_vec(), trim(&line[gap..])],
        None if end.is_some() && !line.is_empty() => vec![line],
        None => Vec::new(),
    };
    Some(words.into_iter().filter_map(|word| CString::new(word).ok()).collect())
}
