//! Which loop's receiver a queued packet came from, and how much each has queued.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

/// The loop that delivered a packet to this router, if any did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin(u16);

impl Origin {
    pub const NO_LOOP: Self = Self(0);

    pub fn of_loop(index: u16) -> Self {
        Self(index + 1)
    }

    #[inline]
    pub(super) fn lane(self) -> usize {
        self.0.into()
    }

    #[inline]
    fn loop_index(self) -> Option<usize> {
        self.lane().checked_sub(1)
    }
}

/// The name and weight of each loop, in the order of their indices.
#[derive(Default)]
pub(crate) struct Receivers<'a>(pub Vec<(&'a str, u32)>);

impl Receivers<'_> {
    pub(super) fn weights(&self) -> impl Iterator<Item = u32> {
        self.0.iter().map(|&(_, weight)| weight)
    }

    pub(super) fn origin(&self, name: &str) -> Option<Origin> {
        self.0.iter().position(|&(own, _)| own == name).map(|index| Origin::of_loop(index as u16))
    }
}

/// The bytes from each loop that wait in one worker's pipelines. Only that worker writes them,
/// so plain loads and stores do, and any worker may read them.
#[derive(Clone)]
pub(crate) struct Tally(Arc<[AtomicU32]>);

impl Tally {
    pub fn new(loops: usize) -> Self {
        Self((0..loops).map(|_| AtomicU32::new(0)).collect())
    }

    pub fn bytes(&self, loop_index: usize) -> u64 {
        self.0[loop_index].load(Relaxed).into()
    }

    #[inline]
    pub(super) fn add(&self, origin: Origin, bytes: u32) {
        if let Some(index) = origin.loop_index() {
            self.0[index].store(self.0[index].load(Relaxed).wrapping_add(bytes), Relaxed);
        }
    }

    #[inline]
    pub(super) fn subtract(&self, origin: Origin, bytes: u32) {
        self.add(origin, bytes.wrapping_neg());
    }
}
