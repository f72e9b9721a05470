//! The pages that this process has shared with others since a fork. The kernel copies one when it is written, unseen.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

/// How much of this process's anonymous memory others are to be charged for.
pub struct SharedPages {
    totals: File,
    last: Option<(Instant, u64)>,
    generation: u64,
}

impl SharedPages {
    /// Reading walks all page tables, so it may take only one part in this many of the time.
    const TIME_PER_READING: u32 = 20;

    /// `lift` moves its descriptor out of the program's way.
    pub fn open(lift: impl FnOnce(File) -> File) -> Option<Self> {
        Some(Self { totals: lift(File::open("/proc/self/smaps_rollup").ok()?), last: None, generation: 0 })
    }

    /// In pages. It is read again at once if the `generation` is new.
    pub fn discount(&mut self, generation: u64) -> u64 {
        let (started, is_same) = (Instant::now(), std::mem::replace(&mut self.generation, generation) == generation);
        if let Some((_, pages)) = self.last.filter(|(valid_until, _)| is_same && started < *valid_until) {
            return pages;
        }
        let mut text = [0; 4096];
        let len = self.totals.read_at(&mut text, 0).unwrap_or(0);
        let text = String::from_utf8_lossy(&text[..len]);
        let kibibytes = |key: &str| {
            text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
        };
        let pages =
            kibibytes("Anonymous:").zip(kibibytes("Pss_Anon:")).map_or(0, |(all, own)| all.saturating_sub(own) / 4);
        self.last = Some((started + started.elapsed() * Self::TIME_PER_READING, pages));
        pages
    }
}
