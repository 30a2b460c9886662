//! Keeps each flow in order while one of its packets is being repaired.
//!
//! A packet waits if its predecessor is missing, or waits itself. So the packets of a flow form a
//! chain behind a gap, and other flows pass. Chains whose wait is over take turns to leave.

use std::{collections::HashMap, num::NonZeroU64};

use super::{Gaps, Order, gaps::MAX_GAP_LEN};
use crate::base::io::Buffer;

/// The most packets that wait in one worker. Further ones go on out of order.
pub(crate) const HELD_LIMIT: usize = 8192;

/// A loop's slot, a count of its sessions, and a packet number.
type Key = NonZeroU64;

/// A packet that waits, or a missing one that is waited for.
struct Entry<B> {
    frame: Option<B>,
    /// The packet that waits for this one.
    successor: Option<Key>,
    /// The next in the queue of packets that may leave.
    next_ready: Option<Key>,
}

/// The waiting packets of all of a worker's loops.
pub(crate) struct HeldPackets<B> {
    entries: HashMap<Key, Entry<B>>,
    frames: usize,
}

impl<B> HeldPackets<B> {
    /// Each frame brings at most one other entry. A map that is never more than half full cleans
    /// up in place, so this one does not allocate again.
    pub(super) fn new() -> Self {
        Self { entries: HashMap::with_capacity(4 * HELD_LIMIT + 2), frames: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.frames
    }
}

/// One loop's part of the [`HeldPackets`].
pub(crate) struct Reorder {
    slot: u16,
    session: u16,
    /// The first and the last of the packets that may leave.
    ready: Option<(Key, Key)>,
    packets: u32,
    bytes: u64,
}

impl Reorder {
    pub fn new(slot: u16) -> Self {
        Self { slot, session: 0, ready: None, packets: 0, bytes: 0 }
    }

    /// Keeps a new session's numbers apart from those that still wait.
    pub fn restart(&mut self) {
        self.session = self.session.wrapping_add(1);
    }

    fn key(&self, number: u32) -> Key {
        let bits = u64::from(self.slot) << 48 | u64::from(self.session) << 32 | u64::from(number);
        Key::MIN.saturating_add(bits)
    }

    #[inline]
    pub fn packets(&self) -> u32 {
        self.packets
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        self.ready.is_some()
    }

    /// Takes a new packet, and gives it back if it need not wait.
    pub fn pass<B: Buffer>(
        &mut self,
        frame: B,
        Order { number, distance }: Order,
        gaps: &Gaps,
        held: &mut HeldPackets<B>,
    ) -> Option<B> {
        let (own, predecessor) = (self.key(number), number.wrapping_sub(distance.into()));
        let successor = self.take_successor(own, held);
        let must_wait = distance > 0
            && held.frames < HELD_LIMIT
            && !held.entries.contains_key(&own)
            && match held.entries.get(&self.key(predecessor)) {
                Some(entry) => entry.successor.is_none(),
                None => gaps.is_awaited(predecessor),
            };
        if !must_wait {
            successor.into_iter().for_each(|successor| self.push_ready(successor, held));
            return Some(frame);
        }
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + frame.frame().len() as u64);
        held.frames += 1;
        held.entries.insert(own, Entry { frame: Some(frame), successor, next_ready: None });
        let missing = Entry { frame: None, successor: None, next_ready: None };
        held.entries.entry(self.key(predecessor)).or_insert(missing).successor = Some(own);
        None
    }

    /// Ends the wait for the missing packet `key`. Returns the packet that waited.
    fn take_successor<B>(&self, key: Key, held: &mut HeldPackets<B>) -> Option<Key> {
        held.entries.get(&key).filter(|entry| entry.frame.is_none())?;
        held.entries.remove(&key)?.successor
    }

    /// Lets the packets go that wait for any of the `len` numbers from `first` on.
    pub fn abandon<B>(&mut self, first: u32, len: u32, held: &mut HeldPackets<B>) {
        // Nothing waits for a longer gap.
        for number in (0..len.min(MAX_GAP_LEN)).map(|step| first.wrapping_add(step)) {
            if let Some(successor) = self.take_successor(self.key(number), held) {
                self.push_ready(successor, held);
            }
        }
    }

    fn push_ready<B>(&mut self, key: Key, held: &mut HeldPackets<B>) {
        if let Some(last) = self.ready.and_then(|(_, last)| held.entries.get_mut(&last)) {
            last.next_ready = Some(key);
        }
        self.ready = Some((self.ready.map_or(key, |(first, _)| first), key));
    }

    /// The next packet whose wait is over.
    pub fn pop<B: Buffer>(&mut self, held: &mut HeldPackets<B>) -> Option<B> {
        let (first, last) = self.ready.take()?;
        let Entry { frame, successor, next_ready } = held.entries.remove(&first)?;
        self.ready = next_ready.map(|next| (next, last));
        successor.into_iter().for_each(|successor| self.push_ready(successor, held));
        let frame = frame?;
        (self.packets, self.bytes) = (self.packets - 1, self.bytes - frame.frame().len() as u64);
        held.frames -= 1;
        Some(frame)
    }
}
