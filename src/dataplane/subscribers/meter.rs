//! Counts what a circuit or a node sends, since its start and in the last whole second.

use crate::base::units::{Duration, Instant};

#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub packets: u64,
    pub bytes: u64,
    /// The nanoseconds that all packets have waited. It wraps.
    delay: u64,
}

impl Sums {
    fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets - earlier.packets,
            bytes: self.bytes - earlier.bytes,
            delay: self.delay.wrapping_sub(earlier.delay),
        }
    }

    pub fn mean_delay(self) -> Option<Duration> {
        self.delay.checked_div(self.packets).map(Duration::from_nanos)
    }
}

/// The fields that each packet needs come first.
#[derive(Clone, Default)]
#[repr(C)]
pub(super) struct Meter {
    pub total: Sums,
    /// The second of the last packet, the total when that began, and the sums of the one before.
    second: u32,
    at_start: Sums,
    previous: Sums,
}

impl Meter {
    #[inline(always)]
    pub fn second(now: Instant) -> u32 {
        (now.as_nanos() / 1_000_000_000) as u32
    }

    #[inline(always)]
    pub fn record(&mut self, bytes: u32, delay: Duration, second: u32) {
        if second != self.second {
            self.start(second);
        }
        self.total.packets += 1;
        self.total.bytes += u64::from(bytes);
        self.total.delay = self.total.delay.wrapping_add(delay.as_nanos());
    }

    #[cold]
    fn start(&mut self, second: u32) {
        (self.previous, self.at_start, self.second) = (self.before(second), self.total, second);
    }

    /// The sums of the second before this `second`.
    pub fn before(&self, second: u32) -> Sums {
        match second.wrapping_sub(self.second) {
            0 => self.previous,
            1 => self.total.since(self.at_start),
            _ => Sums::default(),
        }
    }
}
