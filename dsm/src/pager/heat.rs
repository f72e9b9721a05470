//! Choosing, page by page, between fetching a page and sending the access to it.
//!
//! A page that keeps being taken away is left with the node that takes it. That ends when this node's accesses come
//! too close together, when the other node stops writing, or when a stale copy has hidden a value that this node reads,
//! since a thread may be waiting for it.
#![forbid(unsafe_code)]

use dex_comm::NodeId;

use crate::address::PageNumber;
use crate::backoff::Backoff;
use crate::coherence::Time;
use crate::tuning::{
    DISPUTED_FOR, FAULTS_OF_A_FIGHT, LONGEST_BACKOFF, LONGEST_STALENESS, MOST_DENSITY, SHORTEST_STALENESS,
    WATCHED_PAGES,
};

/// A period during which accesses are sent.
struct Period {
    since: Time,
    /// Rises with accesses that follow each other at once, and falls with the others.
    density: u32,
    quiet_replies: u32,
    last_copy: Vec<u8>,
}

struct Heat {
    page: PageNumber,
    taker: NodeId,
    last_event: Time,
    /// In a row, each soon after the one before.
    faults: u32,
    period: Option<Period>,
    backoff_until: Time,
    backoff: Backoff,
}

/// What one access that was sent has shown.
pub(crate) struct Observation<'a> {
    /// The page afterwards.
    pub copy: &'a [u8],
    pub offset: usize,
    /// For a write, the aligned word before it.
    pub overwritten: Option<u64>,
    /// The thread had done next to nothing since its last such access.
    pub is_dense: bool,
}

/// The pages of one shard that were last taken singly.
#[derive(Default)]
pub(crate) struct HotPages(Vec<Heat>);

impl HotPages {
    fn find(&mut self, page: PageNumber) -> Option<&mut Heat> {
        self.0.iter_mut().find(|heat| heat.page == page)
    }

    /// Another node wants to write a page that is here.
    pub(crate) fn note_taker(&mut self, now: Time, page: PageNumber, taker: NodeId) {
        if let Some(heat) = self.find(page) {
            heat.taker = taker;
            return;
        }
        let fresh = Heat {
            page,
            taker,
            last_event: now,
            faults: 0,
            period: None,
            backoff_until: now,
            backoff: Backoff::default(),
        };
        if self.0.len() < WATCHED_PAGES {
            self.0.push(fresh);
        } else if let Some(coldest) = self.0.iter_mut().min_by_key(|heat| (heat.faults > 0, heat.last_event)) {
            *coldest = fresh;
        }
    }

    /// Notes a fault on an absent page, and gives the node to send the access to.
    pub(crate) fn note_fault(&mut self, now: Time, page: PageNumber) -> Option<NodeId> {
        self.0.iter_mut().filter(|heat| now > heat.last_event + DISPUTED_FOR).for_each(Heat::cool);
        let heat = self.find(page)?;
        (heat.last_event, heat.faults) = (now, heat.faults.saturating_add(1));
        (heat.faults > FAULTS_OF_A_FIGHT && now >= heat.backoff_until).then(|| {
            heat.period.get_or_insert(Period { since: now, density: 0, quiet_replies: 0, last_copy: Vec::new() });
            heat.taker
        })
    }

    /// The page is to be fetched after all.
    pub(crate) fn give_up(&mut self, now: Time, page: PageNumber) {
        self.find(page).into_iter().for_each(|heat| heat.end_period(now));
    }

    /// Gives the time until which the copy may be kept, or `None` if the page should be fetched from now on.
    pub(crate) fn note_reply(&mut self, now: Time, page: PageNumber, seen: Observation<'_>) -> Option<Time> {
        let heat = self.find(page)?;
        let period = heat.period.as_mut()?;
        let word = seen.offset & !7..(seen.offset & !7) + 8;
        let mut found = seen.copy.to_vec();
        seen.overwritten.inspect(|old| found[word.clone()].copy_from_slice(&old.to_ne_bytes()));
        let has_changed = period.last_copy.get(word.clone()).is_some_and(|before| *before != found[word]);
        period.quiet_replies = if period.last_copy == found { period.quiet_replies + 1 } else { 0 };
        period.density = if seen.is_dense { period.density + 2 } else { period.density.saturating_sub(3) };
        seen.copy.clone_into(&mut period.last_copy);
        if has_changed && seen.overwritten.is_none()
            || period.density > MOST_DENSITY
            || period.quiet_replies > FAULTS_OF_A_FIGHT
        {
            heat.end_period(now);
            return None;
        }
        // A thread that starts to wait for a word of the page is then delayed by less than the period has lasted.
        Some(now + ((now - period.since) / 2).clamp(SHORTEST_STALENESS, LONGEST_STALENESS))
    }
}

impl Heat {
    fn cool(&mut self) {
        (self.faults, self.period) = (0, None);
    }

    /// The pause doubles after a period that was shorter than the pause before it.
    fn end_period(&mut self, now: Time) {
        let lasted = self.period.take().map_or(Time::ZERO, |period| now.saturating_sub(period.since));
        self.backoff_until = now + self.backoff.next(lasted <= self.backoff.length(), DISPUTED_FOR, LONGEST_BACKOFF);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: PageNumber = PageNumber(7);
    const STEP: Time = Time::from_micros(200);

    /// How many of 5000 faults on the page's first word are delegated. `holder` changes the page before each.
    fn delegated(is_write: bool, is_dense: bool, holder: impl Fn(&mut [u8])) -> usize {
        let (mut pages, mut copy) = (HotPages::default(), [0; 16]);
        let is_delegated = |round: &u32| {
            let now = STEP * *round;
            pages.note_taker(now, PAGE, NodeId::new(1));
            holder(&mut copy);
            pages.note_fault(now, PAGE).is_some_and(|_| {
                let overwritten = is_write.then(|| u64::from_ne_bytes(copy[..8].try_into().unwrap()));
                copy[0] = copy[0].wrapping_add(is_write.into());
                let until = pages.note_reply(now, PAGE, Observation { copy: &copy, offset: 0, overwritten, is_dense });
                assert!(until.is_none_or(|until| until <= now + LONGEST_STALENESS));
                true
            })
        };
        (0..5000).filter(is_delegated).count()
    }

    fn counting_at(offset: usize) -> impl Fn(&mut [u8]) {
        move |page| page[offset] = page[offset].wrapping_add(1)
    }

    #[test]
    fn a_shared_counter_and_constants_beside_a_busy_word_stay_put() {
        assert!(delegated(true, false, counting_at(0)) > 4900);
        assert!(delegated(false, false, counting_at(8)) > 4900);
    }

    #[test]
    fn a_polled_word_dense_accesses_and_an_unused_page_are_fetched() {
        assert!(delegated(false, false, counting_at(0)) < 150);
        assert!(delegated(true, true, counting_at(8)) < 150);
        assert!(delegated(false, false, |_| ()) < 150);
        assert!(delegated(true, false, |_| ()) < 150);
    }
}
