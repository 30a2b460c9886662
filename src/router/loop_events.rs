//! What a loop has to tell the operator. A worker writes no log, so it queues these for the thread
//! that does.

use crossbeam::queue::ArrayQueue;

use crate::wire::lgcc::Version;

/// The most events that wait. A loop that finds no room tries again in its next turn.
pub(super) const EVENT_LIMIT: usize = 256;

/// Events, each after the slot of its loop.
pub(super) type Events = ArrayQueue<(u16, LoopEvent)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LoopEvent {
    /// The loop has a session of this version, and had none or another before.
    Protocol { version: Version, has_key: bool },
    /// The peer speaks only a version that the config refuses.
    Refused,
    /// The largest inner packet has changed.
    Mtu(u16),
    /// The peer has been silent for so long that its session and learned address are forgotten.
    PeerExpired,
}

/// Keeps a loop from telling the same thing twice.
pub(super) struct Announcer {
    /// What is true of the loop's peer, and what was last said of it.
    pub standing: Option<LoopEvent>,
    announced: Option<LoopEvent>,
    announced_mtu: u16,
}

impl Announcer {
    pub fn new(mtu: u16) -> Self {
        Self { standing: None, announced: None, announced_mtu: mtu }
    }

    #[inline]
    pub fn poll(&mut self, slot: u16, mtu: u16, events: &Events) {
        if let Some(event) = self.standing.filter(|_| self.standing != self.announced)
            && events.push((slot, event)).is_ok()
        {
            self.announced = self.standing;
        }
        if mtu != self.announced_mtu && events.push((slot, LoopEvent::Mtu(mtu))).is_ok() {
            self.announced_mtu = mtu;
        }
    }
}
