//! Starting and ending a node's threads.

#![forbid(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use nix::sys::signal::{SigSet, SigmaskHow};

use crate::dispatch::Job;
use crate::endpoint::Role;
use crate::error::OsContext;
use crate::tuning::CLOSE_LINGER;
use crate::{Endpoint, Error, Event, Mode};

pub type StartHook = Arc<dyn Fn() + Send + Sync>;

/// Owns the threads. Dropping it closes the endpoint.
pub struct Threads {
    endpoint: Endpoint,
    /// What waiters give to inline handlers, kept here so that a wait need not count a reference.
    pub inline: Endpoint,
    /// Each thread, with the mode of the handlers that it runs.
    running: Vec<(Mode, JoinHandle<()>)>,
}

impl Threads {
    pub fn start(endpoint: Endpoint, hook: Option<&StartHook>) -> Result<Self, Error> {
        let shared = Arc::clone(&endpoint.shared);
        let mut threads = Self { inline: endpoint.with_role(Role::Inline), endpoint, running: Vec::new() };
        // Nothing can ever arrive in a mesh of one, so only a hook would miss its threads.
        if threads.endpoint.peers().is_empty() && hook.is_none() {
            return Ok(threads);
        }
        // A new thread inherits the mask, so there is no moment at which it could take a signal.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).to("block signals")?;
        let polling = shared.turns.len() + shared.helpers.calls.len();
        let started = [(Mode::Inline, polling), (Mode::Ordered, 1), (Mode::Pool, shared.options.workers)]
            .into_iter()
            .filter(|(mode, _)| shared.dispatcher.uses(*mode))
            .try_for_each(|(mode, count)| (0..count).try_for_each(|index| threads.spawn(mode, index, hook.cloned())));
        mask.thread_set_mask().to("unblock signals")?;
        started.map(|()| threads)
    }

    fn spawn(&mut self, mode: Mode, index: usize, hook: Option<StartHook>) -> Result<(), Error> {
        let (name, role) = match mode {
            Mode::Inline => ("comm-service", Role::Inline),
            Mode::Ordered => ("comm-ordered", Role::Worker),
            Mode::Pool => ("comm-worker", Role::Worker),
        };
        let endpoint = self.endpoint.with_role(role);
        let body = move || {
            let run = || {
                if let Some(hook) = hook {
                    hook();
                }
                match (mode, index.checked_sub(endpoint.shared.turns.len())) {
                    (Mode::Inline, None) => endpoint.run_service(index),
                    (Mode::Inline, Some(helper)) => endpoint.run_helper(helper),
                    _ => endpoint.run_worker(mode),
                }
            };
            // A node that has lost a thread would leave its peers waiting for ever.
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                endpoint.disconnect_all();
            }
        };
        self.running.push((mode, thread::Builder::new().name(name.into()).spawn(body).to("start a thread")?));
        Ok(())
    }
}

impl Endpoint {
    fn disconnect_all(&self) {
        self.shared.closing.store(true, SeqCst);
        for peer in self.peers().iter() {
            self.fail(peer, Error::Closed);
        }
        self.shared.fabric.wake_service();
        self.shared.turns.iter().chain(&self.shared.helpers.calls).for_each(Event::notify);
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // What has not left by then is lost, as the documentation of `Endpoint` says.
        let _ = self.endpoint.flush(Some(CLOSE_LINGER));
        self.endpoint.disconnect_all();
        for (mode, _) in self.running.iter().filter(|(mode, _)| *mode != Mode::Inline) {
            let _ = self.endpoint.shared.dispatcher.queue(*mode).sender.send(Job::Stop);
        }
        // A handler may drop the last endpoint, and its thread cannot wait for itself.
        for (_, handle) in self.running.drain(..).filter(|(_, handle)| handle.thread().id() != thread::current().id()) {
            let _ = handle.join();
        }
    }
}
