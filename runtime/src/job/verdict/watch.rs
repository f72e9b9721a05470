//! When to speak while the job runs: once a verdict has held for a whole period, and again when another has.

use std::collections::VecDeque;

use super::{Evidence, Verdict};

pub const READINGS_PER_PERIOD: usize = 10;

#[derive(Default)]
pub struct Watch {
    /// Each covers the job from its start.
    readings: VecDeque<Evidence>,
    /// What the user was told last. At first that is that all is well.
    pub told: Option<Verdict>,
}

impl Watch {
    /// Gives the last period, if the user is to be told of it.
    pub fn handle_reading(&mut self, reading: Evidence) -> Option<Evidence> {
        self.readings.push_back(reading);
        if self.readings.len() <= READINGS_PER_PERIOD {
            return None;
        }
        let first = self.readings.pop_front()?;
        let (middle, last) = (&self.readings[READINGS_PER_PERIOD / 2 - 1], self.readings.back()?);
        let period = last.since(&first);
        // A period with a change of phase in it may look like neither.
        let is_steady = [middle.since(&first), last.since(middle)].iter().all(|half| half.judge() == period.judge());
        (is_steady && std::mem::replace(&mut self.told, period.judge()) != self.told).then(|| {
            self.readings.drain(..READINGS_PER_PERIOD - 1);
            period
        })
    }

    /// The job has been stopped, which says nothing about it.
    pub fn handle_gap(&mut self) {
        self.readings.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_phase_is_told_once() {
        let (mut watch, mut job, mut told) = (Watch::default(), Evidence::default(), Vec::new());
        job.usage.cpu_of_nodes = vec![0.0; 2];
        for (readings, load) in
            [(30, [1.0, 1.0]), (4, [0.0, 0.0]), (30, [1.0, 0.0]), (30, [0.0, 0.0]), (30, [1.0, 1.0])]
        {
            for _ in 0..readings {
                job.elapsed += 1.0;
                job.usage.cpu_of_nodes.iter_mut().zip(load).for_each(|(cpu, more)| *cpu += more);
                told.extend(watch.handle_reading(job.clone()).map(|period| period.judge()));
            }
        }
        assert_eq!(told, [Some(Verdict::OneBusyThread), Some(Verdict::WaitingForIo), None]);
    }
}
