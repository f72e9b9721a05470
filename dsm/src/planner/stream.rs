//! Following a thread that goes through memory page after page.

use super::history::Round;
use super::step::{Epoch, Step, growth};
use crate::address::{CHUNK_PAGES, PageNumber, PageRange};
use crate::coherence::Access;
use crate::tuning::{NEAR_PAGES, SHORTEST_ROUND_PAGES, STREAMS};

#[derive(Clone, Debug)]
struct Stream {
    access: Access,
    /// Where its round began.
    start: PageNumber,
    /// How far a round from there went last time.
    expected: Option<Round>,
    last_fault: PageNumber,
    epoch: Epoch,
    /// What was last asked for.
    window: PageRange,
    /// The end of the furthest window, which may have been an earlier and larger one.
    frontier: PageNumber,
    /// Pages that the stream has covered.
    length: u64,
    ascending: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Forecast {
    pub window: PageRange,
    /// The window rests on a round, or on a stream that is surely one.
    pub is_established: bool,
    /// To remember, with its first page.
    pub round: Option<(PageNumber, Round)>,
}

/// The sequential streams of one thread, the most recent last.
#[derive(Debug, Default)]
pub(super) struct Streams(Vec<Stream>);

impl Stream {
    fn leads_to(&self, Step { page, access, follows_present, .. }: Step) -> bool {
        let unseen = if follows_present && self.ascending && self.length >= 2 { 2 * self.length } else { 0 };
        let reach = PageNumber(self.window.start.0.saturating_sub(1))
            ..self.window.end.max(self.frontier) + 1 + unseen.min(CHUNK_PAGES);
        let goes_on = self.length == 0 || self.ascending == (page > self.last_fault);
        self.access == access && self.last_fault != page && goes_on && reach.contains(&page)
    }

    /// The window is about as long as a short stream has been, and a fraction of a long one, which bounds the waste.
    fn next_size(&self, page: PageNumber) -> u64 {
        // Two neighbouring pages are often one object that straddles them; three are a pattern.
        let by_length = if self.length < 2 { 1 } else { growth(self.length + 1, NEAR_PAGES) };
        let Some(Round { pages, beyond }) = self.expected else { return by_length };
        match page - self.start {
            passed if passed < pages => pages - passed,
            passed => (beyond + (passed - pages)).min(by_length.max(beyond)),
        }
    }
}

impl Streams {
    pub(super) fn any_leads_to(&self, step: Step) -> bool {
        self.0.iter().any(|stream| stream.leads_to(step))
    }

    /// The pages worth fetching on this fault, of which there may be `most`.
    pub(super) fn predict(&mut self, step: Step, most: u64) -> Forecast {
        let Step { page, access, epoch, .. } = step;
        let fresh = Stream {
            access,
            start: page,
            expected: step.round,
            last_fault: page,
            epoch,
            window: page..page + 1,
            frontier: page,
            length: 0,
            ascending: true,
        };
        let (mut stream, mut ended) = (fresh.clone(), None);
        if let Some(before) = self.0.iter().rposition(|stream| stream.leads_to(step)).map(|at| self.0.remove(at)) {
            let (length, ascending) = (before.length + before.last_fault.0.abs_diff(page.0), page > before.last_fault);
            // Another node took back what was fetched for the thread, while the thread waited for its turn.
            let came_too_early = before.window.contains(&page) && step.was_taken;
            // A wait is not seen each time, so the start of a long round is believed without one.
            let begins_round = before.epoch != epoch && (step.round.is_some() || came_too_early)
                || step.round.is_some_and(|round| round.pages >= CHUNK_PAGES);
            stream = Stream { length, ascending, frontier: before.frontier.max(before.window.end), ..fresh };
            if ascending && begins_round {
                ended = Some((before.start, Round { pages: page - before.start, beyond: 1 }));
            } else if ascending {
                (stream.start, stream.expected) = (before.start, before.expected);
            } else {
                stream.expected = None;
            }
        }
        let size = stream.next_size(page).min(most);
        stream.window = window_from(page, size, stream.ascending, stream.expected.is_none());
        // If the thread does not come to the end of this window, half as much is tried next time.
        let going_on = (stream.start, Round { pages: page - stream.start, beyond: size.div_ceil(2) });
        let forecast = Forecast {
            window: stream.window.clone(),
            is_established: stream.expected.is_some() || size >= CHUNK_PAGES || stream.window.start < page,
            round: ended.or(Some(going_on)).filter(|(_, round)| round.pages >= SHORTEST_ROUND_PAGES),
        };
        if self.0.len() == STREAMS {
            self.0.remove(0);
        }
        self.0.push(stream);
        forecast
    }

    pub(super) fn extend_over(&mut self, range: &PageRange) {
        if let Some(Stream { window, .. }) = self.0.last_mut() {
            *window = window.start.min(range.start)..window.end.max(range.end);
        }
    }

    /// Notes that this is fetched, in place of what was last predicted.
    pub(super) fn correct(&mut self, window: PageRange) -> PageRange {
        if let Some(stream) = self.0.last_mut() {
            stream.window = window.clone();
        }
        window
    }
}

/// A long window that may end anywhere ends with a chunk, so that each chunk takes one request.
fn window_from(page: PageNumber, size: u64, ascending: bool, may_end_anywhere: bool) -> PageRange {
    let (start, end) = (PageNumber((page.0 + 1).saturating_sub(size)), page + size);
    match (ascending, size >= CHUNK_PAGES && may_end_anywhere) {
        (true, true) => page..end.chunk().first_page(),
        (true, false) => page..end,
        (false, true) => PageNumber(start.0.next_multiple_of(CHUNK_PAGES))..page + 1,
        (false, false) => start..page + 1,
    }
}
