//! How a sender gets a session from its receiver, and renews its keys.
//!
//! Each end draws a number that the other must repeat, so a recorded message is of no use in
//! any later session, even after a restart.

use super::{
    KeyExchange, Party, SessionId, Versions,
    noise::{Reply, Step},
    sessions::Sessions,
};
use crate::{
    base::{
        stats::DropReason,
        units::{Duration, Instant},
    },
    wire::lgcc::{
        Greeting, Preamble, Version,
        v2::{self, Exchange, NoiseMessage},
    },
};

/// A hello is repeated after 1/120 of the time that has passed without an answer, within these
/// bounds. The wait is the longer one only where no packet has come lately.
const RETRY_DIVISOR: u64 = 120;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_millis(500);
const LAST_IDLE_RETRY: Duration = Duration::from_secs(10);
/// Keys that have protected a packet are renewed after this time, as in WireGuard.
const REKEY_TIME: Duration = Duration::from_secs(120);
/// All keys are renewed after this many messages. At 1,500 bytes each, that is within the limit
/// that RFC 9001, appendix B.1, derives for AES-GCM.
const REKEY_MESSAGES: u32 = 1 << 27;
/// A session ends if a rekey has not succeeded in this time, so that nobody can keep its keys in
/// use. It also ends long before its sequence numbers come round.
const REKEY_TIMEOUT: Duration = Duration::from_secs(60);
const SESSION_MESSAGES: u32 = 1 << 30;

/// What the sender knows of its peer and its traffic.
#[derive(Clone, Copy)]
pub(crate) struct Liveness {
    /// Feedback is overdue, so the receiver may have lost the session.
    pub is_silent: bool,
    pub is_idle: bool,
    pub round_trip: Duration,
}

/// What a message or a reply has done to the sender's session.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Unchanged,
    /// There is a new session, in which the receiver's counts start again.
    Started,
    /// The session has a new number and new keys, and all else goes on.
    Rekeyed,
}

/// A request for a session.
struct Attempt {
    /// What the next answer must repeat.
    nonce: u64,
    since: Instant,
    next_retry: Instant,
    exchange: Option<PendingExchange>,
}

/// A key exchange for a session that is on offer.
#[derive(Clone, Copy)]
struct PendingExchange {
    session: u32,
    /// The session that it would continue, or zero.
    continues: u32,
    /// The message to send. There is none while the key exchange takes a step.
    initiation: Option<NoiseMessage>,
}

pub(crate) struct Initiator {
    rng: fastrand::Rng,
    versions: Versions,
    pub sessions: Sessions,
    attempt: Option<Attempt>,
    /// The last sequence number, and what it was when the session began or was last rekeyed.
    sequence: u32,
    keyed_at_sequence: u32,
    keyed_at: Instant,
    /// When the session ends for want of a rekey. It outlasts any one attempt.
    rekey_deadline: Instant,
}

impl Attempt {
    fn is_rekey(&self) -> bool {
        self.exchange.is_some_and(|exchange| exchange.continues != 0)
    }
}

impl PendingExchange {
    fn message(self, nonce: u64, noise: NoiseMessage) -> Exchange {
        let preamble = Preamble::new(Version::Two, v2::INITIATION, self.session);
        let greeting = Greeting { preamble, nonce: nonce.into() };
        Exchange { greeting, continues: self.continues.into(), noise }
    }
}

impl Initiator {
    pub fn new(versions: Versions, has_key: bool, rng: fastrand::Rng) -> Self {
        Self {
            rng,
            versions,
            sessions: Sessions::new(has_key),
            attempt: None,
            sequence: 0,
            keyed_at_sequence: 0,
            keyed_at: Instant::START,
            rekey_deadline: Instant::NEVER,
        }
    }

    #[inline]
    pub fn sequence(&self) -> u32 {
        self.sequence
    }

    /// Takes `count` sequence numbers, and returns the first.
    #[inline]
    pub fn take_sequence(&mut self, count: u32) -> u32 {
        let first = self.sequence.wrapping_add(1);
        self.sequence = self.sequence.wrapping_add(count);
        first
    }

    #[inline]
    fn messages(&self) -> u32 {
        self.sequence.wrapping_sub(self.keyed_at_sequence)
    }

    /// Ends the session, and forgets its keys.
    pub fn close(&mut self) {
        self.sessions.clear();
        self.rekey_deadline = Instant::NEVER;
        (self.attempt, self.keyed_at_sequence) = (None, self.sequence);
    }

    /// The hello and the initiation that are due.
    #[inline]
    pub fn poll(&mut self, peer: Liveness, now: Instant) -> (Option<Greeting>, Option<Exchange>) {
        self.sessions.expire(now);
        if self.messages() >= SESSION_MESSAGES || now >= self.rekey_deadline {
            self.close();
        }
        let needs_session = self.sessions.current().is_none() || peer.is_silent;
        self.attempt.take_if(|attempt| !needs_session && !attempt.is_rekey());
        if needs_session && self.attempt.is_none() {
            let nonce = self.rng.u64(..);
            self.attempt = Some(Attempt { nonce, since: now, next_retry: now, exchange: None });
        }
        let Some(attempt) = &mut self.attempt else { return (None, None) };
        let longest = if peer.is_idle { LAST_IDLE_RETRY } else { LAST_RETRY };
        let wait = match needs_session {
            true => ((now - attempt.since) / RETRY_DIVISOR).clamp(FIRST_RETRY, longest),
            false => FIRST_RETRY + peer.round_trip * 2,
        };
        // Traffic that has come since the last hello shortens the wait.
        attempt.next_retry = attempt.next_retry.min(now + wait);
        if now < attempt.next_retry {
            return (None, None);
        }
        attempt.next_retry = now + wait;
        // The hello goes on, since the peer may restart, even as another version.
        let hello = needs_session.then(|| Greeting::hello(self.versions.highest, attempt.nonce));
        let initiation = |pending: PendingExchange| {
            pending.initiation.map(|noise| pending.message(attempt.nonce, noise))
        };
        (hello, attempt.exchange.and_then(initiation))
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        let retry = self.attempt.as_ref().map_or(Instant::NEVER, |attempt| attempt.next_retry);
        retry.min(self.rekey_deadline).min(self.sessions.deadline())
    }

    /// Ends the wait for the next hello, if there is one.
    pub fn retry_at(&mut self, now: Instant) {
        self.attempt.iter_mut().for_each(|attempt| attempt.next_retry = now);
    }

    /// Whether `greeting` repeats this end's own nonce.
    pub fn is_own(&self, greeting: &Greeting) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.nonce == greeting.nonce.get())
    }

    /// Takes the session that `welcome` offers. `party` is `None` for a loop without a key.
    pub fn on_welcome(
        &mut self,
        welcome: &Greeting,
        party: Option<Party>,
        key_exchange: &mut KeyExchange,
        now: Instant,
    ) -> Result<Outcome, DropReason> {
        let id = SessionId::of(&welcome.preamble).filter(|_| self.is_own(welcome));
        let id = id.ok_or(DropReason::StaleLoopMessage)?;
        if !self.versions.contains(id.version) {
            return Err(DropReason::RefusedProtocol);
        }
        match party.filter(|_| self.sessions.encrypts(id.version)) {
            Some(party) => {
                self.exchange_keys(id.number, 0, party, key_exchange, now)?;
                Ok(Outcome::Unchanged)
            }
            None => Ok(self.begin(id, false, now)),
        }
    }

    /// When the keys are to be renewed, if a packet was last sent at `last_packet`.
    #[inline]
    pub fn rekey_due(&self, last_packet: Option<Instant>) -> Instant {
        match self.sessions.sealing() {
            None => Instant::NEVER,
            _ if self.messages() >= REKEY_MESSAGES => Instant::START,
            _ if last_packet >= Some(self.keyed_at) => self.keyed_at + REKEY_TIME,
            _ => Instant::NEVER,
        }
    }

    /// Asks for new keys, under the session number that the receiver has `offered`. If the key
    /// exchange is busy, the next report brings another chance.
    #[cold]
    pub fn rekey(&mut self, offered: u32, party: Party, exchange: &mut KeyExchange, now: Instant) {
        // A report that was sent before the last rekey offers the session that is now in use.
        if let Some(current) = self.sessions.current().filter(|id| id.number != offered) {
            self.rekey_deadline = self.rekey_deadline.min(now + REKEY_TIMEOUT);
            _ = self.exchange_keys(offered, current.number, party, exchange, now);
        }
    }

    fn exchange_keys(
        &mut self,
        session: u32,
        continues: u32,
        party: Party,
        key_exchange: &mut KeyExchange,
        now: Instant,
    ) -> Result<(), DropReason> {
        let attempt = self.attempt.as_ref();
        if attempt.and_then(|attempt| attempt.exchange).is_some_and(|old| old.session == session) {
            return Ok(());
        }
        // With a new nonce, no late welcome can bring an older offer back.
        let nonce = self.rng.u64(..);
        let same_purpose = attempt.filter(|attempt| attempt.is_rekey() == (continues != 0));
        let since = same_purpose.map_or(now, |attempt| attempt.since);
        let pending = PendingExchange { session, continues, initiation: None };
        let unwritten = pending.message(nonce, [0; size_of::<NoiseMessage>()]);
        key_exchange.submit(party.request(Step::Initiate, unwritten))?;
        let next_retry = now + FIRST_RETRY;
        self.attempt = Some(Attempt { nonce, since, next_retry, exchange: Some(pending) });
        Ok(())
    }

    pub fn on_response(
        &mut self,
        response: &Exchange,
        party: Party,
        key_exchange: &mut KeyExchange,
    ) -> Result<(), DropReason> {
        let is_own = self.is_own(&response.greeting);
        let pending = self.attempt.as_mut().and_then(|attempt| attempt.exchange.as_mut());
        let pending = pending.filter(|pending| is_own && pending.initiation.is_some());
        let pending = pending.ok_or(DropReason::StaleLoopMessage)?;
        key_exchange.submit(party.request(Step::Finish, *response))?;
        pending.initiation = None;
        Ok(())
    }

    /// Takes the result of a step of the key exchange.
    pub fn on_reply(&mut self, reply: Reply, now: Instant) -> Outcome {
        let attempt = self.attempt.as_mut().filter(|attempt| attempt.nonce == reply.nonce);
        let Some(Attempt { exchange: Some(pending), next_retry, .. }) = attempt else {
            return Outcome::Unchanged;
        };
        if let Some(keys) = reply.keys {
            let id = SessionId { version: Version::Two, number: pending.session };
            let continues = pending.continues != 0;
            self.sessions.set_next_keys(Some(keys));
            return self.begin(id, continues, now);
        }
        (pending.initiation, *next_retry) = (reply.message, now);
        if reply.message.is_none() {
            self.attempt = None;
        }
        Outcome::Unchanged
    }

    fn begin(&mut self, id: SessionId, continues: bool, now: Instant) -> Outcome {
        self.sessions.begin(id, continues, now);
        self.rekey_deadline = Instant::NEVER;
        if !continues {
            self.sequence = 0;
        }
        (self.attempt, self.keyed_at_sequence, self.keyed_at) = (None, self.sequence, now);
        if continues { Outcome::Rekeyed } else { Outcome::Started }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{dataplane::loops::Key, testing::at_millis};

    const ANSWERING: Liveness =
        Liveness { is_silent: false, is_idle: true, round_trip: Duration::from_millis(40) };

    fn session(number: u32) -> SessionId {
        SessionId { version: Version::Two, number }
    }

    fn initiator() -> Initiator {
        let mut initiator = Initiator::new(Versions::ALL, true, fastrand::Rng::with_seed(1));
        initiator.begin(session(1), false, Instant::START);
        initiator
    }

    #[test]
    fn a_welcome_in_between_does_not_give_a_rekey_more_time() {
        let (mut initiator, key) = (initiator(), Key::new(&[7; 32]).unwrap());
        let party = Party { slot: 0, loop_id: 1, key: &key };
        for (offered, millis) in [(2, 0), (4, 30_000), (6, 59_000)] {
            let (now, exchange) = (at_millis(millis), &mut KeyExchange::new());
            initiator.rekey(offered, party, exchange, now);
            initiator.exchange_keys(offered + 1, 0, party, exchange, now).unwrap();
            initiator.poll(ANSWERING, now);
        }
        assert!(
            initiator.sessions.current().is_some() && initiator.deadline() == at_millis(60_000)
        );
        initiator.poll(ANSWERING, at_millis(60_000));
        assert!(initiator.sessions.current().is_none());
    }

    #[test]
    fn an_idle_sender_wakes_to_forget_its_old_keys() {
        let mut initiator = initiator();
        initiator.begin(session(2), true, at_millis(1000));
        assert_eq!(initiator.deadline(), at_millis(11_000));
        initiator.poll(ANSWERING, at_millis(11_000));
        assert!(!initiator.sessions.contains(session(1)) && initiator.deadline() == Instant::NEVER);
    }
}
