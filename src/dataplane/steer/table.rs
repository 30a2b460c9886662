//! The connections that are tracked: a bounded table, in which a new one can never push out
//! one that is in use.

use prefetch_index::prefetch_index;

use super::connection::Connection;
use crate::base::units::{Duration, Instant};

/// The table is set-associative, and a set of this many slots fills one cache line.
const WAYS: usize = 8;
/// The low bits of a slot hold the index of its state plus one, or zero if the slot was never
/// used. States are appended as connections come, so an idle table touches little memory.
const INDEX_BITS: u32 = 23;
const INDEX_MASK: u64 = (1 << INDEX_BITS) - 1;
/// A connection that has been silent for the first of these times may be replaced by a new one.
/// After the second it is forgotten in any case.
const REPLACE_AFTER: Duration = Duration::from_secs(10);
const EXPIRE_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Set([u64; WAYS]);

pub(super) struct Table {
    /// The high bits of a slot are zero if it is free, and else 40 bits of its flow's keyed hash.
    /// With those that chose the set, they stand for the flow itself.
    sets: Vec<Set>,
    /// The number of sets. Their memory is left untouched until the first connection comes.
    set_count: usize,
    states: Vec<Connection>,
    len: usize,
}

#[inline(always)]
fn tag(key: u64) -> u64 {
    (key << 1 | 1) << INDEX_BITS
}

#[inline(always)]
fn state_index(slot: u64) -> usize {
    ((slot & INDEX_MASK) as usize).wrapping_sub(1)
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let sets = capacity.div_ceil(WAYS);
        Self {
            sets: Vec::with_capacity(sets),
            set_count: sets,
            states: Vec::with_capacity(sets * WAYS),
            len: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.set_count * WAYS
    }

    /// The slots that are taken, also by connections that have expired unnoticed.
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn set(&self, key: u64) -> usize {
        (((key >> 32) * self.set_count as u64) >> 32) as usize
    }

    #[inline(always)]
    fn way(&self, key: u64) -> Option<usize> {
        self.sets.get(self.set(key))?.0.iter().position(|&slot| slot & !INDEX_MASK == tag(key))
    }

    /// The first of two steps that bring a connection into the cache.
    #[inline(always)]
    pub fn prefetch_set(&self, key: u64) {
        if !self.sets.is_empty() {
            prefetch_index(&self.sets, self.set(key));
        }
    }

    #[inline(always)]
    pub fn prefetch_state(&self, key: u64) {
        if let Some(way) = self.way(key) {
            let index = state_index(self.sets[self.set(key)].0[way]);
            self.states[index].prefetch();
        }
    }

    #[inline(always)]
    pub fn find(&mut self, key: u64, now: Instant) -> Option<&mut Connection> {
        let way = self.way(key)?;
        let index = state_index(self.sets[self.set(key)].0[way]);
        if now - std::mem::replace(&mut self.states[index].last_seen, now) > EXPIRE_AFTER {
            self.remove(key);
            return None;
        }
        Some(&mut self.states[index])
    }

    pub fn remove(&mut self, key: u64) {
        if let Some(way) = self.way(key) {
            let set = self.set(key);
            self.sets[set].0[way] &= INDEX_MASK;
            self.len -= 1;
        }
    }

    /// The state for a SYN with this `sequence` number: new, unless the SYN is a repeat.
    #[inline(never)]
    pub fn open(&mut self, key: u64, sequence: u32, now: Instant) -> Option<&mut Connection> {
        self.sets.resize(self.set_count, Set([0; WAYS]));
        let set = self.set(key);
        let way = match self.way(key) {
            Some(way)
                if self.states[state_index(self.sets[set].0[way])].opened_with == sequence =>
            {
                return self.find(key, now);
            }
            Some(way) => way,
            None => self.vacate(set, now)?,
        };
        let slot = &mut self.sets[set].0[way];
        self.len += usize::from(*slot <= INDEX_MASK);
        if *slot == 0 {
            self.states.push(Connection::new(sequence, now));
            *slot = self.states.len() as u64;
        }
        *slot = tag(key) | *slot & INDEX_MASK;
        let state = &mut self.states[state_index(*slot)];
        *state = Connection::new(sequence, now);
        Some(state)
    }

    /// A free way, or else that of the longest silent connection that may be replaced.
    fn vacate(&self, set: usize, now: Instant) -> Option<usize> {
        let slots = &self.sets[set].0;
        slots.iter().position(|&slot| slot <= INDEX_MASK).or_else(|| {
            (slots.iter().map(|&slot| &self.states[state_index(slot)]).enumerate())
                .filter(|(_, state)| {
                    !state.is_established() || now - state.last_seen > REPLACE_AFTER
                })
                .min_by_key(|(_, state)| (state.is_established(), state.last_seen))
                .map(|(way, _)| way)
        })
    }
}
