//! The sessions that one end of a loop knows, and their keys.

use super::{Cipher, cipher::Keys};
use crate::{
    base::units::{Duration, Instant},
    wire::lgcc::{Preamble, Version},
};

/// After a rekey, messages under the old keys are accepted for this long.
const OVERLAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SessionId {
    pub version: Version,
    pub number: u32,
}

impl SessionId {
    #[inline]
    pub fn of(preamble: &Preamble) -> Option<Self> {
        Some(Self { version: preamble.version()?, number: preamble.session.get() })
    }

    #[inline]
    pub fn preamble(self, kind: u8) -> Preamble {
        Preamble::new(self.version, kind, self.number)
    }
}

#[derive(Default)]
struct KeyRing {
    next: Option<Keys>,
    current: Option<Keys>,
    previous: Option<Keys>,
}

pub(crate) struct Sessions {
    current: Option<SessionId>,
    /// The session that the current one continues, and when it is forgotten.
    previous: Option<(SessionId, Instant)>,
    /// Keys are large, so only a loop with a key has room for them.
    keys: Option<Box<KeyRing>>,
}

impl Sessions {
    pub(super) fn new(has_key: bool) -> Self {
        Self { current: None, previous: None, keys: has_key.then(Box::default) }
    }

    #[inline]
    pub fn current(&self) -> Option<SessionId> {
        self.current
    }

    #[inline]
    pub fn contains(&self, id: SessionId) -> bool {
        self.current == Some(id) || self.is_previous(id)
    }

    fn is_previous(&self, id: SessionId) -> bool {
        self.previous.is_some_and(|(previous, _)| previous == id)
    }

    /// Whether a session of `version` is encrypted, and so needs a key exchange.
    #[inline]
    pub(super) fn encrypts(&self, version: Version) -> bool {
        self.keys.is_some() && version == Version::Two
    }

    /// The cipher for messages that leave, if the current session is encrypted.
    #[inline]
    pub fn sealing(&self) -> Option<&Cipher> {
        Some(&self.keys.as_ref()?.current.as_ref()?.sealing)
    }

    /// The cipher for messages of the session `id` that arrive.
    #[inline]
    pub fn opening(&self, id: SessionId) -> Option<&Cipher> {
        let ring = self.keys.as_ref()?;
        let keys = match id {
            _ if self.current == Some(id) => &ring.current,
            _ if self.is_previous(id) => &ring.previous,
            _ => return None,
        };
        keys.as_ref().map(|keys| &keys.opening)
    }

    /// The same for the session that has its keys, and has not begun.
    pub(super) fn next_opening(&self) -> Option<&Cipher> {
        Some(&self.keys.as_ref()?.next.as_ref()?.opening)
    }

    pub(super) fn set_next_keys(&mut self, keys: Option<Keys>) {
        if let Some(ring) = &mut self.keys {
            ring.next = keys;
        }
    }

    /// Makes `id` the current session. If it `continues` the old one, that lingers.
    pub(super) fn begin(&mut self, id: SessionId, continues: bool, now: Instant) {
        let old = self.current.replace(id).filter(|_| continues);
        self.previous = old.map(|old| (old, now + OVERLAP));
        if let Some(ring) = &mut self.keys {
            let keys = ring.next.take().filter(|_| id.version == Version::Two);
            ring.previous = std::mem::replace(&mut ring.current, keys).filter(|_| continues);
        }
    }

    /// When the previous session is to be forgotten.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.previous.map_or(Instant::NEVER, |(_, end)| end)
    }

    /// Forgets the previous session, if that is due.
    #[inline]
    pub fn expire(&mut self, now: Instant) {
        if self.previous.take_if(|&mut (_, end)| now >= end).is_some() {
            self.keys.iter_mut().for_each(|ring| ring.previous = None);
        }
    }

    pub(super) fn clear(&mut self) {
        (self.current, self.previous) = (None, None);
        self.keys.iter_mut().for_each(|ring| **ring = KeyRing::default());
    }
}
