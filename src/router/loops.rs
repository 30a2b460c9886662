//! The loops that one worker owns, their timers, and what they share.

use std::mem::swap;

use super::loop_ends::LoopEnds;
use crate::{
    base::{heap::IndexedHeap, io::Buffer, units::Instant},
    dataplane::loops::{KeyExchange, RepairMemory},
    wire::flow::Hasher,
};

/// One worker's loops, by their slots.
pub(super) struct Loops<B> {
    /// `None` for a free slot, and for the loops of other workers.
    ends: Vec<Option<Box<LoopEnds<B>>>>,
    /// When each loop must next be served.
    timers: IndexedHeap<Instant>,
    pub resources: Resources<B>,
}

/// What is too large for each loop to have its own.
pub(super) struct Resources<B> {
    pub key_exchange: KeyExchange,
    pub memory: RepairMemory<B>,
}

impl<B: Buffer> Loops<B> {
    pub fn new(ends: Vec<Option<Box<LoopEnds<B>>>>, hasher: Hasher) -> Self {
        let mut timers = IndexedHeap::new(ends.len());
        (0..ends.len())
            .filter(|&slot| ends[slot].is_some())
            .for_each(|slot| timers.set(slot, Instant::START));
        let resources =
            Resources { key_exchange: KeyExchange::new(), memory: RepairMemory::new(hasher) };
        Self { ends, timers, resources }
    }

    /// Each slot's loop, if this worker has it.
    pub fn iter(&self) -> impl Iterator<Item = Option<&LoopEnds<B>>> {
        self.ends.iter().map(Option::as_deref)
    }

    #[inline(always)]
    pub fn get(&mut self, slot: u16) -> Option<&mut LoopEnds<B>> {
        self.ends[usize::from(slot)].as_deref_mut()
    }

    #[inline(always)]
    pub fn with_resources(&mut self, slot: u16) -> Option<(&mut LoopEnds<B>, &mut Resources<B>)> {
        Some((self.ends[usize::from(slot)].as_deref_mut()?, &mut self.resources))
    }

    /// The same as [`Self::get`], and has the loop served in the next poll.
    #[inline]
    pub fn wake(&mut self, slot: u16, now: Instant) -> Option<&mut LoopEnds<B>> {
        let slot = usize::from(slot);
        let ends = self.ends[slot].as_deref_mut()?;
        if self.timers.key(slot).is_none_or(|due| due > now) {
            self.timers.set(slot, now);
        }
        Some(ends)
    }

    /// Exchanges what is in `slot` with `ends`, to start a loop or to end one.
    pub fn exchange(&mut self, slot: u16, ends: &mut Option<Box<LoopEnds<B>>>, now: Instant) {
        swap(&mut self.ends[usize::from(slot)], ends);
        if self.wake(slot, now).is_none() {
            self.timers.remove(slot.into());
        }
    }

    /// The slot of the loop that has been due for longest. It must be scheduled again.
    #[inline]
    pub fn pop_due(&mut self, now: Instant) -> Option<u16> {
        self.timers.pop_up_to(now).map(|slot| slot as u16)
    }

    #[inline]
    pub fn schedule(&mut self, slot: u16, due: Instant) {
        self.timers.set(slot.into(), due);
    }

    #[inline]
    pub fn deadline(&self, now: Instant) -> Instant {
        let timer = self.timers.peek().map_or(Instant::NEVER, |(due, _)| due);
        timer.min(self.resources.key_exchange.deadline(now))
    }

    /// The packets that wait at a sender, or for a repair.
    pub fn queued(&self) -> usize {
        let at_senders = self.iter().flatten().map(|ends| ends.sender.pipeline.packets());
        at_senders.sum::<usize>() + self.resources.memory.held()
    }
}
