//! Agreeing on keys for each authenticated connection, with a Noise handshake that the mesh's secret keys.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use snow::{HandshakeState, StatelessTransportState};

use super::{MeshConfig, Sockets};
use crate::{Error, Lane, NodeId, NodeSet};

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// Both messages of the pattern are a public key and a tag.
const MESSAGE_BYTES: usize = 48;

/// For each peer and lane. It is empty in a mesh that does not encrypt.
#[derive(Default)]
pub struct Keys(BTreeMap<(NodeId, usize), StatelessTransportState>);

impl Keys {
    pub fn take(&mut self, peer: NodeId, lane: Lane) -> Option<StatelessTransportState> {
        self.0.remove(&(peer, lane.index()))
    }
}

pub fn agree(config: &MeshConfig, sockets: &Sockets, timeout: Duration) -> Result<Keys, Error> {
    let failed =
        |node| move |cause: io::Error| Error::Connect { node, cause: format!("it did not agree on a key ({cause})") };
    let mut handshakes = Vec::new();
    for peer in NodeSet::first(config.addresses.len()).without(config.node).iter() {
        for lane in Lane::ALL {
            handshakes.push((peer, lane, begin(config, peer, lane).map_err(refused).map_err(failed(peer))?));
        }
    }
    // Each step is taken with all peers before the next, so no two nodes wait for each other.
    for by_initiators in [true, false, false, true] {
        for (peer, lane, handshake) in &mut handshakes {
            if handshake.is_initiator() == by_initiators {
                step(handshake, sockets.get(*peer, *lane), timeout).map_err(failed(*peer))?;
            }
        }
    }
    let finish = |(peer, lane, handshake): (NodeId, Lane, HandshakeState)| {
        let keys = handshake.into_stateless_transport_mode().map_err(refused).map_err(failed(peer))?;
        Ok(((peer, lane.index()), keys))
    };
    handshakes.into_iter().map(finish).collect::<Result<_, _>>().map(Keys)
}

fn begin(config: &MeshConfig, peer: NodeId, lane: Lane) -> Result<HandshakeState, snow::Error> {
    // The prologue ties the keys to one connection, so that nobody can swap two.
    let prologue = [config.node.min(peer).index() as u8, config.node.max(peer).index() as u8, lane.index() as u8];
    let key = config.secret.derive(b"dex-comm noise");
    let builder = snow::Builder::new(PATTERN.parse()?).prologue(&prologue)?.psk(0, &key)?;
    if config.node > peer { builder.build_initiator() } else { builder.build_responder() }
}

fn step(handshake: &mut HandshakeState, mut stream: &TcpStream, timeout: Duration) -> io::Result<()> {
    let mut message = [0; MESSAGE_BYTES];
    if handshake.is_my_turn() {
        handshake.write_message(&[], &mut message).map_err(refused)?;
        return stream.write_all(&message);
    }
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.read_exact(&mut message)?;
    handshake.read_message(&message, &mut []).map_err(refused)?;
    stream.set_nonblocking(true)
}

fn refused(cause: snow::Error) -> io::Error {
    io::Error::other(cause.to_string())
}
