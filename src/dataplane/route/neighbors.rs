//! The MAC address of each neighbour. The resolver writes this table; every worker reads it
//! without a lock.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
};

use crossbeam::atomic::AtomicCell;

use crate::wire::{ethernet::Mac, flow::Hasher};

/// The most neighbours with a fixed MAC, from one source.
pub(crate) const STATIC_LIMIT: usize = 2048;
/// The size of the hash table. Each neighbour keeps its slot, by which the resolver refers to it.
pub(super) const SLOTS: usize = 1 << 16;
/// A neighbour is stored in one of this many consecutive slots, starting where its hash points. The
/// limits on neighbours keep the table under two fifths full, so all of these slots are taken only
/// about once in a million insertions.
const PROBE_LIMIT: usize = 32;

/// A host or a gateway on the link of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Neighbor {
    pub port: u16,
    pub address: IpAddr,
}

#[derive(Default)]
struct Slot {
    neighbor: AtomicCell<Option<Neighbor>>,
    /// Zero while unresolved.
    mac: AtomicU64,
    /// Whether a packet was sent to the neighbour since the resolver last checked.
    used: AtomicBool,
}

pub(crate) struct Neighbors {
    slots: Box<[Slot]>,
    hasher: Hasher,
    version: AtomicU64,
}

impl Neighbors {
    pub fn new(hasher: Hasher) -> Self {
        Self { slots: (0..SLOTS).map(|_| Slot::default()).collect(), hasher, version: 0.into() }
    }

    pub fn hasher(&self) -> Hasher {
        self.hasher
    }

    /// Every neighbour, with its MAC if that is known.
    pub fn iter(&self) -> impl Iterator<Item = (Neighbor, Option<Mac>)> {
        (0..SLOTS).filter_map(|slot| Some((self.neighbor(slot)?, self.mac(slot))))
    }

    /// A counter that changes whenever workers must discard the MACs that they have cached.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// The MAC of `neighbor`. This marks the neighbour as in use, so the resolver keeps its entry
    /// fresh.
    #[inline]
    pub fn use_neighbor(&self, neighbor: Neighbor) -> Option<Mac> {
        let slot = self.find(neighbor)?;
        // The slot may have gone to another neighbour between the two reads.
        self.use_slot(slot).filter(|_| self.neighbor(slot) == Some(neighbor))
    }

    /// The MAC of `neighbor`, without marking it as in use.
    pub fn peek(&self, neighbor: Neighbor) -> Option<Mac> {
        self.mac(self.find(neighbor)?)
    }

    #[inline]
    fn use_slot(&self, slot: usize) -> Option<Mac> {
        let used = &self.slots[slot].used;
        // Writing only on a change keeps the cache line shared between the workers.
        if !used.load(Ordering::Relaxed) {
            used.store(true, Ordering::Relaxed);
        }
        self.mac(slot)
    }

    #[inline]
    pub(super) fn neighbor(&self, slot: usize) -> Option<Neighbor> {
        self.slots[slot].neighbor.load()
    }

    #[inline]
    pub(super) fn mac(&self, slot: usize) -> Option<Mac> {
        Mac::from_bits(self.slots[slot].mac.load(Ordering::Acquire))
    }

    pub(super) fn set_mac(&self, slot: usize, mac: Option<Mac>) {
        let bits = mac.map_or(0, Mac::to_bits);
        if self.slots[slot].mac.swap(bits, Ordering::Release) != bits {
            self.version.fetch_add(1, Ordering::Release);
        }
    }

    /// Returns whether the neighbour in `slot` was in use, and clears that flag.
    pub(super) fn take_used(&self, slot: usize) -> bool {
        let was_used = self.slots[slot].used.swap(false, Ordering::Relaxed);
        // A worker that has cached the MAC would not set the flag again, so caches are invalidated.
        self.version.fetch_add(was_used.into(), Ordering::Release);
        was_used
    }

    #[inline]
    pub(super) fn find(&self, neighbor: Neighbor) -> Option<usize> {
        self.candidates(neighbor).find(|&slot| self.neighbor(slot) == Some(neighbor))
    }

    /// Gives `neighbor`, which must not be in the table, a slot if one is free.
    pub(super) fn insert(&self, neighbor: Neighbor) -> Option<usize> {
        let slot = self.candidates(neighbor).find(|&slot| self.neighbor(slot).is_none())?;
        self.slots[slot].neighbor.store(Some(neighbor));
        Some(slot)
    }

    pub(super) fn remove(&self, slot: usize) {
        self.set_mac(slot, None);
        self.slots[slot].neighbor.store(None);
    }

    #[inline]
    fn candidates(&self, neighbor: Neighbor) -> impl Iterator<Item = usize> {
        let first = self.hasher.address(neighbor.address, neighbor.port.into()) as usize % SLOTS;
        (first..first + PROBE_LIMIT).map(|slot| slot % SLOTS)
    }
}
