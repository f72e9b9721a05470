//! Guessing which pages a thread will touch next, from the faults it has had.

use crate::address::{CHUNK_PAGES, PageNumber, PageRange};
use crate::coherence::Access;
use crate::tuning::{READ_AHEAD_CHUNKS, STREAMS};

#[derive(Clone, Debug)]
struct Stream {
    access: Access,
    last_fault: PageNumber,
    /// What was last asked for.
    window: PageRange,
    /// Pages that the stream has covered.
    length: u64,
    ascending: bool,
}

/// The sequential streams of one thread, the most recent last.
#[derive(Debug, Default)]
pub struct Streams(Vec<Stream>);

impl Streams {
    /// The pages worth fetching on this fault. The window is about as long as the stream has been, so that at
    /// most half of what a stream fetches is wasted.
    pub fn predict(&mut self, page: PageNumber, access: Access) -> PageRange {
        let continued = self.0.iter().rposition(|stream| {
            let reach = PageNumber(stream.window.start.0.saturating_sub(1))..stream.window.end + 1;
            let goes_on = stream.length == 0 || stream.ascending == (page > stream.last_fault);
            stream.access == access && stream.last_fault != page && goes_on && reach.contains(&page)
        });
        let (length, ascending) = match continued.map(|index| self.0.remove(index)) {
            Some(stream) => (stream.length + stream.last_fault.0.abs_diff(page.0), page > stream.last_fault),
            None => (0, true),
        };
        // Two neighbouring pages are often one object that straddles them; three are a pattern.
        let size = if length < 2 { 1 } else { (length + 1).min((READ_AHEAD_CHUNKS + 1) * CHUNK_PAGES) };
        let mut window = match ascending {
            true => page..page + size,
            false => PageNumber((page.0 + 1).saturating_sub(size))..page + 1,
        };
        if size >= CHUNK_PAGES {
            // Whole chunks, so that each takes one request.
            match ascending {
                true => window.end = window.end.chunk().first_page(),
                false => window.start = PageNumber(window.start.0.next_multiple_of(CHUNK_PAGES)),
            }
        }
        if self.0.len() == STREAMS {
            self.0.remove(0);
        }
        self.0.push(Stream { access, last_fault: page, window: window.clone(), length, ascending });
        window
    }

    pub fn extend_over(&mut self, range: &PageRange) {
        if let Some(Stream { window, .. }) = self.0.last_mut() {
            *window = window.start.min(range.start)..window.end.max(range.end);
        }
    }

    /// Notes that this is fetched, in place of what was last predicted.
    pub fn correct(&mut self, window: PageRange) -> PageRange {
        if let Some(stream) = self.0.last_mut() {
            stream.window = window.clone();
        }
        window
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    /// The faults and the pages fetched for a sequence of accesses.
    fn cost(accesses: impl Iterator<Item = u64>) -> (usize, usize) {
        let (mut streams, mut here, mut faults) = (Streams::default(), HashSet::new(), 0);
        for page in accesses {
            if !here.contains(&page) {
                faults += 1;
                let window = streams.predict(PageNumber(page), Access::Read);
                assert!(window.contains(&PageNumber(page)));
                here.extend(window.start.0..window.end.0);
            }
        }
        (faults, here.len())
    }

    #[test]
    fn scans_in_either_direction_move_whole_chunks() {
        assert!(cost(1000..7400).0 < 100);
        assert!(cost((1000..7400).rev()).0 < 100);
    }

    #[test]
    fn interleaved_scans_are_followed_apart() {
        assert!(cost((0..6400).flat_map(|index| [index, 100_000 + index, 200_000 + index])).0 < 300);
    }

    #[test]
    fn scattered_accesses_fetch_nothing_extra() {
        assert_eq!(cost((0..500).map(|index| index * 7919 % 100_003)), (500, 500));
    }
}
