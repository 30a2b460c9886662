//! The connections that are tracked: a bounded table, in which a new one can never push out
//! one that is in use.

use super::connection::Connection;
use crate::units::{Duration, Instant};

const WAYS: usize = 8;
const FREE: u64 = 0;
/// A connection that has been silent for this long gives way to a new one, and for the longer
/// time is forgotten in any case.
const YIELD_AFTER: Duration = Duration::from_secs(10);
const EXPIRE_AFTER: Duration = Duration::from_secs(600);

pub(super) struct Table {
    /// The keyed hash of each slot's flow. At 63 bits, it stands for the flow itself.
    keys: Box<[[u64; WAYS]]>,
    /// One more than the place of each slot's state, or zero if the slot was never used. So
    /// memory is touched only as connections come.
    places: Box<[u32]>,
    states: Vec<Connection>,
    len: usize,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let sets = capacity.div_ceil(WAYS);
        Self {
            keys: vec![[FREE; WAYS]; sets].into(),
            places: vec![0; sets * WAYS].into(),
            states: Vec::with_capacity(sets * WAYS),
            len: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.places.len()
    }

    /// The slots that are taken, also by connections that have expired unnoticed.
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn set(&self, key: u64) -> usize {
        (((key >> 32) * self.keys.len() as u64) >> 32) as usize
    }

    #[inline]
    fn slot(&self, key: u64) -> Option<usize> {
        let set = self.set(key);
        self.keys[set].iter().position(|&own| own == key | 1).map(|way| set * WAYS + way)
    }

    #[inline]
    fn state(&mut self, slot: usize) -> &mut Connection {
        &mut self.states[self.places[slot] as usize - 1]
    }

    #[inline]
    pub fn find(&mut self, key: u64, now: Instant) -> Option<&mut Connection> {
        let slot = self.slot(key)?;
        if now - std::mem::replace(&mut self.state(slot).last_seen, now) > EXPIRE_AFTER {
            self.remove(key);
            return None;
        }
        Some(self.state(slot))
    }

    pub fn remove(&mut self, key: u64) {
        if let Some(slot) = self.slot(key) {
            self.keys[slot / WAYS][slot % WAYS] = FREE;
            self.len -= 1;
        }
    }

    /// The state for a SYN with this `sequence` number: new, unless the SYN is a repeat.
    pub fn open(&mut self, key: u64, sequence: u32, now: Instant) -> Option<&mut Connection> {
        let slot = match self.slot(key) {
            Some(slot) if self.state(slot).opened_with == sequence => return self.find(key, now),
            Some(slot) => slot,
            None => self.vacate(self.set(key), now)?,
        };
        self.len += usize::from(
            std::mem::replace(&mut self.keys[slot / WAYS][slot % WAYS], key | 1) == FREE,
        );
        if self.places[slot] == 0 {
            self.states.push(Connection::new(sequence, now));
            self.places[slot] = self.states.len() as u32;
        }
        *self.state(slot) = Connection::new(sequence, now);
        Some(self.state(slot))
    }

    /// A free slot, or else that of the longest silent connection that may be replaced.
    fn vacate(&self, set: usize, now: Instant) -> Option<usize> {
        if let Some(way) = self.keys[set].iter().position(|&key| key == FREE) {
            return Some(set * WAYS + way);
        }
        let slots = (set * WAYS..)
            .take(WAYS)
            .map(|slot| (slot, &self.states[self.places[slot] as usize - 1]));
        let replaceable = slots
            .filter(|(_, state)| !state.is_established() || now - state.last_seen > YIELD_AFTER);
        replaceable
            .min_by_key(|(_, state)| (state.is_established(), state.last_seen))
            .map(|(slot, _)| slot)
    }
}
