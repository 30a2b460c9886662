//! How a receiver gives its sender a session.
//!
//! It always has one session number on offer. A hello changes nothing here, and an initiation
//! counts only if it names that number. So a recorded message costs no key exchange, and neither
//! end needs to know the date.

use std::net::SocketAddr;

use super::{
    Cipher, KeyExchange, Party, SessionId, Versions,
    noise::{Reply, Step},
    sessions::Sessions,
};
use crate::{
    base::{
        stats::DropReason,
        token_bucket::TokenBucket,
        units::{Duration, Instant},
    },
    wire::lgcc::{
        Greeting, Preamble, Version, WELCOME,
        v2::{self, Exchange, NoiseMessage},
    },
};

/// A loop answers at most 100 messages of the handshake a second from its peer's address, after a
/// burst of 8, and as many from all other addresses together.
const ANSWER_SPACING: Duration = Duration::from_millis(10);
const ANSWER_BURST: u64 = 8;

/// How the session of an accepted message stands to those before it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Admission {
    /// It is the current one, or one that a rekey has joined to it.
    Continued,
    Started,
}

/// A key exchange for the session on offer.
struct PendingExchange {
    initiation: Exchange,
    source: SocketAddr,
    /// There is none while the key exchange works on it.
    response: Option<NoiseMessage>,
}

impl PendingExchange {
    fn response(&self) -> Option<Exchange> {
        let mut message = Exchange { noise: self.response?, ..self.initiation };
        message.greeting.preamble.kind = v2::RESPONSE;
        Some(message)
    }
}

pub(crate) struct Responder {
    rng: fastrand::Rng,
    versions: Versions,
    pub sessions: Sessions,
    /// The session that welcomes offer. Its first message ends the present one.
    offered: u32,
    pending: Option<PendingExchange>,
    answers_to_peer: TokenBucket,
    answers_to_others: TokenBucket,
}

impl Responder {
    pub fn new(versions: Versions, has_key: bool, mut rng: fastrand::Rng) -> Self {
        Self {
            offered: draw_session(&mut rng),
            rng,
            versions,
            sessions: Sessions::new(has_key),
            pending: None,
            answers_to_peer: TokenBucket::default(),
            answers_to_others: TokenBucket::default(),
        }
    }

    pub fn offered(&self) -> u32 {
        self.offered
    }

    fn renew_offer(&mut self) {
        (self.offered, self.pending) = (draw_session(&mut self.rng), None);
        self.sessions.set_next_keys(None);
    }

    /// Ends the session, and forgets its keys.
    pub fn close(&mut self) {
        self.sessions.clear();
        self.renew_offer();
    }

    /// Counts an answer against the limit for the address that it goes to.
    pub fn may_answer(&mut self, is_to_peer: bool, now: Instant) -> Result<(), DropReason> {
        let bucket =
            if is_to_peer { &mut self.answers_to_peer } else { &mut self.answers_to_others };
        bucket
            .take(ANSWER_SPACING, ANSWER_BURST, now)
            .then_some(())
            .ok_or(DropReason::HandshakeLimit)
    }

    /// The answer to `hello`. Its tag covers the version that it states, so nobody on the path can
    /// get a welcome of a lower one for its nonce.
    pub fn welcome(&self, hello: &Greeting) -> Result<Greeting, DropReason> {
        let version = hello.highest_version().min(self.versions.highest);
        if !self.versions.contains(version) {
            return Err(DropReason::RefusedProtocol);
        }
        Ok(Greeting { preamble: Preamble::new(version, WELCOME, self.offered), nonce: hello.nonce })
    }

    /// Takes an authentic `initiation` from `source`. Returns the response if it is a repeat, and
    /// else leaves that to [`Self::on_reply`].
    pub fn on_initiation(
        &mut self,
        initiation: &Exchange,
        source: SocketAddr,
        party: Party,
        key_exchange: &mut KeyExchange,
    ) -> Result<Option<Exchange>, DropReason> {
        if initiation.greeting.preamble.session != self.offered {
            return Err(DropReason::StaleLoopMessage);
        }
        let continues = initiation.continues.get();
        let current = self.sessions.current().filter(|id| id.version == Version::Two);
        let can_continue = continues == 0 || current.is_some_and(|id| id.number == continues);
        match &self.pending {
            Some(pending) if pending.initiation.noise == initiation.noise => {
                pending.response().map(Some).ok_or(DropReason::Duplicate)
            }
            None if can_continue => {
                key_exchange.submit(party.request(Step::Respond, *initiation))?;
                self.pending =
                    Some(PendingExchange { initiation: *initiation, source, response: None });
                Ok(None)
            }
            // Of two initiations, either may be a replay. A new offer voids both, and only the
            // real sender can take it up.
            _ => {
                self.renew_offer();
                Err(DropReason::StaleLoopMessage)
            }
        }
    }

    /// Takes the result of the key exchange. Returns the response, and where it goes.
    pub fn on_reply(&mut self, reply: Reply) -> Option<(Exchange, SocketAddr)> {
        let is_awaited = |pending: &&mut PendingExchange| {
            pending.initiation.greeting.nonce == reply.nonce && pending.response.is_none()
        };
        let pending = self.pending.as_mut().filter(is_awaited)?;
        pending.response = reply.message;
        let response = pending.response().map(|response| (response, pending.source));
        match response {
            Some(_) => self.sessions.set_next_keys(reply.keys),
            None => self.renew_offer(),
        }
        response
    }

    /// The cipher for messages of the session `id`, which may be the one on offer.
    #[inline]
    pub fn opening(&self, id: SessionId) -> Option<&Cipher> {
        let of_offer = || self.sessions.next_opening().filter(|_| id.number == self.offered);
        self.sessions.opening(id).or_else(of_offer)
    }

    /// Takes the session of an authentic message.
    #[inline]
    pub fn admit(&mut self, id: SessionId, now: Instant) -> Result<Admission, DropReason> {
        if self.sessions.contains(id) { Ok(Admission::Continued) } else { self.begin(id, now) }
    }

    #[cold]
    fn begin(&mut self, id: SessionId, now: Instant) -> Result<Admission, DropReason> {
        if id.number != self.offered {
            return Err(DropReason::StaleLoopMessage);
        }
        let is_rekey = |pending: &PendingExchange| pending.initiation.continues != 0;
        let continues = id.version == Version::Two && self.pending.as_ref().is_some_and(is_rekey);
        self.sessions.begin(id, continues, now);
        self.renew_offer();
        Ok(if continues { Admission::Continued } else { Admission::Started })
    }
}

/// Zero stands for no session.
fn draw_session(rng: &mut fastrand::Rng) -> u32 {
    rng.u32(..).max(1)
}
