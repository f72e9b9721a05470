//! Requests and their replies.

#![forbid(unsafe_code)]

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bincode::Encode;

use crate::endpoint::Shared;
use crate::frame::{self, Class, Header};
use crate::message::wire_kind;
use crate::send::{deadline_after, header_for};
use crate::{Endpoint, Error, NodeId, NodeSet, Request};

impl Endpoint {
    /// Sends a request and waits for the reply: polling at first, which may run inline handlers, then asleep.
    pub fn request<R: Request>(&self, to: NodeId, request: &R, timeout: Option<Duration>) -> Result<R::Reply, Error> {
        self.request_with(to, request, 0, |_| {}, timeout)
    }

    /// Like [`request`](Self::request), with a payload as for [`post_with`](Self::post_with).
    pub fn request_with<R: Request>(
        &self,
        to: NodeId,
        request: &R,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
        timeout: Option<Duration>,
    ) -> Result<R::Reply, Error> {
        let mut only = None;
        self.call(NodeSet::only(to), request, payload_len, fill, timeout, |reply| only = Some(reply))?;
        only.ok_or(Error::NotAPeer(to))
    }

    /// Sends one request to a set of nodes and returns their replies in node order, or the first error.
    pub fn request_all<R: Request>(
        &self,
        to: NodeSet,
        request: &R,
        timeout: Option<Duration>,
    ) -> Result<Vec<R::Reply>, Error> {
        let mut replies = Vec::with_capacity(to.len());
        if !to.is_empty() {
            self.call(to, request, 0, |_| {}, timeout, |reply| replies.push(reply))?;
        }
        Ok(replies)
    }

    /// A payload can go to one node only.
    fn call<R: Request>(
        &self,
        to: NodeSet,
        request: &R,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
        timeout: Option<Duration>,
        mut accept: impl FnMut(R::Reply),
    ) -> Result<(), Error> {
        self.check_may_wait()?;
        let shared = &*self.shared;
        let mut header = header_for(Class::Request, request, payload_len)?;
        // Opened before sending: a peer that fails from now on either ends the call or refuses the frame.
        let call = shared.calls.open(to)?;
        header.call = call.number;
        let mut fill = Some(fill);
        for node in to.iter() {
            let fill = |payload: &mut [u8]| fill.take().map_or((), |fill| fill(payload));
            if let Err(error) = shared.transmit::<R>(node, header, request, fill) {
                shared.calls.answer(call.number, node, Err(error));
            }
        }
        let deadline = deadline_after(timeout);
        self.shared
            .options
            .while_waiting(|| self.spin_until(deadline, || call.done.consume()) || call.done.sleep(deadline));
        let outcome = shared.calls.close(call, |replies| {
            replies.in_node_order().try_for_each(|(node, bytes)| {
                frame::decode(bytes, "reply").map(&mut accept).map_err(|cause| Error::BadFrame { node, cause })
            })
        });
        if let Err(error @ Error::BadFrame { node, .. }) = &outcome {
            self.fail(*node, error.clone());
        }
        outcome
    }
}

/// The duty to answer one request. It can be kept, and answered later from any thread.
///
/// If it is dropped instead, the requester gets [`Error::Unanswered`].
pub struct Responder<R: Request> {
    /// `None` once the reply has gone.
    shared: Option<Arc<Shared>>,
    to: NodeId,
    call: u32,
    request: PhantomData<fn(R)>,
}

impl<R: Request> Responder<R> {
    pub(crate) fn new(endpoint: &Endpoint, to: NodeId, call: u32) -> Self {
        Self { shared: Some(Arc::clone(&endpoint.shared)), to, call, request: PhantomData }
    }

    /// Sends the reply. Like [`Endpoint::post`], it never waits.
    pub fn reply(mut self, reply: &R::Reply) -> Result<(), Error> {
        self.finish(Class::Reply, reply)
    }

    fn finish(&mut self, class: Class, body: &impl Encode) -> Result<(), Error> {
        let header = Header::new(class, wire_kind::<R>(), self.call, body, 0)?;
        self.shared.take().map_or(Ok(()), |shared| shared.transmit::<R>(self.to, header, body, |_| {}).map(drop))
    }
}

impl<R: Request> Drop for Responder<R> {
    fn drop(&mut self) {
        // It fails only if the requester is gone.
        let _ = self.finish(Class::Unanswered, &());
    }
}
