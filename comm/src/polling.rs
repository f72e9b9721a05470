//! Who looks for incoming frames.
//!
//! A thread that waits polls the transport itself, and while any does, the service thread is left
//! asleep. When the last stops, the transport's wake-up is armed again; see [`Fabric`](crate::fabric::Fabric).

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

use crate::endpoint::Role;
use crate::event::{self, Signal};
use crate::fabric::Poller;
use crate::pacing::Pace;
use crate::tuning::{LONGEST_SILENCE, PARTING_POLLS, POLLS_PER_CLOCK_READ};
use crate::{Endpoint, Error, Event, NodeId, os};

/// Marks a thread as polling for as long as it lives, also across a handler's panic.
pub(crate) struct PollingGuard<'a> {
    inline: &'a Endpoint,
    poller: Poller,
    /// Woken at the end, before the threads that handlers have notified.
    pub successor: Option<&'a Event>,
}

impl<'a> PollingGuard<'a> {
    pub fn start(inline: &'a Endpoint, poller: Poller) -> Self {
        event::postpone_wakes();
        inline.shared.fabric.start_polling(poller);
        Self { inline, poller, successor: None }
    }
}

impl Drop for PollingGuard<'_> {
    fn drop(&mut self) {
        self.inline.shared.fabric.stop_polling(self.poller, self.inline);
        self.successor.inspect(|successor| successor.notify());
        event::make_postponed_wakes();
    }
}

impl PollingGuard<'_> {
    /// Lets handlers' wake-ups happen, at a moment when it does no harm if one of them takes the core.
    pub fn pause_for_wakes(self) -> Self {
        if !event::has_postponed_wakes() {
            return self;
        }
        let (inline, poller) = (self.inline, self.poller);
        drop(self);
        Self::start(inline, poller)
    }
}

impl Endpoint {
    /// Waits until `event` is notified (true) or `deadline` passes (false).
    ///
    /// For [`Options::waiter_spin`](crate::Options::waiter_spin) it polls the transport and runs inline
    /// handlers on this thread, so hold no lock that they take. Then it sleeps.
    pub fn wait(&self, event: &Event, deadline: Option<Instant>) -> bool {
        self.shared.options.while_waiting(|| self.wait_after_spinning(self.shared.options.waiter_spin, event, deadline))
    }

    /// [`wait`](Self::wait) for something that may be long in coming. It polls only while a core is spare.
    pub fn wait_idly(&self, event: &Event, deadline: Option<Instant>) -> bool {
        self.shared.options.while_waiting(|| self.wait_after_spinning(Duration::ZERO, event, deadline))
    }

    fn wait_after_spinning(&self, spin: Duration, event: &Event, deadline: Option<Instant>) -> bool {
        self.spin_for(spin, deadline, || event.consume())
            || match deadline {
                Some(deadline) if deadline <= Instant::now() => event.consume(),
                Some(soon) if soon < Instant::now() + LONGEST_SILENCE => {
                    os::without_timer_slack(|| event.sleep(deadline))
                }
                _ => event.sleep(deadline),
            }
    }

    /// Waits until `condition`, whose changes `signal` announces, holds, unless `peer` fails first.
    #[inline]
    pub(crate) fn await_peer(
        &self,
        peer: NodeId,
        signal: &Signal,
        deadline: Option<Instant>,
        mut condition: impl FnMut() -> bool,
    ) -> Result<(), Error> {
        let mut holds = false;
        self.spin_until(deadline, || {
            holds = condition();
            holds || self.shared.peer(peer).is_err()
        });
        if holds { Ok(()) } else { self.sleep_for_peer(peer, signal, deadline, condition) }
    }

    /// Like [`await_peer`](Self::await_peer), without polling first.
    pub(crate) fn sleep_for_peer(
        &self,
        peer: NodeId,
        signal: &Signal,
        deadline: Option<Instant>,
        mut condition: impl FnMut() -> bool,
    ) -> Result<(), Error> {
        let mut outcome = Err(Error::Timeout { node: peer });
        signal.sleep_until(deadline, || {
            fence(SeqCst);
            let result = if condition() { Some(Ok(())) } else { self.shared.peer(peer).err().map(Err) };
            result.map(|result| outcome = result).is_some()
        });
        outcome
    }

    /// Polls until `done` (true), or until the spin time or `deadline` has run out (false).
    pub(crate) fn spin_until(&self, deadline: Option<Instant>, done: impl FnMut() -> bool) -> bool {
        self.spin_for(self.shared.options.waiter_spin, deadline, done)
    }

    fn spin_for(&self, spin: Duration, deadline: Option<Instant>, mut done: impl FnMut() -> bool) -> bool {
        if done() {
            return true;
        }
        let (options, fabric) = (&self.shared.options, &self.shared.fabric);
        let mut pace = Pace::new(options, &self.shared.allowance, fabric.waiters());
        if spin.is_zero() && !pace.is_extended() || matches!(self.role, Role::Inline) {
            return false;
        }
        let inline = match &self.role {
            Role::User(Some(threads)) => &threads.inline,
            _ => &self.with_role(Role::Inline),
        };
        let mut polling = PollingGuard::start(inline, Poller::Waiter);
        let started = pace.last_work;
        while let Some(worked) = inline.poll_briefly(pace.yields(), &mut done) {
            polling = polling.pause_for_wakes();
            let now = pace.note_looks(worked, fabric.waiters() - 1);
            if deadline.is_some_and(|deadline| now >= deadline) || now - started >= spin && !pace.is_extended() {
                return false;
            }
        }
        if options.cores.is_some() {
            (0..PARTING_POLLS).take_while(|_| fabric.poll(inline)).count();
        }
        true
    }

    /// Polls a few times. Returns whether there was work, or `None` as soon as `done` holds.
    pub(crate) fn poll_briefly(&self, yields: bool, mut done: impl FnMut() -> bool) -> Option<bool> {
        for _ in 0..POLLS_PER_CLOCK_READ {
            let worked = self.shared.fabric.poll(self);
            if done() {
                return None;
            }
            if worked {
                return Some(true);
            }
            if yields {
                std::thread::yield_now();
                break;
            }
        }
        Some(false)
    }
}
