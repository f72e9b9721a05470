//! What the kernel knows of where a process has its code, heap, stack and arguments.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;

/// `struct prctl_mm_map`.
#[repr(C)]
pub struct Layout {
    /// Code, data, heap, stack, arguments and environment.
    bounds: [u64; 11],
    auxiliary: *const u64,
    auxiliary_bytes: u32,
    executable: i32,
}

impl Layout {
    /// An empty `auxiliary` vector leaves the old one.
    pub fn new(bounds: [u64; 11], auxiliary: &[u64]) -> Self {
        Self { bounds, auxiliary: auxiliary.as_ptr(), auxiliary_bytes: size_of_val(auxiliary) as u32, executable: -1 }
    }

    pub fn can_be_set() -> bool {
        let mut size = 0u32;
        // SAFETY: the call writes only `size`.
        unsafe { libc::prctl(libc::PR_SET_MM, libc::PR_SET_MM_MAP_SIZE as u64, &raw mut size, 0u64, 0u64) == 0 }
    }

    pub fn set(&self) -> nix::Result<()> {
        // SAFETY: the call only reads the layout and the vector that it points to.
        let result = unsafe { libc::prctl(libc::PR_SET_MM, libc::PR_SET_MM_MAP as u64, self, size_of::<Self>(), 0u64) };
        Errno::result(result).map(drop)
    }
}

/// What `ps` and `pkill -f` see of this process.
pub struct CommandLine(&'static [AtomicU8]);

impl CommandLine {
    /// Puts `len` zeros in place of the old one. The process must have one thread, since this also sets the heap's end.
    pub fn replace(len: usize) -> Option<Self> {
        let line = Self(Vec::from_iter((0..len).map(|_| AtomicU8::new(0))).leak());
        let stat = String::from_utf8_lossy(&std::fs::read("/proc/self/stat").ok()?).into_owned();
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        // Numbered as in proc_pid_stat(5).
        let field = |number: usize| fields.get(number - 3)?.parse().ok();
        // SAFETY: it moves nothing.
        let (heap_end, start) = (unsafe { libc::sbrk(0) } as u64, line.0.as_ptr() as u64);
        let [code, code_end, stack, data, data_end, heap, environment, environment_end] =
            [26, 27, 28, 45, 46, 47, 50, 51].map(field);
        let end = start + len as u64;
        let bounds =
            [code?, code_end?, data?, data_end?, heap?, heap_end, stack?, start, end, environment?, environment_end?];
        Layout::new(bounds, &[]).set().ok().map(|()| line)
    }

    pub fn write(&self, words: &[u8]) {
        self.0.iter().zip(words).for_each(|(place, byte)| place.store(*byte, Relaxed));
    }
}
