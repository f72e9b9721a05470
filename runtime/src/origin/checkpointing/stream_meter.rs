//! A count of what the job's processes pass through one of the descriptors that dexrun has inherited.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use dex_checkpoint::format::Traffic;
use dex_dsm::Inode;

#[repr(C)]
pub struct StreamMeter {
    inode: [AtomicU64; 2],
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
    /// How much has been passed on, which after the loss of a node is more than the job knows.
    pub bytes_passed: AtomicU64,
    digest: AtomicU32,
    was_spliced: AtomicBool,
    was_shared: AtomicBool,
    is_piped_input: AtomicBool,
    is_rewound: AtomicBool,
}

impl StreamMeter {
    pub fn describe(&self, (device, inode): Inode, is_piped_input: bool, is_rewound: bool) {
        self.inode.iter().zip([device, inode]).for_each(|(part, value)| part.store(value, SeqCst));
        self.is_piped_input.store(is_piped_input, SeqCst);
        self.is_rewound.store(is_rewound, SeqCst);
    }

    pub(super) fn inode(&self) -> Inode {
        self.inode.each_ref().map(|part| part.load(SeqCst)).into()
    }

    pub fn is_piped_input(&self) -> bool {
        self.is_piped_input.load(SeqCst)
    }

    /// If so, its counts need not be exact.
    pub fn is_rewound(&self) -> bool {
        self.is_rewound.load(SeqCst)
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            bytes_read: self.bytes_read.load(SeqCst),
            digest: self.digest.load(SeqCst),
            was_spliced: self.was_spliced.load(SeqCst),
            bytes_written: self.bytes_written.load(SeqCst),
            was_shared: self.was_shared.load(SeqCst),
        }
    }

    pub fn set_traffic(&self, Traffic { bytes_read, digest, was_spliced, bytes_written, was_shared }: Traffic) {
        self.bytes_read.store(bytes_read, SeqCst);
        self.digest.store(digest, SeqCst);
        self.was_spliced.store(was_spliced, SeqCst);
        self.bytes_written.store(bytes_written, SeqCst);
        self.was_shared.store(was_shared, SeqCst);
    }

    /// A process that counts nothing may use it from now on.
    pub fn note_native_user(&self) {
        self.was_shared.store(true, SeqCst);
    }

    /// How many of the next `len` bytes have been passed on before.
    pub fn skip_repeated(&self, len: u64) -> u64 {
        let repeated = |written: u64| self.bytes_passed.load(SeqCst).saturating_sub(written).min(len);
        let skip = |written| Some(repeated(written)).filter(|count| *count > 0).map(|count| written + count);
        self.bytes_written.fetch_update(SeqCst, SeqCst, skip).map_or(0, repeated)
    }

    pub fn is_repeating(&self) -> bool {
        self.bytes_written.load(SeqCst) < self.bytes_passed.load(SeqCst)
    }

    pub fn note_written(&self, len: u64) {
        self.bytes_written.fetch_add(len, SeqCst);
    }

    /// `bytes` is `None` if they went past dexrun.
    pub fn note_read(&self, len: u64, bytes: Option<&[u8]>) {
        let _ = self.digest.fetch_update(SeqCst, SeqCst, |so_far| {
            let mut digest = crc32fast::Hasher::new_with_initial(so_far);
            digest.update(bytes?);
            Some(digest.finalize())
        });
        self.was_spliced.fetch_or(bytes.is_none(), SeqCst);
        self.bytes_read.fetch_add(len, SeqCst);
    }
}
