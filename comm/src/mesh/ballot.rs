//! Taking the steps of a set-up together, over the connections on which the nodes have met.
//!
//! After each step every node tells every other how it went. So all learn of a failure in the same round, and the
//! connections are then empty and fit for another transport.

use std::io::{self, Write};
use std::net::TcpStream;

use bincode::{Decode, Encode};

use super::{Site, Sockets};
use crate::fabric::PerPeer;
use crate::{Error, Lane, NodeId};

const MOST_VOTE_BYTES: usize = 4096;

/// Why a set-up has stopped.
pub enum Setback {
    /// A step has failed on this node, the first in order where it did.
    Declined(NodeId, String),
    /// The nodes may disagree about how far it got.
    Broken(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Broken(error)
    }
}

pub struct Ballot<'a> {
    pub(super) site: &'a Site,
    pub sockets: &'a Sockets,
}

impl Ballot<'_> {
    /// Tells each peer `say(peer)`, or the error, and gives what they have said.
    pub fn exchange<S, T: Encode + Decode<()>>(
        &self,
        outcome: Result<S, Error>,
        say: impl Fn(&S, NodeId) -> T,
    ) -> Result<(S, PerPeer<T>), Setback> {
        let Site { node, nodes, .. } = *self.site;
        let outcome = outcome.map_err(|error| if let Error::Rdma(cause) = error { cause } else { error.to_string() });
        PerPeer::try_new(node, nodes, |peer| {
            let vote = crate::encoding::encode(&outcome.as_ref().map(|state| say(state, peer)));
            self.blocking(peer, |mut socket| socket.write_all(&vote?))
        })?;
        let votes: PerPeer<Result<T, String>> = PerPeer::try_new(node, nodes, |peer| {
            self.blocking(peer, |socket| crate::encoding::read::<_, MOST_VOTE_BYTES>(socket))
        })?;
        let objection = |voter| if voter == node { outcome.as_ref().err() } else { votes[voter].as_ref().err() };
        if let Some(declined) = (0..nodes).map(NodeId::new).find_map(|voter| Some((voter, objection(voter)?))) {
            return Err(Setback::Declined(declined.0, declined.1.clone()));
        }
        Ok((outcome.map_err(Error::Rdma)?, votes.try_map(|_, vote| vote.map_err(Error::Rdma))?))
    }

    /// A round with nothing to tell but the outcome.
    pub fn agree<S>(&self, outcome: Result<S, Error>) -> Result<S, Setback> {
        self.exchange(outcome, |_, _| ()).map(|(state, _)| state)
    }

    fn blocking<T>(&self, peer: NodeId, act: impl FnOnce(&TcpStream) -> io::Result<T>) -> Result<T, Error> {
        let socket = self.sockets.get(peer, Lane::Control);
        let result = socket
            .set_nonblocking(false)
            .and_then(|()| socket.set_read_timeout(Some(self.site.options.connect_timeout)))
            .and_then(|()| act(socket))
            .and_then(|result| socket.set_nonblocking(true).map(|()| result));
        result.map_err(|cause| Error::Connect {
            node: peer,
            cause: format!("it did not finish setting up RDMA ({cause})"),
        })
    }
}
