//! Who may speak in a loop, and under which keys. Uses `base` and `wire`.
//!
//! A sender's `initiator` gets a session from its receiver's `responder`. Their greetings are
//! authenticated with the configured `key`. In protocol 2 they then run the `noise` handshake,
//! whose arithmetic `key_exchange` keeps off the workers. That gives the `cipher`s of the
//! `sessions` at each end.

mod cipher;
mod initiator;
mod key;
mod key_exchange;
mod noise;
mod responder;
mod sessions;

pub(super) use cipher::Cipher;
pub(super) use initiator::{Initiator, Liveness, Outcome as HandshakeOutcome};
pub(crate) use key::Key;
pub(crate) use key_exchange::{KeyExchange, KeyExchangeServer};
pub(crate) use noise::Reply as KeyExchangeReply;
pub(crate) use noise::{Party, Side};
pub(super) use responder::{Admission, Responder};
pub(super) use sessions::SessionId;

use crate::wire::lgcc::Version;

/// The versions of the protocol that a loop may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Versions {
    pub lowest: Version,
    pub highest: Version,
}

impl Versions {
    pub const ALL: Self = Self { lowest: Version::One, highest: Version::Two };

    pub fn only(version: Version) -> Self {
        Self { lowest: version, highest: version }
    }

    #[inline]
    pub fn contains(self, version: Version) -> bool {
        (self.lowest..=self.highest).contains(&version)
    }
}
