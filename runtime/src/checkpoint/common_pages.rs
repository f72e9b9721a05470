//! Pages that several processes of a checkpoint have in common. The program reads them before it forks the others, so that
//! they share the frames as they did before.

use std::fs::File;

use dex_checkpoint::format::{Backing, Checkpoint, Member, Run};
use dex_checkpoint::{ZEROS, read_run};
use dex_dsm::{Memory, PAGE_BYTES, PageNumber};
use memmap2::{Advice, MmapMut, MmapOptions, UncheckedAdvice};

use super::Result;

/// Each stretch costs the process a mapping of the kernel's.
const SHORTEST_STRETCH_PAGES: usize = 256;

pub(super) struct CommonPages {
    frames: MmapMut,
    /// By slot, the index of its frame.
    places: Vec<Option<u32>>,
}

fn anonymous_runs(member: &Member) -> impl Iterator<Item = &Run> {
    member.mappings.iter().filter(|it| matches!(it.backing, Backing::Zeros)).flat_map(|mapping| member.runs_in(mapping))
}

impl CommonPages {
    /// It takes no more than `most_bytes`, and is `None` if there are few.
    pub fn read(saved: &Checkpoint, pages: &File, most_bytes: u64) -> Result<Option<Self>> {
        let runs = || saved.members.iter().flat_map(anonymous_runs);
        let slots = || runs().flat_map(|run| &run.pages).map(|page| page.slot as usize).filter(|slot| *slot != 0);
        let mut users = vec![0u8; slots().max().map_or(0, |last| last + 1)];
        slots().for_each(|slot| users[slot] = users[slot].saturating_add(1));
        let count = users.iter().filter(|users| **users > 1).count().min(most_bytes as usize / PAGE_BYTES);
        let frames = (count >= SHORTEST_STRETCH_PAGES)
            .then(|| MmapOptions::new().len(count * PAGE_BYTES).no_reserve_swap().map_anon());
        let Some(Ok(mut frames)) = frames else { return Ok(None) };
        let _ = frames.advise(Advice::NoHugePage);
        let (mut places, mut free) = (vec![None; users.len()], frames.chunks_mut(PAGE_BYTES).zip(0..));
        for run in runs() {
            let is_wanted = |slot: u64, places: &[Option<u32>]| {
                users.get(slot as usize) > Some(&1) && places[slot as usize].is_none()
            };
            if run.pages.iter().any(|page| is_wanted(page.slot, &places)) {
                for (page, contents) in run.pages.iter().zip(read_run(pages, run)?.chunks(PAGE_BYTES)) {
                    if let Some((frame, place)) = is_wanted(page.slot, &places).then(|| free.next()).flatten() {
                        frame.copy_from_slice(contents);
                        places[page.slot as usize] = Some(place);
                    }
                }
            }
        }
        Ok(Some(Self { frames, places }))
    }

    /// Once the job's processes have been forked. dexrun's helpers would keep the frames for good.
    pub fn keep_from_helpers(&self) {
        let _ = self.frames.advise(Advice::DontFork);
    }

    /// Moves what it has of the `runs` of a new anonymous mapping into that. It gives the runs with zeros in those places.
    pub fn hand_over(&self, memory: &Memory, runs: &[Run]) -> Result<Vec<Run>> {
        let mut rest = runs.to_vec();
        let all = rest.iter_mut().flat_map(|run| (run.first_page..).zip(&mut run.pages));
        let place = |slot: u64| self.places.get(slot as usize).copied().flatten().map(u64::from);
        let mut common = Vec::from_iter(all.filter_map(|(page, stored)| Some((page, place(stored.slot)?, stored))));
        let stretches = common.chunk_by_mut(|one, next| one.0 + 1 == next.0 && one.1 + 1 == next.1);
        for stretch in stretches.filter(|stretch| stretch.len() >= SHORTEST_STRETCH_PAGES) {
            let (first, source) = (PageNumber(stretch[0].0), &self.frames[stretch[0].1 as usize * PAGE_BYTES..]);
            // SAFETY: the frames are private, anonymous and filled, and no reference to them outlives this call.
            if unsafe { memory.mappings.change().take_frames(first..first + stretch.len() as u64, source.as_ptr()) }? {
                stretch.iter_mut().for_each(|(.., stored)| **stored = ZEROS);
            }
        }
        Ok(rest)
    }

    /// This process has all that it wants.
    pub fn release(&self) {
        // SAFETY: nothing refers to the frames, or reads them again.
        let _ = unsafe { self.frames.unchecked_advise(UncheckedAdvice::DontNeed) };
    }
}
