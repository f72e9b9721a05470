//! Mutual proof of the mesh's secret, as a state machine without I/O.
//!
//! Both ends send a random nonce. The caller then sends a claim (who it is, whom it wants, on which
//! lane) with an HMAC-SHA256 over its role, both nonces and the claim. The acceptor checks the HMAC
//! before it reads the claim, and only then answers in kind. Every step has a fixed length.

use std::fmt;

use bincode::{Decode, Encode};
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::error::OsContext;
use crate::{Error, Lane, MeshConfig, NodeId};

/// Changes whenever nodes of two releases could not understand each other.
const PROTOCOL_VERSION: u8 = 1;
const NONCE_BYTES: usize = 32;
const CLAIM_BYTES: usize = 6;
const PROOF_BYTES: usize = CLAIM_BYTES + 32;

/// The key that admits a node to its mesh. Pass it through a pipe, never in arguments or the environment.
#[derive(Clone, Encode, Decode)]
pub struct Secret([u8; 32]);

impl Secret {
    /// A new secret from the kernel's random generator.
    pub fn generate() -> Result<Self, Error> {
        random().map(Self)
    }

    /// A key for one other purpose, which tells nothing about the secret.
    pub(super) fn derive(&self, purpose: &[u8]) -> [u8; 32] {
        self.mac().chain_update(purpose).finalize().into_bytes().into()
    }

    fn mac(&self) -> Hmac<Sha256> {
        Hmac::new_from_slice(&self.0).expect("HMAC takes keys of any length")
    }
}

impl From<[u8; 32]> for Secret {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

fn random() -> Result<[u8; 32], Error> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|cause| std::io::Error::other(cause.to_string())).to("get random bytes")?;
    Ok(bytes)
}

pub enum Verdict {
    Pending,
    Admitted(NodeId, Lane),
    /// The other end does not know the secret.
    Stranger,
    /// The other end knows the secret but describes a different mesh.
    Mismatch(NodeId, &'static str),
}

pub struct Handshake {
    /// Whom this end called, or `None` if it accepted the connection.
    pub callee: Option<(NodeId, Lane)>,
    encrypt: bool,
    pub nonce: [u8; NONCE_BYTES],
    received: [u8; NONCE_BYTES + PROOF_BYTES],
    filled: usize,
}

impl Handshake {
    /// The first thing to send is [`nonce`](Self::nonce).
    pub fn new(callee: Option<(NodeId, Lane)>, encrypt: bool) -> Result<Self, Error> {
        Ok(Self { callee, encrypt, nonce: random()?, received: [0; NONCE_BYTES + PROOF_BYTES], filled: 0 })
    }

    /// Where the next read goes. It ends with the current step, so no frame is read by accident.
    pub fn room(&mut self) -> &mut [u8] {
        let end = if self.filled < NONCE_BYTES { NONCE_BYTES } else { self.received.len() };
        &mut self.received[self.filled..end]
    }

    /// Accepts `count` bytes read into [`room`](Self::room). Returns what to send, and the state.
    pub fn advance(&mut self, count: usize, config: &MeshConfig) -> (Option<[u8; PROOF_BYTES]>, Verdict) {
        self.filled += count;
        if self.filled < self.received.len() {
            let callee = self.callee.filter(|_| self.filled == NONCE_BYTES);
            return (callee.map(|(peer, lane)| self.prove(config, peer, lane)), Verdict::Pending);
        }
        let is_caller = self.callee.is_some();
        let (claim, tag) = self.received[NONCE_BYTES..].split_at(CLAIM_BYTES);
        if self.mac(config, !is_caller, claim).verify_slice(tag).is_err() {
            // A proof that cannot pass tells a caller with the wrong secret to stop trying.
            return ((!is_caller).then_some([0; PROOF_BYTES]), Verdict::Stranger);
        }
        let peer = NodeId::new(usize::from(claim[0]) % crate::MAX_NODES);
        let lane = Lane::ALL[usize::from(claim[2]) % 2];
        let expected = self.claim(config, peer, config.node, lane);
        let in_place = match self.callee {
            Some(callee) => callee == (peer, lane),
            None => peer > config.node && peer.index() < config.addresses.len(),
        };
        let verdict = if claim[5] != PROTOCOL_VERSION {
            Verdict::Mismatch(peer, "it runs another version: install the same one on every node")
        } else if claim != expected || !in_place {
            Verdict::Mismatch(
                peer,
                "it has another list of nodes or another transport or encryption: configure all nodes alike",
            )
        } else {
            Verdict::Admitted(peer, lane)
        };
        ((!is_caller).then(|| self.prove(config, peer, lane)), verdict)
    }

    fn prove(&self, config: &MeshConfig, peer: NodeId, lane: Lane) -> [u8; PROOF_BYTES] {
        let claim = self.claim(config, config.node, peer, lane);
        let mut proof = [0; PROOF_BYTES];
        proof[..CLAIM_BYTES].copy_from_slice(&claim);
        proof[CLAIM_BYTES..].copy_from_slice(&self.mac(config, self.callee.is_some(), &claim).finalize().into_bytes());
        proof
    }

    fn mac(&self, config: &MeshConfig, by_caller: bool, claim: &[u8]) -> Hmac<Sha256> {
        let (ours, theirs) = (&self.nonce[..], &self.received[..NONCE_BYTES]);
        let (callers, acceptors) = if self.callee.is_some() { (ours, theirs) } else { (theirs, ours) };
        config
            .secret
            .mac()
            .chain_update(if by_caller { b"dex-comm call" } else { b"dex-comm take" })
            .chain_update(callers)
            .chain_update(acceptors)
            .chain_update(claim)
    }

    fn claim(&self, config: &MeshConfig, from: NodeId, to: NodeId, lane: Lane) -> [u8; CLAIM_BYTES] {
        let (nodes, transport) = (config.addresses.len(), config.transport as u8 | u8::from(self.encrypt) << 7);
        [from.index() as u8, to.index() as u8, lane.index() as u8, nodes as u8, transport, PROTOCOL_VERSION]
    }
}
