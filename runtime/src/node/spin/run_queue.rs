//! Sharing a node's cores between threads that work and threads that spin.
//!
//! A spinner is parked only while that leaves no core idle. The thread that gives a core up looks at the words that the
//! parked ones [watch](Watch), and hands it to one whose word has changed. So a hand-over costs the same however many wait.
//!
//! It needs no context switch either. The host thread of the one that parks **carries** the next: it runs that one's code, as
//! a **passenger**, until that parks too or needs its own host thread. A thread is thus running, parked, or on a ride,
//! which counts as running. Its [`Rider`] lies in its seat unless it is running.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use dex_migrate::{Context, Tid};
use parking_lot::{Mutex, MutexGuard};

use super::looks::Looks;
use super::watch::{Prospect, Watch};
use crate::arch::HostBlock;
use crate::host::SigInfo;

/// The sampler's ticks after which a parked thread looks again in any case, since it may have work while no core is given up.
const MOST_TICKS: u32 = 2;
/// The same for one whose words are known. It may still be counting, or reading the clock.
const MOST_TICKS_WHILE_WATCHING: u32 = 8;

/// All that another host thread needs to run a parked thread's code.
pub struct Rider {
    pub tid: Tid,
    pub cpu: u32,
    pub context: Context,
    pub looks: Looks,
    /// What has ended its last ride, and is for its own host thread to deal with.
    pub trap: Option<SigInfo>,
}

pub struct Seat {
    pub thread: Arc<HostBlock>,
    pub rider: Mutex<Option<Rider>>,
}

struct Parked {
    seat: Arc<Seat>,
    watch: Watch,
    ticks_left: u32,
}

struct Ride {
    carrier: Arc<Seat>,
    passenger: Arc<Seat>,
    /// The passenger's own host thread waits for it.
    is_recalled: bool,
}

#[derive(Default)]
struct Line {
    /// The oldest first.
    parked: VecDeque<Parked>,
    rides: Vec<Ride>,
}

pub struct RunQueue {
    cores: isize,
    /// Other nodes run on the same cores, and their threads are not counted here.
    pub shares_cores: bool,
    /// The program's threads on this node that are not parked, asleep or in a call to the origin.
    running: AtomicIsize,
    line: Mutex<Line>,
}

pub enum Turn {
    /// The thread is parked, and its host thread is to carry this passenger first, if any.
    GivenAway(Option<Arc<Seat>>),
    /// No other thread of this node is known to want the core.
    Unwanted,
}

impl Line {
    fn park(&mut self, seat: &Arc<Seat>, watch: Watch) {
        let ticks_left = if watch.is_confirmed() { MOST_TICKS_WHILE_WATCHING } else { MOST_TICKS };
        self.parked.push_back(Parked { seat: Arc::clone(seat), watch, ticks_left });
    }

    /// The oldest of those with the best prospect, unless that is worse than `least`.
    fn take_best(&mut self, least: Prospect) -> Option<Arc<Seat>> {
        let mut best: Option<(Prospect, usize)> = None;
        for (index, prospect) in self.parked.iter().map(|it| it.watch.prospect()).enumerate() {
            best = Some(best.map_or((prospect, index), |best| best.min((prospect, index))));
            if prospect == Prospect::Changed {
                break;
            }
        }
        Some(self.parked.remove(best.filter(|(prospect, _)| *prospect <= least)?.1)?.seat)
    }

    fn place_of(&self, seat: &Arc<Seat>) -> Option<usize> {
        self.parked.iter().position(|parked| Arc::ptr_eq(&parked.seat, seat))
    }

    fn is_carrier(&self, seat: &Arc<Seat>) -> bool {
        self.rides.iter().any(|ride| Arc::ptr_eq(&ride.carrier, seat))
    }

    fn ride_of(&self, passenger: &Arc<Seat>) -> Option<usize> {
        self.rides.iter().position(|ride| Arc::ptr_eq(&ride.passenger, passenger))
    }

    fn end_ride(&mut self, passenger: &Arc<Seat>) -> Ride {
        self.rides.swap_remove(self.ride_of(passenger).expect("only its carrier ends a ride"))
    }

    /// For a thread that has been taken out of the line. A carrier cannot end while it is listed, so it is safe to interrupt.
    fn call(&self, seat: &Arc<Seat>) {
        if self.is_carrier(seat) {
            seat.thread.interrupt();
        }
    }

    /// Says whether `next` has become the passenger of `carrier`. If not, the caller must wake it.
    fn board(&mut self, carrier: &Arc<Seat>, next: &Arc<Seat>) -> bool {
        let may_ride = !self.is_carrier(next) && self.place_of(carrier).is_some();
        match may_ride {
            true => {
                self.rides.push(Ride { carrier: Arc::clone(carrier), passenger: Arc::clone(next), is_recalled: false })
            }
            false => self.call(next),
        }
        may_ride
    }
}

impl RunQueue {
    pub(super) fn new(cores: usize, shares_cores: bool) -> Self {
        Self { cores: cores as isize, shares_cores, running: AtomicIsize::new(0), line: Mutex::default() }
    }

    /// Whether a thread that spins here may be keeping another from a core.
    pub fn is_crowded(&self) -> bool {
        self.shares_cores || self.running.load(Relaxed) + self.line.lock().parked.len() as isize > self.cores
    }

    pub fn start_running(&self) {
        self.running.fetch_add(1, Relaxed);
    }

    /// For a call that will probably return at once, so that the thread's core is not handed on.
    pub fn pause_running(&self) {
        self.running.fetch_sub(1, Relaxed);
    }

    /// The thread sleeps, leaves or ends. Some thread takes its core, if only to watch for the others.
    pub fn stop_running(&self) {
        if self.running.fetch_sub(1, Relaxed) <= self.cores {
            let mut line = self.line.lock();
            let next = line.take_best(Prospect::Unchanged).inspect(|next| line.call(next));
            drop(line);
            next.inspect(|next| self.release(next));
        }
    }

    /// Lets another thread have the core of one that spins, whose `rider` is asked for if it is parked.
    pub fn give_way(&self, seat: &Arc<Seat>, watch: Watch, rider: impl FnOnce() -> Rider) -> Turn {
        let mut line = self.line.lock();
        let is_needed = self.running.load(Relaxed) <= self.cores;
        let next = is_needed.then(|| line.take_best(Prospect::Unknown)).flatten();
        if is_needed && next.is_none() {
            return Turn::Unwanted;
        }
        *seat.rider.lock() = Some(rider());
        line.park(seat, watch);
        Turn::GivenAway(self.hand_on(line, seat, next))
    }

    /// The passenger waits for `watch`, or else needs its own host thread. Gives the next one.
    pub fn end_ride(&self, passenger: &Arc<Seat>, watch: Option<Watch>) -> Option<Arc<Seat>> {
        let mut line = self.line.lock();
        let Ride { carrier, is_recalled, .. } = line.end_ride(passenger);
        let (is_needed, watch) = (self.running.load(Relaxed) <= self.cores, watch.filter(|_| !is_recalled));
        let next = (is_needed && watch.is_some()).then(|| line.take_best(Prospect::Unknown)).flatten();
        let Some(watch) = watch.filter(|_| next.is_some() || !is_needed) else {
            drop(line);
            passenger.thread.event.notify();
            return None;
        };
        line.park(passenger, watch);
        let is_carriers_turn = next.as_ref().is_some_and(|next| Arc::ptr_eq(next, &carrier));
        if is_carriers_turn { None } else { self.hand_on(line, &carrier, next) }
    }

    /// A thread has been parked, and its core goes to `next`. Gives that back if it is to be carried.
    fn hand_on(
        &self,
        mut line: MutexGuard<'_, Line>,
        carrier: &Arc<Seat>,
        next: Option<Arc<Seat>>,
    ) -> Option<Arc<Seat>> {
        let Some(next) = next else {
            self.pause_running();
            return None;
        };
        if line.board(carrier, &next) {
            return Some(next);
        }
        drop(line);
        next.thread.event.notify();
        None
    }

    /// Whether a thread that has given way has yet to be called.
    pub fn is_waiting(&self, seat: &Arc<Seat>) -> bool {
        let line = self.line.lock();
        line.place_of(seat).or(line.ride_of(seat)).is_some()
    }

    /// For a thread that has given way and is to go on, called or not. `None` means that it is on a ride. That is being ended,
    /// and its event will say so.
    pub fn reclaim(&self, seat: &Arc<Seat>) -> Option<Rider> {
        let mut line = self.line.lock();
        if let Some(ride) = line.ride_of(seat).map(|index| &mut line.rides[index]) {
            ride.is_recalled = true;
            ride.carrier.thread.interrupt();
            return None;
        } else if let Some(index) = line.place_of(seat) {
            line.parked.remove(index);
            self.start_running();
        }
        Some(seat.rider.lock().take().expect("a thread that is not running has its rider in its seat"))
    }

    /// Lets those look again that are overdue. Says whether any thread was parked.
    pub(super) fn tick(&self) -> bool {
        let mut line = self.line.lock();
        line.parked.iter_mut().for_each(|it| it.ticks_left -= 1);
        let had_any = !line.parked.is_empty();
        let overdue: VecDeque<_>;
        (overdue, line.parked) = line.parked.drain(..).partition(|it| it.ticks_left == 0);
        overdue.iter().for_each(|parked| line.call(&parked.seat));
        drop(line);
        overdue.iter().for_each(|parked| self.release(&parked.seat));
        had_any
    }

    fn release(&self, seat: &Seat) {
        self.start_running();
        seat.thread.event.notify();
    }
}
