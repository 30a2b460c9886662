//! The ways out of a router, as the loops that feed them see them. An exit and its receivers
//! may belong to different workers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::units::Rate;

/// A port, or the sender of the next loop.
#[repr(align(64))]
pub(crate) struct Exit {
    rate: AtomicU64,
    /// The bytes that the exit charges for each frame beyond its length.
    overhead: u64,
    /// The sums over all receivers that now send here.
    weight: AtomicU64,
    load: AtomicU64,
}

/// One receiver's part in an exit's sums.
#[derive(Clone, Copy, Default)]
pub(super) struct Claim {
    pub weight: u64,
    pub load: Rate,
}

impl Exit {
    /// An exit with no known limit.
    pub fn new(overhead: u32) -> Self {
        let rate = Rate::MAX.as_bps().into();
        Self { rate, overhead: overhead.into(), weight: 0.into(), load: 0.into() }
    }

    #[inline]
    pub fn publish(&self, rate: Rate) {
        if self.rate.load(Relaxed) != rate.as_bps() {
            self.rate.store(rate.as_bps(), Relaxed);
        }
    }

    /// The rate at which the exit takes frames of `frame_len` bytes that grow by `added` first.
    pub(super) fn rate_for(&self, frame_len: u64, added: u64) -> Rate {
        let efficiency = frame_len as f64 / (frame_len + added + self.overhead).max(1) as f64;
        Rate::from_bps(self.rate.load(Relaxed)).scaled(efficiency)
    }

    /// Replaces a receiver's claim, and returns the sum of all others.
    pub(super) fn claim(&self, old: Claim, new: Claim) -> Claim {
        let others = |sum: &AtomicU64, old: u64, new: u64| {
            sum.fetch_add(new.wrapping_sub(old), Relaxed).saturating_sub(old)
        };
        Claim {
            weight: others(&self.weight, old.weight, new.weight),
            load: Rate::from_bps(others(&self.load, old.load.as_bps(), new.load.as_bps())),
        }
    }
}
