//! A timing wheel (Varghese and Lauck, 1987). Each busy circuit sets a timer for about every
//! packet, and a heap of 20,000 would cost more than all the rest of that packet's way.

use super::{
    list::{Links, List},
    ticks::Ticks,
};

/// A slot lasts 16 µs, and one turn of the wheel 134 ms.
const SLOT: Ticks = 1 << 18;
const SLOTS: usize = 1 << 13;
const WORD: usize = u64::BITS as usize;
const NO_SLOT: u64 = u64::MAX;

/// A timer runs out at the end of its slot. One that is set beyond a turn runs out early, so its
/// owner must look at the time, and set it again.
pub(super) struct Wheel {
    slots: Box<[List; SLOTS]>,
    links: Links,
    /// A bit for each slot that has timers.
    occupied: [u64; SLOTS / WORD],
    /// Slots are numbered from the start of time. All timers are within one turn from `base`, and
    /// the earliest is in `first`.
    base: u64,
    first: u64,
}

impl Wheel {
    /// For timers whose indices are below `len`.
    pub fn new(len: usize) -> Self {
        let slots = Box::new([List::EMPTY; SLOTS]);
        Self { slots, links: Links::new(len), occupied: [0; SLOTS / WORD], base: 0, first: NO_SLOT }
    }

    /// Starts the timer `index`, which must not be running.
    #[inline(always)]
    pub fn set(&mut self, index: u32, due: Ticks) {
        let slot = due.div_ceil(SLOT).max(self.base).min(self.base + SLOTS as u64 - 1);
        let position = slot as usize % SLOTS;
        self.links.push(&mut self.slots[position], index);
        self.occupied[position / WORD] |= 1 << (position % WORD);
        self.first = self.first.min(slot);
    }

    /// Takes a timer that has run out by `now`.
    #[inline(always)]
    pub fn pop(&mut self, now: Ticks) -> Option<u32> {
        self.base = self.base.max(self.first.min(now / SLOT));
        if self.first > now / SLOT {
            return None;
        }
        let position = self.first as usize % SLOTS;
        let index = self.links.pop(&mut self.slots[position]);
        if self.slots[position].is_empty() {
            self.occupied[position / WORD] &= !(1 << (position % WORD));
            self.first = self.next_occupied();
        }
        index
    }

    /// When the next timer runs out.
    #[inline]
    pub fn deadline(&self) -> Option<Ticks> {
        (self.first != NO_SLOT).then(|| self.first * SLOT)
    }

    fn next_occupied(&self) -> u64 {
        let mut slot = self.first;
        while slot < self.base + SLOTS as u64 {
            let position = slot as usize % SLOTS;
            match self.occupied[position / WORD] >> (position % WORD) {
                0 => slot += (WORD - position % WORD) as u64,
                bits => return slot + u64::from(bits.trailing_zeros()),
            }
        }
        NO_SLOT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timer_runs_out_within_a_slot_of_its_time_however_far_that_is() {
        let mut wheel = Wheel::new(500);
        let mut rng = fastrand::Rng::with_seed(1);
        let times: Vec<_> = (0..500).map(|_| rng.u64(..3 * SLOT * SLOTS as u64)).collect();
        (0..).zip(&times).for_each(|(index, &due)| wheel.set(index, due));
        let mut count = 0;
        while let Some(now) = wheel.deadline() {
            let index = wheel.pop(now).unwrap();
            match now.checked_sub(times[index as usize]) {
                Some(lateness) => count += usize::from(lateness < SLOT),
                None => wheel.set(index, times[index as usize]),
            }
        }
        assert_eq!(count, 500);
    }
}
